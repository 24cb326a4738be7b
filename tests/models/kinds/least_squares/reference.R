# Prints R's figures in test_least_squares.py. From tests/:
#   python -m support.durations | Rscript models/kinds/least_squares/reference.R
source("support/reference.R")
d <- subset(input, late == 0)
x <- model.matrix(~ x + group, d)
y <- log(d$duration)
done <- d$event == 1
miller <- function(w) {
  mass <- w[done]
  lines <- NULL
  for (round in 1:60) {
    b <- lm.wfit(x[done, ], y[done], mass)$coefficients
    lines <- rbind(lines, b)
    residual <- round(drop(y - x %*% b), 11)
    k <- survfit(Surv(residual, done) ~ 1, weights = w, timefix = FALSE, se.fit = FALSE)
    # Tied spells share their step by weight.
    mass <- w[done] * (-diff(c(1, k$surv)) / k$n.event)[match(residual[done], k$time)]
  }
  colMeans(tail(lines, 2))
}
figures("model", miller(rep(1, nrow(d))))
figures("replicate", miller(d$w))
