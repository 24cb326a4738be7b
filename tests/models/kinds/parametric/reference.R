# Prints R's figures in test_parametric.py. From tests/:
#   python -m support.rossi | Rscript models/kinds/parametric/reference.R
source("support/reference.R")
d <- subset(input, table == "spells")
bracket <- function(lower, upper) Surv(ifelse(lower > 0, lower, NA), upper, type = "interval2")
d$exact <- Surv(d$duration, d$event)
d$grouped <- bracket(d$lower, d$upper)
regress <- function(law, time, weight = rep(1, nrow(d))) {
  survreg(reformulate(c("fin", "age"), time), cbind(d, weight), weights = weight, dist = law, rel.tolerance = 1e-13)
}
# log_shape is -log(scale), and the exponential's terms are of the log-rate.
theta <- function(m) if (m$dist == "exponential") -coef(m) else c(coef(m), -log(m$scale))
for (law in c("weibull", "loglogistic", "exponential")) for (time in c("exact", "grouped")) {
  m <- regress(law, time)
  figures(paste(law, time, "model"), theta(m))
  figures("  errors", errors(m))
  figures("  log-likelihood", m$loglik[2])
}

designs <- rossi_designs(d)
for (name in c("cluster", "design")) {
  m <- svysurvreg(exact ~ fin + age, designs[[name]], dist = "weibull")
  figures(paste("weibull exact", name), SE(m))
}
# For brackets, survreg's residuals give the scale's score the wrong sign, so the scores are differenced.
m <- regress("loglogistic", "grouped", d$w)
by_row <- function(b) {
  survival <- function(t) 1 - psurvreg(t, b[1] + b[2] * d$fin + b[3] * d$age, exp(b[4]), "loglogistic")
  log(survival(d$lower) - ifelse(d$event == 1, survival(d$upper), 0))
}
influence <- slopes(by_row, c(coef(m), log(m$scale)), 1e-6) %*% vcov(m)
for (name in c("cluster", "design")) figures(paste("loglogistic grouped", name), SE(svytotal(influence, designs[[name]])))
for (case in list(c("weibull", "exact"), c("loglogistic", "grouped"))) {
  found <- withReplicates(designs$replicate, function(w, data) theta(regress(case[1], case[2], w)))
  figures(paste(case[1], case[2], "weighted"), coef(found))
  figures("  replicate", SE(found))
}

m <- survreg(exact ~ fin + age, d)
figures("median", unlist(predict(m, data.frame(fin = 1, age = 20), type = "quantile", p = 0.5, se.fit = TRUE)))
other <- d$next_state %in% "b"
d$to_a <- with(d, bracket(ifelse(other, (lower + upper) / 2, lower), ifelse(other, NA, upper)))
figures("a rare other exit", theta(regress("weibull", "to_a")))

cut <- survSplit(Surv(duration, event) ~ fin, d, cut = c(10, 30), episode = "interval")
m <- glm(event ~ factor(interval) * fin + offset(log(duration - tstart)), poisson, cut, epsilon = 1e-14)
figures("by interval", coef(m))
figures("  errors", errors(m))
periods <- subset(input, table == "periods")
m <- glm(event ~ fin + working, binomial("cloglog"), periods, epsilon = 1e-14)
figures("cloglog", coef(m))
figures("  log-likelihood", logLik(m))
