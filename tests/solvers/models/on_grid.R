# Compute curves, log-rank tests and Cox models on rounded times, for each case
# of a JSON file, and print the figures as JSON.
library(survival)
cases <- jsonlite::fromJSON(
  commandArgs(trailingOnly = TRUE)[1],
  simplifyDataFrame = FALSE
)

rounded <- function(rows, case) {
  rows$time <- ceiling(rows$time / case$every) * case$every
  rows$entry <- ceiling(rows$entry / case$every) * case$every
  if (case$late) rows[rows$entry < rows$time, ] else rows
}

response <- function(rows, case, status) {
  if (case$late) Surv(rows$entry, rows$time, status) else Surv(rows$time, status)
}

curve_of <- function(rows, case) {
  rows$y <- response(rows, case, rows$status)
  fit <- survfit(
    y ~ 1, rows,
    weights = rows$w, id = seq_len(nrow(rows)), robust = case$weighted,
    influence = case$weighted
  )
  plain <- survfit(y ~ 1, rows)
  horizon <- if (is.null(case$until)) case$horizon else case$until
  widths <- diff(pmin(c(0, fit$time, horizon), horizon))
  found <- list(
    time = I(fit$time), at_risk = I(plain$n.risk), events = I(plain$n.event),
    survival = I(fit$surv), low = I(fit$lower), high = I(fit$upper),
    std_error = I(fit$std.err * if (case$weighted) 1 else fit$surv),
    median = I(unname(tail(summary(fit)$table, 3))),
    mean = sum(widths * c(1, fit$surv))
  )
  if (case$weighted) {
    found$mean_error <- sqrt(sum((fit$influence.surv %*% widths[-1])^2))
  } else if (horizon >= min(fit$time)) {
    found$mean_error <- summary(fit, rmean = horizon)$table[["se(rmean)"]]
  }
  if (case$competing && any(rows$status > 0)) {
    kinds <- c("alive", "death", "relapse")
    rows$y <- response(rows, case, factor(rows$outcome, kinds))
    fit <- survfit(y ~ 1, rows, weights = rows$w, id = seq_len(nrow(rows)))
    found$incidence <- lapply(c(death = 2, relapse = 3), \(state) {
      list(
        incidence = I(fit$pstate[, state]), std_error = I(fit$std.err[, state])
      )
    })
  }
  found
}

log_rank <- function(rows, case, status) {
  rows$y <- response(rows, case, status)
  formula <- y ~ arm + strata(site)
  if (case$weighted) {
    coxph(
      formula, rows,
      weights = rows$w, ties = "breslow", robust = TRUE,
      id = seq_len(nrow(rows)), iter.max = 0
    )$rscore
  } else if (case$late) {
    # survdiff takes no late entry. So each event time becomes a stratum, in
    # which those at risk either fail at once or are censored later.
    rows$status <- status
    times <- unique(rows[status > 0, c("site", "time")])
    sets <- merge(rows, times, by = "site", suffixes = c("", "_now"))
    sets <- sets[sets$entry < sets$time_now & sets$time >= sets$time_now, ]
    sets$fails <- sets$status > 0 & sets$time == sets$time_now
    survdiff(Surv(2 - fails, fails) ~ arm + strata(site, time_now), sets)$chisq
  } else {
    survdiff(formula, rows)$chisq
  }
}

cox <- function(rows, case) {
  rows$y <- response(rows, case, rows$status)
  fit <- coxph(
    y ~ arm + age, rows,
    weights = w, robust = case$weighted, id = seq_len(nrow(rows)), # nolint
    control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 50),
    model = TRUE
  )
  new <- summary(
    survfit(fit, data.frame(arm = "b", age = 70)),
    times = 200, extend = TRUE
  )
  list(
    x = coef(fit), errors = sqrt(diag(vcov(fit))), likelihoods = fit$loglik,
    risk = 1 - c(new$surv, new$upper, new$lower),
    trend = if (!case$weighted) cox.zph(fit)$table[, "chisq"]
  )
}

or_null <- function(value) {
  tryCatch(drop(value), warning = \(w) NULL, error = \(e) NULL)
}

figures <- function(case) {
  rows <- read.csv(case$file)
  if (!case$weighted) rows$w <- 1
  on_grid <- rounded(rows, case)
  case$horizon <- min(tapply(on_grid$time, on_grid$arm, max))
  list(
    curves = lapply(split(on_grid, on_grid$arm), curve_of, case),
    log_rank = or_null(log_rank(rows, case, rows$status)),
    of_deaths = or_null(log_rank(rows, case, rows$outcome == "death")),
    cox = or_null(cox(on_grid, case))
  )
}

cat(jsonlite::toJSON(
  lapply(cases, figures),
  digits = NA, auto_unbox = TRUE, null = "null", na = "null"
))
