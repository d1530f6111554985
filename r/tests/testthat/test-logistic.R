model <- fit(died ~ age + ward + treated, sites, family = binomial)
pooled <- glm(died ~ age + ward + treated, binomial, patients, control = precisely)

test_that("a logistic model's methods give what glm's do", {
  expect_same_model(model, pooled)
  expect_equal(confint(model, level = 0.8), confint.default(pooled, level = 0.8), tolerance = 1e-7)
  expect_equal(coef(summary(model)), coef(summary(pooled)), tolerance = 1e-7)
  expect_equal(deviance(model), deviance(pooled))
})

test_that("predictions and their errors are glm's", {
  rows <- data.frame(age = c(50, 80), ward = c("icu", "surgery"), treated = 0:1, row.names = c("a", "b"))
  expected <- predict(pooled, rows, type = "response", se.fit = TRUE)[c("fit", "se.fit")]
  expect_equal(predict(model, rows, type = "response", se.fit = TRUE), expected, tolerance = 1e-7)
})

test_that("broom gives what it gives for glm", {
  skip_if_not_installed("broom")
  table <- broom::tidy(model, conf.int = TRUE, exponentiate = TRUE)
  expect_same_columns(table, broom::tidy(pooled, exponentiate = TRUE))
  expect_equal(table$conf.high, unname(exp(confint.default(pooled))[, 2]), tolerance = 1e-7)
  expect_same_columns(broom::glance(model), broom::glance(pooled))
})

test_that("emmeans gives what it gives for glm, with both values of an indicator", {
  skip_if_not_installed("emmeans")
  ours <- emmeans::emmeans(model, pairwise ~ treated, type = "response")
  theirs <- emmeans::emmeans(pooled, pairwise ~ treated, type = "response")
  expect_same_columns(ours$emmeans, as.data.frame(theirs$emmeans))
  expect_same_columns(ours$contrasts, as.data.frame(theirs$contrasts))
})

test_that("a model and its summary print R's names and the odds ratios", {
  expect_output(print(model), "600 rows at 3 sites; binomial.*\\(Intercept\\) +age +wardmedicine")
  expect_output(print(summary(model)), "z value.*odds ratio +2.5 % +97.5 %.*null deviance")
})

test_that("the forest plot has the odds ratios, on a logarithmic axis", {
  withr::local_pdf(NULL)
  margins <- par("mai")
  drawn <- plot(model, main = "Death")
  expected <- exp(cbind(coef(pooled), confint.default(pooled)))[-1, ]
  expect_equal(drawn, expected, tolerance = 1e-7, ignore_attr = TRUE)
  expect_true(par("xlog"))
  expect_equal(par("mai"), margins)
})

test_that("a further formula is passed on, as for propensity weights", {
  weighted <- fit(died ~ treated, sites, family = binomial, ipw = treated ~ age + ward)
  score <- fitted(glm(treated ~ age + ward, binomial, patients, control = precisely))
  rows <- transform(patients, weight = ifelse(treated == 1, 1 / score, 1 / (1 - score)))
  expected <- glm(died ~ treated, quasibinomial, rows, weights = weight)
  expect_equal(coef(weighted), coef(expected), tolerance = 1e-6)
})

test_that("heterogeneity is that of each site's own glm", {
  compared <- fit(died ~ smoker, sites, family = binomial, heterogeneity = TRUE)
  fits <- lapply(sites, function(rows) glm(died ~ smoker, binomial, rows, control = precisely))
  own <- sapply(fits, function(own) coef(summary(own))[2, ])
  weights <- 1 / own["Std. Error", ]^2
  q <- sum(weights * (own["Estimate", ] - weighted.mean(own["Estimate", ], weights))^2)
  expect_equal(compared$heterogeneity$smokerTRUE$q, q, tolerance = 1e-6)
  expect_output(print(summary(compared)), "heterogeneity of the sites")
})

test_that("validation gives the figures of glm's predictions", {
  expect_warning(validation <- validate(model, sites, subset = sex == "female"), "training data")
  rows <- patients[patients$sex == "female", ]
  risks <- predict(pooled, rows, type = "response")
  expect_equal(validation$brier, mean((rows$died - risks)^2), tolerance = 1e-7)
  recalibrated <- glm(rows$died ~ qlogis(risks), binomial)
  expect_equal(validation$calibration_slope, coef(recalibrated)[[2]], tolerance = 1e-6)
  differences <- outer(risks[rows$died == 1], risks[rows$died == 0], "-")
  expect_equal(validation$auc, mean(sign(differences) + 1) / 2, tolerance = 0.005)
  expect_output(print(validation), "AUC")
  withr::local_pdf(NULL)
  expect_equal(sum(plot(validation)$events), sum(rows$died))
})

test_that("margins are the means of glm's predictions", {
  adjusted <- margins(model, sites, of = treated)
  mean_risk <- function(value) mean(predict(pooled, transform(patients, treated = value), type = "response"))
  expected <- data.frame(value = c("0", "1"), mean = c(mean_risk(0), mean_risk(1)))
  expect_same_columns(adjusted, expected)
  expect_equal(adjusted$difference, diff(expected$mean), tolerance = 1e-6)
  expect_error(margins(model, sites), "must name the column")
})
