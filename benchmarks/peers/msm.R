# The misclassified chain of semi_markov.py. Prints the seconds that the fit took, and its deviance.
library(msm)
rows <- read.csv(commandArgs(TRUE)[1])
rows$state <- rows$state + 1
seconds <- system.time(fit <- msm(state ~ wave, subject = person_no, data = rows, covariates = ~college,
  qmatrix = rbind(c(0, 0.2), c(0.1, 0)), ematrix = rbind(c(0, 0.02), c(0.02, 0)),
  est.initprobs = TRUE, initprobs = c(0.5, 0.5), initcovariates = ~college, control = list(fnscale = nrow(rows))))
cat(seconds[["elapsed"]], format(fit$minus2loglik, nsmall = 2))
