# One plan fits many kinds of model, which costs far less than a call for each.

commands <- c(
  poisson = "fit 'visits ~ age + ward + offset(log(years))' --family poisson",
  smaller = "fit 'visits ~ age + offset(log(years))' --family poisson",
  gamma = "fit 'stay ~ age' --family gamma --link log",
  quasi = "fit 'visits ~ age' --family quasipoisson",
  negative_binomial = "fit 'visits ~ age' --family negative-binomial",
  mixed = "fit 'stay ~ age + (1 | Site)'",
  slopes = "fit 'stay ~ smoker + (smoker | ward)'",
  mixed_poisson = "fit 'visits ~ smoker + (1 | ward)' --family poisson",
  ordinal = "fit 'grade ~ age + ward' --family ordinal",
  multinomial = "fit 'grade ~ age + ward' --family multinomial",
  site_effects = "fit 'stay ~ age + factor(treated)' --site-effects",
  aliased = "fit 'stay ~ age + I(2 * age) + sex'",
  separated = "fit 'died ~ age + I(died == 1 & age > 80)' --family binomial",
  no_terms = "fit 'Surv(time, status) ~ 1'",
  description = "describe --column age",
  wrong = "fit 'stay ~ height'"
)
folder <- withr::local_tempdir()
writeLines(commands, file.path(folder, "all.plan"))
run_record <- evaluate_promise(run(file.path(folder, "all.plan"), sites, out = file.path(folder, "out")))
answers <- run_record$result
results <- setNames(lapply(answers$jobs, `[[`, "result"), names(commands))

test_that("a plan goes on past a job that fails, warns of it, and writes its report", {
  expect_equal(as.data.frame(answers)$command, unname(commands))
  expect_equal(as.data.frame(answers)$state, ifelse(names(commands) == "wrong", "failed", "done"))
  expect_match(run_record$warnings, "stay ~ height.*failed: .*no column", all = FALSE)
  expect_match(run_record$messages, "describe --column age", all = FALSE)
  expect_null(results$wrong)
  expect_s3_class(results$description, "fedlsq_description")
  expect_true(file.exists(answers$report))
  expect_output(print(answers), "jobs answered, 1 failed")
})

test_that("other families are glm's", {
  pooled <- function(formula, family) glm(formula, family, patients, control = precisely)
  poisson <- pooled(visits ~ age + ward + offset(log(years)), poisson)
  expect_same_model(results$poisson, poisson)
  expect_same_model(results$gamma, pooled(stay ~ age, Gamma("log")))
  quasi <- pooled(visits ~ age, quasipoisson)
  expect_equal(coef(summary(results$quasi)), coef(summary(quasi)), tolerance = 1e-7)
  expect_equal(AIC(results$quasi), NA_real_)

  table <- anova(results$smaller, results$poisson, test = "LRT")
  expected <- anova(pooled(visits ~ age + offset(log(years)), "poisson"), poisson, test = "LRT")
  expect_same_columns(table, expected, c("Resid. Df", "Resid. Dev", "Df"))
  expect_equal(table[["Pr(>Chisq)"]], expected[["Pr(>Chi)"]])
})

test_that("a negative binomial model is glm.nb's", {
  skip_if_not_installed("MASS")
  pooled <- MASS::glm.nb(visits ~ age, patients, control = glm.control(1e-12))
  expect_same_model(results$negative_binomial, pooled, 1e-6)
  expect_equal(results$negative_binomial$theta, pooled$theta, tolerance = 1e-6)
})

test_that("a random intercept is lmer's", {
  skip_if_not_installed("lme4")
  pooled <- lme4::lmer(stay ~ age + (1 | hospital), patients)
  expect_equal(coef(results$mixed), lme4::fixef(pooled), tolerance = 1e-5)
  expect_equal(AIC(results$mixed), AIC(pooled), tolerance = 1e-7)
  expect_equal(sigma(results$mixed), sigma(pooled), tolerance = 1e-5)
})

test_that("random slopes are lmer's, and a mixed Poisson model is glmer's", {
  skip_if_not_installed("lme4")
  pooled <- lme4::lmer(stay ~ smoker + (smoker | hospital:ward), patients)
  expect_equal(coef(results$slopes), lme4::fixef(pooled), tolerance = 1e-4)
  expect_equal(results$slopes$group_covariance, lme4::VarCorr(pooled)[[1]][, ], tolerance = 1e-3)
  expect_equal(AIC(results$slopes), AIC(pooled), tolerance = 1e-6)
  pooled <- lme4::glmer(visits ~ smoker + (1 | hospital:ward), patients, poisson, nAGQ = 25)
  expect_equal(coef(results$mixed_poisson), lme4::fixef(pooled), tolerance = 1e-4)
  expect_equal(attr(logLik(results$mixed_poisson), "df"), attr(logLik(pooled), "df"))
})

test_that("an ordinal model is polr's", {
  skip_if_not_installed("MASS")
  model <- results$ordinal
  pooled <- MASS::polr(grade ~ age + ward, patients, Hess = TRUE, control = list(reltol = 1e-14))
  expect_equal(coef(model), c(coef(pooled), pooled$zeta), tolerance = 1e-5)
  expect_equal(vcov(model), vcov(pooled), tolerance = 1e-3)
  expect_equal(AIC(model), AIC(pooled))
  expect_equal(predict(model, patients), predict(pooled, patients))
  skip_if_not_installed("broom")
  expect_same_columns(broom::tidy(model), broom::tidy(pooled), c("term", "estimate", "coef.type"), 1e-5)
  skip_if_not_installed("emmeans")
  expect_same_columns(
    emmeans::emmeans(model, ~ ward, data = patients, weights = "proportional"),
    as.data.frame(emmeans::emmeans(pooled, ~ ward)),
    tolerance = 1e-3
  )
})

test_that("a multinomial model is multinom's", {
  skip_if_not_installed("nnet")
  model <- results$multinomial
  pooled <- nnet::multinom(grade ~ age + ward, patients, trace = FALSE, reltol = 1e-14)
  expect_equal(vcov(model), vcov(pooled), tolerance = 1e-4)
  expect_equal(AIC(model), AIC(pooled))
  rows <- data.frame(age = 60, ward = factor(levels(patients$ward), levels(patients$ward)))
  shares <- predict(pooled, rows, "probs")
  expect_equal(predict(model, rows, "probs"), shares, tolerance = 1e-5)
  skip_if_not_installed("broom")
  expect_same_columns(broom::tidy(model), broom::tidy(pooled), tolerance = 1e-4)
  skip_if_not_installed("emmeans")
  means <- summary(emmeans::emmeans(model, ~ ward | level, data = data.frame(age = 60)))
  expect_equal(means$emmean, as.vector(log(shares[, -1] / shares[, 1])), tolerance = 1e-4)
})

test_that("aliased and infinite coefficients are marked", {
  pooled <- lm(stay ~ age + I(2 * age) + sex, patients)
  expect_same_model(results$aliased, pooled)
  expect_equal(coef(summary(results$aliased)), coef(summary(pooled)))
  expect_output(print(summary(results$aliased)), "Not defined.*I\\(2 \\* age\\)")
  expect_output(print(results$separated), "Infinite.*age > 80\\)TRUE")
  expect_match(run_record$warnings, "age > 80.*newton .*infinite", all = FALSE)
})

test_that("every model prints and can be tidied", {
  skip_if_not_installed("broom")
  for (model in Filter(function(result) inherits(result, "fedlsq_model"), results)) {
    expect_output(print(model), "rows at 3 sites")
    expect_output(print(summary(model)), "rows used")
    expect_equal(broom::tidy(model, conf.int = TRUE)$estimate, unname(coef(model)))
    expect_equal(broom::glance(model)$nobs, 600)
  }
})

test_that("emmeans takes the values that it is given, offsets and site effects", {
  skip_if_not_installed("emmeans")
  at <- list(age = 60, years = 2)
  pooled <- glm(visits ~ age + ward + offset(log(years)), poisson, patients, control = precisely)
  expect_same_columns(
    emmeans::emmeans(results$poisson, ~ ward, data = as.data.frame(at), type = "response"),
    as.data.frame(emmeans::emmeans(pooled, ~ ward, at = at, offset = log(2), type = "response"))
  )
  pooled <- lm(stay ~ age + factor(treated) + hospital, patients)
  expect_same_columns(
    emmeans::emmeans(results$site_effects, ~ treated, data = data.frame(age = 60)),
    as.data.frame(emmeans::emmeans(pooled, ~ treated, at = list(age = 60))),
    c("emmean", "SE", "df")
  )
  expect_error(emmeans::emmeans(results$poisson, ~ ward), "data = data.frame\\(age = ...\\)")
  expect_error(emmeans::emmeans(results$aliased, ~ sex), "aliased")
})

test_that("emmeans runs no code from a model's formula", {
  skip_if_not_installed("emmeans")
  model <- results$poisson
  model$formula <- visits ~ age + ward + offset(stop("this has run"))
  expect_error(emmeans::emmeans(model, ~ ward, data = patients), "only an offset that is made of arithmetic")
})
