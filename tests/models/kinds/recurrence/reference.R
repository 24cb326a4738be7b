# Prints R's figures in test_recurrence.py. From tests/:
#   python -m support.rossi | Rscript models/kinds/recurrence/reference.R
source("support/reference.R")
# Weeks to arrest are read as forward recurrence times.
d <- subset(input, table == "spells")
m <- survreg(Surv(ifelse(lower > 0, lower, NA), upper, type = "interval2") ~ fin + age, d, dist = "exponential")
figures("constant", -coef(m))
figures("  errors", errors(m))
m <- coxph(Surv(ifelse(event == 1, (lower + upper) / 2, lower), event) ~ fin + age, d)
figures("time", coef(m))
figures("  errors", errors(m))

# Allison's Table 1, by the grouped likelihood of a Weibull renewal process.
edges <- c(0, 818 / 2297 + 0:4, Inf)
counts <- c(103, 229, 216, 200, 178, 1371)
loss <- function(b) -sum(counts * log(diff(pgamma((exp(b[1]) * edges)^exp(b[2]), exp(-b[2])))))
constant <- optimize(function(b) loss(c(b, 0)), c(-3, -1), tol = 1e-10)
weibull <- optim(c(-2, 0), loss, control = list(reltol = 1e-15), hessian = TRUE)
figures("Table 1, constant", constant$minimum)
figures("Table 1, duration", weibull$par)
figures("  errors", sqrt(diag(solve(weibull$hessian))))
figures("  chi2", 2 * (constant$objective - weibull$value))
