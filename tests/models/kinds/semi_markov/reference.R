# Writes reference.json: msm's fit of a misclassified chain to the simulated histories in panel.txt.
library(msm)
lines <- read.table("panel.txt", col.names = c("x", "history", "n"), colClasses = c("integer", "character", "integer"))
people <- lines[rep(seq_len(nrow(lines)), lines$n), ]
rows <- do.call(rbind, lapply(seq_len(nrow(people)), function(id) {
  state <- match(strsplit(people$history[id], "")[[1]], c("a", "b", "d"))
  data.frame(id, x = people$x[id], wave = seq_along(state), state)[!is.na(state), ]
}))
fit <- msm(state ~ wave, subject = id, data = rows, covariates = ~x, center = FALSE,
  qmatrix = rbind(c(0, 0.2, 0.05), c(0.2, 0, 0.1), 0), ematrix = rbind(c(0, 0.05, 0), c(0.05, 0, 0), 0),
  est.initprobs = TRUE, initprobs = c(0.5, 0.5, 0), initcovariates = ~x,
  opt.method = "nlm", gradtol = 1e-9, iterlim = 500)
q <- qmatrix.msm(fit, covariates = list(x = 0))
e <- ematrix.msm(fit)
pair <- function(m, i, j) c(m$estimates[i, j], m$SE[i, j])
effect <- function(i, j) c(fit$Qmatrices$x[i, j], fit$QmatricesSE$x[i, j])
terms <- list("a->b" = pair(q, 1, 2), "a->d" = pair(q, 1, 3), "b->a" = pair(q, 2, 1), "b->d" = pair(q, 2, 3),
  "a->b:x" = effect(1, 2), "b->d:x" = effect(2, 3), "reported[a as b]" = pair(e, 1, 2), "reported[b as a]" = pair(e, 2, 1))
jsonlite::write_json(list(deviance = fit$minus2loglik, terms = terms), "reference.json", digits = 10, auto_unbox = TRUE)
