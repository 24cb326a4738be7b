# Prints R's figures in test_markov.py. From tests/:
#   python -m support.rossi | Rscript models/kinds/markov/reference.R
source("support/reference.R")
library(msm)
d <- subset(input, table == "waves")
d$state <- match(d$state, c("no", "yes", "jail"))
# no->jail, no->yes, yes->jail, yes->no
moves <- cbind(c(1, 1, 2, 2), c(3, 2, 3, 1))
generator <- function(rates) {
  q <- replace(matrix(0, 3, 3), moves, rates)
  q - diag(rowSums(q))
}
start <- c(0.01, 0.05, 0.003, 0.04)
steps <- transform(d, to = c(state[-1], NA), gap = c(diff(wave), NA))[duplicated(d$person_id, fromLast = TRUE), ]
steps <- subset(steps, state != 3)
# msm warns of steps from jail to jail, and of people seen once. Neither adds anything.
d <- d[d$state != 3 | !duplicated(d[c("person_id", "state")]), ]
d <- d[d$person_id %in% steps$person_id, ]
chain <- function(...) {
  msm(state ~ wave, person_id, d, generator(start), control = list(reltol = 1e-14, fnscale = 3600, maxit = 1000), ...)
}
m <- chain()
figures("deviance", m$minus2loglik)
figures("rates", qmatrix.msm(m)$estimates[moves])
figures("errors", qmatrix.msm(m)$SE[moves])
figures("sojourn in no", unlist(sojourn.msm(m)[1, 1:2]))
figures("no->jail and yes->no at 10", unclass(pmatrix.msm(m, t = 10))[moves[c(1, 4), ]])
m <- chain(covariates = ~ fin + prio, center = FALSE)
figures("deviance with covariates", m$minus2loglik)
figures("prio", m$Qmatrices$prio[moves])
figures("errors", m$QmatricesSE$prio[moves])

# msm has no weights, so these maximise the weighted likelihood by Newton's method.
gaps <- unique(steps$gap)
by_row <- function(b) {
  p <- sapply(gaps, function(gap) expm::expm(generator(exp(b)) * gap), simplify = "array")
  log(p[cbind(steps$state, steps$to, match(steps$gap, gaps))])
}
score <- function(b, w) colSums(w * slopes(by_row, b))
hessian <- function(b, w) slopes(function(b) score(b, w), b, 1e-4)
newton <- function(w, b) {
  for (round in 1:6) b <- b - solve(hessian(b, w), score(b, w))
  b
}
b <- newton(steps$w, log(start))
figures("weighted", exp(b))
influence <- slopes(by_row, b) %*% solve(hessian(b, steps$w))
designs <- rossi_designs(steps)
for (name in c("cluster", "design")) figures(name, exp(b) * SE(svytotal(influence, designs[[name]])))
figures("replicate", SE(withReplicates(designs$replicate, function(w, data) exp(newton(w, b)))))
