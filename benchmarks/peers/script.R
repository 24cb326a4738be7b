# The script that an R user would write: Rscript script.R FILE. It prints the estimate and standard error for `female`.
library(data.table)
wide <- fread(commandArgs(TRUE)[1])
rows <- melt(wide, measure.vars = patterns("^emp"), variable.name = "month", value.name = "state", na.rm = TRUE)
setorder(rows, id, month)
rows[, period := rowid(rleid(id, state))]
rows[, following := shift(state, -1), by = id]
fit <- glm(following != state ~ 0 + factor(period) + state + female + education + age, binomial, rows[!is.na(following)])
cat(sprintf('{"estimate": %.12g, "error": %.12g}', coef(fit)[["female"]], sqrt(vcov(fit)["female", "female"])))
