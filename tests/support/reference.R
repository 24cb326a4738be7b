# What the scripts that print a test's figures share. The data come on standard input.
suppressMessages({library(survey); library(survival)})
input <- read.csv(file("stdin"), na.strings = "")
figures <- function(name, ...) cat(name, ": ", paste(sprintf("%.10g", c(...)), collapse = ", "), "\n", sep = "")
errors <- function(m) sqrt(diag(as.matrix(vcov(m))))
fay <- function(d, columns = "^rw[0-9]") {
  svrepdesign(data = d, weights = ~w, repweights = columns, type = "Fay", rho = 0.5, mse = TRUE)
}
# The DESIGNS of durations.py and of rossi.py.
spell_designs <- function(d) list(
  cluster = svydesign(~person_id, weights = ~w, data = d),
  design = svydesign(~psu, strata = ~region, weights = ~w, data = d, nest = TRUE),
  strata = svydesign(~person_id, strata = ~region, weights = ~w, data = d),
  replicate = fay(d)
)
rossi_designs <- function(d) list(
  cluster = svydesign(~person_id, weights = ~w, data = d),
  design = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  replicate = fay(d)
)
# Central differences: a column for each parameter.
slopes <- function(f, b, h = 1e-5) sapply(seq_along(b), function(j) {
  step <- h * (seq_along(b) == j)
  (f(b + step) - f(b - step)) / (2 * h)
})
