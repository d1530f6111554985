skip_if_not_installed("survival")
withr::local_package("survival")

model <- fit(Surv(time, status) ~ age + ward + smoker, sites)
pooled <- coxph(Surv(time, status) ~ age + ward + smoker + strata(hospital), patients)

test_that("a Cox model's methods give what coxph's do", {
  expect_same_model(model, pooled, 1e-6)
  expect_equal(confint(model), confint(pooled), tolerance = 1e-6)
  expect_equal(summary(model)$ratios, summary(pooled)$conf.int[, -2], tolerance = 1e-6, ignore_attr = TRUE)
})

test_that("relative hazards are coxph's", {
  expected <- predict(pooled, patients[1:4, ], type = "risk", reference = "zero")
  expect_equal(predict(model, patients[1:4, ], type = "risk"), expected, tolerance = 1e-6)
})

test_that("broom gives what it gives for coxph", {
  skip_if_not_installed("broom")
  tidied <- function(model) broom::tidy(model, conf.int = TRUE, exponentiate = TRUE)
  expect_same_columns(tidied(model), tidied(pooled), tolerance = 1e-5)
  expect_same_columns(broom::glance(model), broom::glance(pooled), names(broom::glance(model)))
})
