# Writes reference.json: simulated spells, and their fits by R's integrate and optim.
#   Rscript tests/models/kinds/left_truncated/reference.R
set.seed(6)
people <- lapply(1:90, function(id) {
  x <- rbinom(1, 1, 0.5)
  scale <- exp(2 + 0.5 * x + 0.6 * rnorm(1))
  whole <- scale * rgamma(1, 1 + 1 / 1.4)^(1 / 1.4)
  elapsed <- runif(1) * whole
  lengths <- c(whole - elapsed, rweibull(60, 1.4, scale))
  n <- which(cumsum(lengths) > 14)[1]
  seen <- pmax(round(c(lengths[seq_len(n - 1)], 14 - sum(lengths[seq_len(n - 1)])), 2), 0.01)
  entry <- c(if (id %% 4 == 0) ceiling(elapsed) else 0, rep(0, n - 1))
  data.frame(person_id = id, spell = 1:n, x, w = 1 + id %% 3, entry, duration = entry + seen,
             event = as.integer(1:n < n), left_censored = as.integer(1:n == 1 & entry == 0), later = n - 1)
})
d <- do.call(rbind, people)
d$lower <- ifelse(d$event == 1, ceiling(d$duration) - 1, d$duration)
d$upper <- ifelse(d$event == 1, ceiling(d$duration), NA)

log_S0 <- list(weibull = function(t, k) -t^k, loglogistic = function(t, k) -log1p(t^k),
               exp_power = function(t, k) 1 - exp(t^k))
log_h0 <- list(weibull = function(t, k) log(k) + (k - 1) * log(t),
               loglogistic = function(t, k) log(k) + (k - 1) * log(t) - log1p(t^k),
               exp_power = function(t, k) log(k) + (k - 1) * log(t) + t^k)
over <- function(f, from = 0, to = Inf) {
  integrate(function(u) { y <- f(u); ifelse(is.finite(y), y, 0) }, from, to, rel.tol = 1e-11, abs.tol = 0,
            subdivisions = 1000, stop.on.error = FALSE)$value
}

# Each row's likelihood. `power = 1` puts u in the integrand.
rows <- function(p, baseline, law, grouped, counted = FALSE, power = 0) {
  k <- exp(p[3])
  mean0 <- over(function(t) exp(log_S0[[baseline]](t, k)))
  sapply(seq_len(nrow(d)), function(i) {
    s <- exp(p[1] + p[2] * d$x[i])
    S <- function(t) exp(log_S0[[baseline]](t / s, k))
    h <- function(t) exp(log_h0[[baseline]](t / s, k)) / s
    outcome <- function(u) {
      if (!d$event[i]) S(u + d$duration[i])
      else if (grouped) S(u + d$lower[i]) - S(u + d$upper[i])
      else h(u + d$duration[i]) * S(u + d$duration[i])
    }
    count <- function(u) if (counted) dpois(d$later[i], exp(p[4] + p[5] * log(u))) else 1
    if (d$entry[i] > 0) return(outcome(0) / S(d$entry[i]) * count(d$entry[i]))
    if (!d$left_censored[i]) return(outcome(0))
    over(function(u) u^power * outcome(u) * count(u) * if (law == "same") h(u) else 1 / (s * mean0))
  })
}

# Each person's likelihood under a frailty, for exact Weibull times and a steady inflow.
frail <- function(p, biased) {
  k <- exp(p[3])
  sapply(people, function(q) {
    scale <- function(v) exp(p[1] + p[2] * q$x[1] + p[4] * v)
    mean_of <- function(v) scale(v) * gamma(1 + 1 / k)
    S <- function(t, v) exp(-(t / scale(v))^k)
    prior <- function(v) dnorm(v) * (if (biased) mean_of(v) else 1) *
      (if (q$entry[1] > 0) S(q$entry[1], v) / mean_of(v) else 1)
    given <- function(v) Reduce(`*`, lapply(seq_len(nrow(q)), function(j) {
      t <- q$duration[j]
      if (!q$left_censored[j]) (if (q$event[j]) dweibull(t, k, scale(v)) else S(t, v)) / S(q$entry[j], v)
      else if (q$event[j]) S(t, v) / mean_of(v)
      else pgamma((t / scale(v))^k, 1 / k, lower.tail = FALSE)
    }))
    over(function(v) prior(v) * given(v), -9, 9) / over(prior, -9, 9)
  })
}

fit <- function(keys, likelihood, start, person = d$person_id, w = 1) {
  total <- function(p) -sum(w * log(likelihood(p)))
  slopes <- function(p) sapply(seq_along(p), function(j) {
    e <- 1e-4 * (seq_along(p) == j)
    w * (log(likelihood(p + e)) - log(likelihood(p - e))) / 2e-4
  })
  p <- optim(start, total, method = "BFGS", control = list(reltol = 1e-10, fnscale = 100))$par
  bread <- solve(optimHess(p, total))
  p <- drop(p + bread %*% colSums(slopes(p)))
  meat <- crossprod(rowsum(slopes(p), person)) * 90 / 89
  list(keys = keys, estimate = p, deviance = 2 * total(p), model = sqrt(diag(bread)),
       cluster = sqrt(diag(bread %*% meat %*% bread)))
}

fits <- list()
for (baseline in names(log_S0)) for (law in c("stationary", "same")) for (time in c("exact", "grouped")) {
  f <- function(p, power = 0) rows(p, baseline, law, time == "grouped", power = power)
  found <- fit(list(distribution = baseline, elapsed = law, time = time), f,
               switch(baseline, weibull = c(2, 0.5, 0.1), loglogistic = c(1.5, 0.5, 0.6), exp_power = c(2.7, 0.4, -0.2)))
  # The first people whose spell ended: a heavy tail leaves the others no finite mean.
  shown <- which(d$left_censored == 1 & (d$event == 1 | baseline != "loglogistic"))[1:12]
  found$elapsed <- list(person_id = d$person_id[shown], value = (f(found$estimate, 1) / f(found$estimate))[shown])
  fits[[paste(baseline, law, time)]] <- found
}
fits$weighted <- fit(list(elapsed = "same"), function(p) rows(p, "weibull", "same", FALSE), c(2, 0.5, 0.1),
                     w = d$w / mean(d$w))
for (time in c("exact", "grouped")) {
  fits[[paste("count", time)]] <- fit(list(spell_count = "poisson", time = time),
    function(p) rows(p, "weibull", "stationary", time == "grouped", TRUE), c(2, 0.5, 0.1, 0.5, -0.2))
}
for (biased in c(FALSE, TRUE)) {
  fits[[paste("frailty", biased)]] <- fit(list(frailty = "normal", length_biased = biased),
    function(p) frail(p, biased), c(2, 0.5, 0.3, 0.5), person = 1:90)
}
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
jsonlite::write_json(list(spells = d[names(d) != "later"], fits = fits), file.path(here, "reference.json"),
                     dataframe = "columns", auto_unbox = TRUE, digits = 9, na = "null")
