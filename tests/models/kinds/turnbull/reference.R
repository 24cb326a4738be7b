# Prints R's figures in test_turnbull.py. From tests/:
#   python -m support.durations | Rscript models/kinds/turnbull/reference.R
source("support/reference.R")
d <- transform(subset(input, late == 0), width = 1 + person_id %% 3)
d$lower <- with(d, ifelse(event == 1, (ceiling(duration / width) - 1) * width, floor(duration)))
d$upper <- with(d, ifelse(event == 1, lower + width, NA))
k <- survfit(Surv(lower, upper, type = "interval2") ~ 1, d, weights = w)
figures("survival at 2, 4 and 6", summary(k, times = c(2, 4, 6))$surv)
