# Prints R's figures in test_counts.py. From tests/:
#   python -m support.rossi | Rscript models/kinds/counts/reference.R
source("support/reference.R")
# Earlier convictions in the years since the age of 14.
d <- subset(input, table == "spells")
f <- prio ~ fin + educ + offset(log(age - 14))
m <- glm(f, poisson, d, epsilon = 1e-14)
figures("model", coef(m))
figures("  errors", errors(m))
m <- svyglm(f, rossi_designs(d)$design, family = quasipoisson, epsilon = 1e-14)
figures("design", coef(m))
figures("  errors", errors(m))
