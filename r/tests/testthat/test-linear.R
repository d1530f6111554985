cutoff <- 35
model <- fit(log(stay) ~ age + ward * sex + smoker + bmi, sites, weights = years, subset = age >= cutoff)
pooled <- lm(log(stay) ~ age + ward * sex + smoker + bmi, patients, weights = years, subset = age >= cutoff)

test_that("a linear model's methods give what lm's do", {
  expect_same_model(model, pooled)
  expect_equal(confint(model), confint(pooled))
  expect_equal(confint(model, "age", 0.9), confint(pooled, "age", 0.9))
  expect_equal(coef(summary(model)), coef(summary(pooled)))
  expect_equal(summary(model)$adj.r.squared, summary(pooled)$adj.r.squared)
  expect_equal(sigma(model), sigma(pooled))
  expect_equal(deviance(model), deviance(pooled))
  expect_equal(df.residual(model), df.residual(pooled))
  expect_equal(formula(model), formula(pooled), ignore_formula_env = TRUE)
})

test_that("predictions and their intervals are lm's", {
  rows <- patients[c(3, 500, which(is.na(patients$bmi))[1]), ]
  expect_warning(
    predicted <- predict(model, rows, interval = "prediction", level = 0.9),
    "no prediction for 1 row",
    class = "fedlsq_warning"
  )
  expect_equal(predicted, predict(pooled, rows, interval = "prediction", level = 0.9, weights = rows$years))
})

test_that("update() refits, and anova() gives lm's F test", {
  table <- anova(update(model, . ~ . - ward:sex), model)
  expected <- anova(update(pooled, . ~ . - ward:sex), pooled)
  expect_same_columns(table, expected, c("Df", "F", "Pr(>F)"))
  expect_equal(table[["Resid. Dev"]], expected$RSS)
})

test_that("anova() of one model tests each term given the others", {
  dropped <- drop1(pooled, test = "F")[c("age", "ward:sex"), ]
  expect_equal(anova(model)[c("age", "ward:sex"), "F"], dropped[["F value"]])
  expect_error(anova(model, test = "Chisq"), "the test here is F")
  expect_error(anova(model, pooled), "not an object of the class lm")
})

test_that("broom gives what it gives for lm", {
  skip_if_not_installed("broom")
  expect_same_columns(broom::tidy(model, conf.int = TRUE), broom::tidy(pooled, conf.int = TRUE))
  expect_same_columns(broom::glance(model), broom::glance(pooled))
})

test_that("emmeans gives what it gives for lm, and makes up no counts", {
  skip_if_not_installed("emmeans")
  grid <- emmeans::ref_grid(model)
  means <- function(grid) summary(emmeans::emmeans(grid, ~ ward | sex), type = "response")
  expect_same_columns(means(grid), means(emmeans::ref_grid(pooled)))
  expect_warning(emmeans::emmeans(grid, ~ smoker, weights = "proportional"), "no weighting information")
})

test_that("a model is a plain list that holds no rows, and can be saved", {
  is_plain <- function(value) {
    if (is.list(value)) all(vapply(value, is_plain, NA)) else !is.environment(value) && !is.function(value)
  }
  expect_true(is_plain(unclass(model)))
  expect_identical(environment(formula(model)), globalenv())
  expect_lt(max(rapply(unclass(model), length)), nrow(patients) / 4)
  path <- withr::local_tempfile()
  saveRDS(model, path)
  expect_identical(readRDS(path), model)
})

test_that("what needs the rows says so", {
  expect_error(predict(model), "rows stay at the sites", class = "fedlsq_input_error")
  expect_error(residuals(model), "rows stay at the sites")
  expect_error(fitted(model), "rows stay at the sites")
  expect_error(confint(model, level = 95), "between 0 and 1")
})
