# Writes reference.json. From tests/:
#   python -c "from support import rossi; print(rossi.waves().write_csv())" |
#     Rscript models/logits/reference.R > models/logits/reference.json
suppressMessages({library(survey); library(nnet); library(msm); library(jsonlite)})
waves <- read.csv(file("stdin"))
calendar <- sort(unique(waves$wave))
after <- waves[c(seq_len(nrow(waves))[-1], NA), ]
steps <- cbind(waves, to = after$state, width = after$wave - waves$wave)
steps <- steps[which(after$person_id == waves$person_id & match(after$wave, calendar) == match(waves$wave, calendar) + 1), ]
designs <- function(d) list(
  cluster = svydesign(~person_id, weights = ~w, data = d),
  design = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  replicate = svrepdesign(data = d, weights = ~w, repweights = "rw[0-9]+", type = "Fay", rho = 0.5, mse = TRUE)
)
keep <- function(estimate, v) list(estimate = unname(c(estimate)), error = unname(sqrt(diag(v))))

# The logits of the periods that are 8 weeks wide, and the weeks out of work, in work and in jail from 20 to 52.
d <- steps[steps$width == 8 & steps$state != "jail", ]
ends <- list(no = c("no", "jail", "yes"), yes = c("yes", "jail", "no"))
logit <- function(origin, w) {
  rows <- cbind(d, u = w / mean(w))[d$state == origin, ]
  multinom(factor(to, ends[[origin]]) ~ wave + fin, rows, weights = u, trace = FALSE, reltol = 1e-16, maxit = 2000, Hess = TRUE)
}
fitted_to <- function(w) c(sapply(names(ends), function(origin) t(coef(logit(origin, w)))))
times <- function(b) {
  now <- c(jail = 0, no = 1, yes = 0)
  total <- 0
  for (week in c(20, 28, 36, 44)) {
    odds <- exp(c(1, week, 1) %*% matrix(b, 3))
    p <- rbind(c(1, 0, 0), c(odds[1], 1, odds[2]), c(odds[3], odds[4], 1))
    later <- c(now %*% (p / rowSums(p)))
    total <- total + 8 * (now + later) / 2
    now <- later
  }
  total
}
with_times <- function(b, v) {
  slopes <- rbind(diag(12), sapply(1:12, function(j) (times(b + 1e-6 * (1:12 == j)) - times(b - 1e-6 * (1:12 == j))) / 2e-6))
  keep(c(b, times(b)), slopes %*% v %*% t(slopes))
}
influence <- do.call(cbind, lapply(names(ends), function(origin) {
  m <- logit(origin, d$w)
  x <- model.matrix(~ wave + fin, d[d$state == origin, ])
  scores <- matrix(0, nrow(d), 6)
  scores[d$state == origin, ] <- cbind(residuals(m)[, 2] * x, residuals(m)[, 3] * x)
  scores %*% vcov(m) / mean(d$w)
}))
plain <- lapply(names(ends), logit, w = rep(1, nrow(d)))
replicates <- withReplicates(designs(d)$replicate, function(w, data) c(b <- fitted_to(w), times(b)))
multistate <- c(
  list(model = with_times(fitted_to(rep(1, nrow(d))), as.matrix(Matrix::bdiag(lapply(plain, vcov))))),
  lapply(designs(d)[1:2], function(design) with_times(fitted_to(d$w), vcov(svytotal(influence, design)))),
  list(replicate = keep(coef(replicates), vcov(replicates)))
)

# By fin: the share in work, and of the periods that start in work the share that end out of it.
by_fin <- function(design, formula) {
  found <- svyby(formula, ~fin, design, svymean)
  list(estimate = unname(coef(found)), error = unname(SE(found)))
}
flows <- Map(
  function(all, periods) Map(c, by_fin(all, ~ as.numeric(state == "yes")), by_fin(subset(periods, state == "yes"), ~ as.numeric(to == "no"))),
  designs(waves), designs(steps)
)

waves$number <- match(waves$state, c("no", "yes", "jail"))
chain <- suppressWarnings(msm(number ~ wave, person_id, waves, rbind(c(0, 0.05, 0.01), c(0.04, 0, 0.003), 0), control = list(reltol = 1e-14)))
cat(toJSON(list(multistate = multistate, flows = flows, markov = unname(totlos.msm(chain, tot = 32))), digits = 9))
