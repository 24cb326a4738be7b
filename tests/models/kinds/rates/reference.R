# Prints R's figures in test_rates.py. From tests/:
#   python -m support.durations | Rscript models/kinds/rates/reference.R
source("support/reference.R")
d <- transform(subset(input, whole == 1), time = duration - entry)
d <- transform(d, ya = event * (group == "a"), ta = time * (group == "a"),
               yb = event * (group == "b"), tb = time * (group == "b"))
rates <- expression(all = event / time, b = yb / tb, ratio = yb / tb / (ya / ta), grouped = log(1 + event / (time - event)))
designs <- spell_designs(d)
for (name in names(designs)) {
  totals <- svytotal(~ event + time + ya + ta + yb + tb, designs[[name]], return.replicates = TRUE)
  found <- lapply(rates, function(rate) svycontrast(totals, rate))
  if (name == "cluster") figures("estimates", sapply(found, coef))
  figures(name, sapply(found, SE))
}

# A constant rate has no memory, so time is counted from entry.
lower <- d$time - d$event * pmin(d$time, 1 + d$person_id %% 3)
m <- survreg(Surv(ifelse(lower > 0, lower, NA), ifelse(event == 1, time, NA), type = "interval2") ~ 1, d, dist = "exp")
figures("uneven brackets", exp(-coef(m)) * c(1, errors(m)))
figures("exact ratio", with(d, poisson.test(c(sum(yb), sum(ya)), c(sum(tb), sum(ta))))$conf.int)
