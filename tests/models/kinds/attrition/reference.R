# Prints R's figures in test_attrition.py. From tests/:
#   python -m support.rossi | Rscript models/kinds/attrition/reference.R
source("support/reference.R")
d <- subset(input, table == "waves")
place <- match(d$wave, sort(unique(d$wave)))
d$kept <- c(diff(place) == 1 & diff(d$person_id) == 0, FALSE)
after_gap <- ave(!d$kept, d$person_id, FUN = function(missed) cumsum(missed) > missed)
d <- d[!after_gap & place < max(place), ]
m <- glm(kept ~ fin + age, binomial, d, epsilon = 1e-14)
figures("estimates", coef(m))
clustered <- svyglm(kept ~ fin + age, svydesign(~person_id, weights = ~1, data = d), family = binomial, epsilon = 1e-14)
figures("errors, clustered by person", errors(clustered))
weight <- ave(1 / fitted(m), d$person_id, FUN = cumprod)[d$kept]
figures("mean and largest weight", mean(weight), max(weight))
