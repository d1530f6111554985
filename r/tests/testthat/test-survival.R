skip_if_not_installed("survival")
withr::local_package("survival")

# The patients' times are multiples of 30, so the grid moves none.

test_that("curves and their test are survfit's and survdiff's", {
  curves <- survival(Surv(time, status) ~ ward, sites, every = 30)
  table <- as.data.frame(curves)
  pooled <- summary(survfit(Surv(time, status) ~ ward, patients))
  expected <- with(pooled, list(time = time, at_risk = n.risk, survival = surv, std_error = std.err))
  expect_same_columns(table[table$events > 0, ], expected)
  expect_equal(unique(table$group), levels(patients$ward))
  test <- survdiff(Surv(time, status) ~ ward + strata(hospital), patients)
  expect_equal(curves$log_rank$statistic, test$chisq)
  expect_output(print(curves), "log-rank")

  pooled <- survfit(Surv(time, status) ~ ward, patients)
  expected <- with(summary(pooled, times = c(180, 360)), list(at_risk = n.risk, survival = surv, low = lower))
  expect_same_columns(summary(curves, times = c(180, 360)), expected)
  expect_error(summary(curves, times = 100), "multiples of the grid's step, 30")
  if (requireNamespace("broom", quietly = TRUE)) {
    expected <- broom::tidy(pooled)
    tidied <- subset(broom::tidy(curves), n.event + n.censor > 0)
    expect_same_columns(tidied, expected, setdiff(names(expected), "strata"))
  }

  withr::local_pdf(NULL)
  expect_equal(plot(curves)$icu$estimate, c(1, curves$curves$icu$survival))
  expect_error(plot(curves, event = "death"), "must be one of")
})

test_that("several kinds of event have survfit's cumulative incidences", {
  kinds <- c("none", "death", "relapse")
  rows <- transform(patients, event = factor(kinds[1 + status * (1 + smoker)], kinds))
  curves <- survival(Surv(time, event) ~ 1, rows, split_by = hospital, every = 30, censored = "none")
  expected <- survfit(Surv(time, event) ~ 1, rows)$pstate[, 3]
  expect_equal(as.data.frame(curves)$relapse.incidence, expected)
  withr::local_pdf(NULL)
  expect_equal(plot(curves, event = "relapse")$all$estimate, c(0, expected))
})

test_that("a Cox model with one baseline is coxph's, and predicts its risks", {
  model <- fit(Surv(time, status) ~ age + ward, sites, every = 30)
  pooled <- coxph(Surv(time, status) ~ age + ward, patients)
  expect_same_model(model, pooled, 1e-6)
  rows <- transform(patients[1:3, ], time = 360)
  expected <- 1 - predict(pooled, rows, type = "survival")
  expect_equal(unname(predict(model, rows, at = 360)), expected, tolerance = 1e-6)
  expect_error(predict(model, rows, type = "risk", at = 360), "takes no `type`")
})
