# Prints R's figures in test_life_table.py. From tests/:
#   python -m support.durations | Rscript models/kinds/life_table/reference.R
source("support/reference.R")
for (whole in 1:0) {
  d <- input[input$whole == whole & input$late == 1, ]
  d$row <- seq_len(nrow(d))
  d$exit <- factor(ifelse(d$event == 1, d$next_state, "none"), c("none", "job", "school"))
  t <- max(d$duration[d$exit == "job" & d$duration <= 6])
  d$events <- d$event * (d$duration == t)
  d$at_risk <- as.numeric(d$entry < t & t <= d$duration)
  figures(paste("whole =", whole, "time"), t)

  # The hazard, survival, the incidence of "job", and the mean restricted to 10.
  estimates <- function(weight, data = d) {
    k <- summary(survfit(Surv(entry, duration, event) ~ 1, d, weights = weight), times = t, rmean = 10)
    a <- survfit(Surv(entry, duration, exit) ~ 1, d, weights = weight, id = row, se.fit = FALSE)
    c(sum(weight * d$events) / sum(weight * d$at_risk), k$surv, a$pstate[a$time == t, 2], k$table[["rmean"]])
  }
  plain <- estimates(rep(1, nrow(d)))
  figures("plain", plain)
  figures("weighted", estimates(d$w))
  k <- summary(survfit(Surv(entry, duration, event) ~ 1, d), times = t, rmean = 10)
  a <- summary(survfit(Surv(entry, duration, exit) ~ 1, d, id = row), times = t)
  figures("model", sqrt(plain[1] * (1 - plain[1]) / sum(d$at_risk)), k$std.err, a$std.err[2], k$table[["se(rmean)"]])

  k <- survfit(Surv(entry, duration, event) ~ 1, d, weights = w, id = row)
  a <- survfit(Surv(entry, duration, exit) ~ 1, d, weights = w, id = row)
  influence <- cbind(
    residuals(k, times = t, weighted = FALSE),
    matrix(residuals(a, times = t, weighted = FALSE), nrow(d))[, 2],
    residuals(k, times = 10, type = "rmst", weighted = FALSE)
  )
  designs <- spell_designs(d)
  for (name in c("cluster", "design", "strata")) {
    figures(name, SE(svyratio(~events, ~at_risk, designs[[name]])), SE(svytotal(influence, designs[[name]])))
  }
  figures("replicate", SE(withReplicates(designs$replicate, estimates)))

  scores <- function(weight) {
    resid(coxph(Surv(entry, duration, event) ~ group, d, weights = weight, ties = "breslow", iter.max = 0), "score")
  }
  figures("log-rank, model", survdiff(Surv(duration, event) ~ group, d[d$entry == 0, ])$chisq)
  m <- coxph(Surv(entry, duration, event) ~ group, d, weights = w, cluster = person_id, ties = "breslow")
  figures("log-rank, cluster", m$rscore * 299 / 300)
  for (name in c("design", "strata", "replicate")) {
    u <- if (name == "replicate") withReplicates(designs[[name]], function(w, data) colSums(w * scores(w)))
         else svytotal(scores(d$w), designs[[name]])
    figures(paste("log-rank,", name), coef(u) %*% solve(vcov(u), coef(u)))
  }
}
