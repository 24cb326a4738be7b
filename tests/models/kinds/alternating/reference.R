# Prints R's figures in test_alternating.py. From tests/:
#   python -m support.cox | Rscript models/kinds/alternating/reference.R
source("support/reference.R")
d <- transform(input, time = duration - entry)
designs <- list(design = svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE), fay = fay(d, "fay[0-9]"))
for (name in names(designs)) {
  rates <- svyby(~event, ~sex, designs[[name]], svyratio, denominator = ~time)
  figures(paste(name, "estimates"), coef(rates))
  figures(paste(name, "errors"), SE(rates))
}
