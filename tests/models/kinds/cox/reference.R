# Writes reference.json. From tests/:
#   python -m support.cox | Rscript models/kinds/cox/reference.R > models/kinds/cox/reference.json
suppressMessages({library(survey); library(survival); library(jsonlite)})
d <- read.csv(file("stdin"))
f <- Surv(entry, duration, event) ~ treat + age + height
stratified <- update(f, ~ . + strata(region))
keep <- function(m, v = vcov(m), ...) list(estimate = unname(coef(m)), error = unname(sqrt(diag(v))), ...)
plain <- function(formula, ties = "efron", data = d) {
  m <- do.call(coxph, list(formula, data, ties = ties, eps = 1e-11, model = TRUE))
  keep(m, log_likelihood = m$loglik[2], zph = unname(cox.zph(m, terms = FALSE)$table[, "chisq"]))
}
survey_fit <- function(design, formula = f, ties = "efron") {
  keep(do.call(svycoxph, list(formula, design, method = ties)))
}
people <- length(unique(d$person_id))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
replicated <- function(...) {
  design <- svrepdesign(data = d, weights = ~w, mse = TRUE, ...)
  keep(svycoxph(Surv(entry, duration, event) ~ treat + age + height, design))
}
clustered <- coxph(f, d, cluster = person_id)
weighted <- coxph(f, d, weights = w / mean(w), robust = FALSE, model = TRUE)
profile <- data.frame(treat = "rIFN-g", age = 10, height = 130)
curve <- function(s) list(time = s$time[s$n.event > 0], hazard = s$cumhaz[s$n.event > 0], error = s$std.err[s$n.event > 0])
path <- data.frame(treat = c("placebo", "rIFN-g"), age = 10, height = 130, entry = c(0, 5), duration = c(5, 20),
                   event = 0, who = 1)

along <- function(beta) {
  m <- coxph(f, d, init = beta, iter.max = 0)
  m$var <- 0 * m$var
  curve(survfit(m, path, id = who))
}
# The delta method by differences: the error at a known b, plus b's share.
b <- coef(clustered)
slopes <- sapply(1:3, function(j) (along(b + 1e-6 * (1:3 == j))$hazard - along(b - 1e-6 * (1:3 == j))$hazard) / 2e-6)
followed <- along(b)
followed$error <- sqrt(followed$error^2 + rowSums((slopes %*% clustered$naive.var) * slopes))

# The clustered score test of x g(t), from the residuals of the model that has those terms at 0.
cut <- survSplit(Surv(entry, duration, event) ~ ., d, cut = 1:40)
km <- survfit(Surv(entry, duration, event) ~ 1, d)
g <- function(t) 1 - c(1, km$surv)[findInterval(t, km$time, left.open = TRUE) + 1]
x <- model.matrix(~ treat + age + height, cut)[, -1]
timed <- x * g(cut$duration)
both <- coxph(Surv(entry, duration, event) ~ x + timed, cut, init = c(coef(clustered), 0, 0, 0), iter.max = 0)
u <- rowsum(resid(both, "score"), cut$person_id)
information <- solve(both$var)
u <- u[, 4:6] - u[, 1:3] %*% solve(information[1:3, 1:3], information[1:3, 4:6])

cat(toJSON(digits = 12, auto_unbox = TRUE, list(
  efron = plain(f),
  breslow = plain(f, "breslow"),
  strata = plain(stratified),
  age_clock = plain(Surv(age + entry, age + duration, event) ~ treat + height + sex),
  weights_model = keep(weighted, log_likelihood = weighted$loglik[2], zph = unname(cox.zph(weighted, terms = FALSE)$table[, 1])),
  cluster = keep(clustered, vcov(clustered) * people / (people - 1)),
  weights = survey_fit(svydesign(~person_id, weights = ~w, data = d)),
  design = survey_fit(design),
  design_breslow = survey_fit(design, ties = "breslow"),
  design_strata = survey_fit(design, stratified),
  domain = survey_fit(subset(design, age > 5)),
  fay = replicated(repweights = "fay[0-9]", type = "Fay", rho = 0.5),
  brr = replicated(repweights = "brr[0-9]", type = "BRR"),
  cluster_zph = c(colSums(u) %*% solve(crossprod(u) * people / (people - 1), colSums(u))),
  baseline = curve(survfit(coxph(f, d), data.frame(treat = "placebo", age = 0, height = 0))),
  profile = curve(survfit(coxph(f, d), profile)),
  profile_in_stratum = curve(survfit(coxph(stratified, d, ties = "breslow", model = TRUE), cbind(profile, region = "US"))),
  path = followed
)), "\n")
