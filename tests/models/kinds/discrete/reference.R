# Writes reference.json. From tests/:
#   python -m support.periods | Rscript models/kinds/discrete/reference.R > models/kinds/discrete/reference.json
suppressMessages({library(survey); library(sandwich); library(lme4); library(jsonlite)})
d <- read.csv(file("stdin"))
tight <- glm.control(epsilon = 1e-14, maxit = 100)
f <- event ~ fin + state + log(period) + age + noise
keep <- function(m, v = vcov(m), ...) list(estimate = unname(coef(m)), error = unname(sqrt(diag(v))), ...)
clustered <- function(m) vcovCL(m, cluster = ~person_id, type = "HC0", cadjust = TRUE)
survey_fit <- function(design, formula = f, link = "logit") {
  do.call(svyglm, list(formula, design, family = quasibinomial(link), control = tight))
}
logit <- glm(f, binomial, d, control = tight)
cloglog <- glm(f, binomial("cloglog"), d, offset = log(span), control = tight)
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
lonely <- function(remedy) {
  options(survey.lonely.psu = remedy)
  keep(survey_fit(svydesign(~psu, strata = ~lonely, weights = ~w, data = d, nest = TRUE)))
}
replicated <- function(...) {
  keep(survey_fit(svrepdesign(data = d, weights = ~w, repweights = "rw[0-9]+", mse = TRUE, ...)))
}
cells <- event ~ fin + factor(educ) + log(period)
wald <- regTermTest(survey_fit(design), ~ age + noise, df = degf(design))
smooth <- glm(event ~ splines::bs(period, df = 5) + poly(age, 2) + scale(prio), binomial, d, control = tight)
frail <- function(link) {
  m <- glmer(event ~ fin + age + noise + (1 | person_id), d, binomial(link), nAGQ = 25,
             control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
  list(estimate = unname(c(fixef(m), getME(m, "theta"))), error = unname(sqrt(diag(vcov(m)))),
       deviance = -2 * c(logLik(m)))
}
at <- predict(logit, data.frame(fin = "yes", state = "no", period = c(1, 10), age = 25, noise = 0), se.fit = TRUE)
cat(toJSON(digits = 12, auto_unbox = TRUE, pretty = TRUE, list(
  logit = keep(logit, deviance = deviance(logit)),
  logit_cluster = keep(logit, clustered(logit)),
  cloglog = keep(cloglog, deviance = deviance(cloglog)),
  cloglog_cluster = keep(cloglog, clustered(cloglog)),
  weights = keep(survey_fit(svydesign(~person_id, weights = ~w, data = d))),
  design = keep(survey_fit(design)),
  design_cloglog = keep(survey_fit(design, update(f, ~ . + offset(log(span))), "cloglog")),
  design_cells = keep(survey_fit(design, cells)),
  strata_only = keep(survey_fit(svydesign(~person_id, strata = ~stratum, weights = ~w, data = d))),
  domain = keep(survey_fit(subset(design, age > 30))),
  adjust = lonely("adjust"), average = lonely("average"), certainty = lonely("certainty"),
  fay = replicated(type = "Fay", rho = 0.5), brr = replicated(type = "BRR"),
  bootstrap = replicated(type = "bootstrap"), sdr = replicated(type = "successive-difference"),
  jackknife = replicated(type = "JK1", scale = 11 / 12),
  wald = list(chi2 = c(wald$Ftest) * wald$df, p = c(wald$p)),
  smooth = keep(smooth, deviance = deviance(smooth)),
  frailty_logit = frail("logit"), frailty_cloglog = frail("cloglog"),
  profile = list(eta = unname(at$fit), error = unname(at$se.fit))
)))
