test_that("factors keep their levels, and coefficients have the names that R gives them", {
  regions <- c("Zo\u00eb", "unused", "NA", "N/A", "EU")
  odd <- withr::with_seed(2, within(patients, {
    region <- factor(sample(regions[-2], 600, TRUE), regions)
    code <- sample(c("10", "9", "9.0", ""), 600, TRUE)
    `body mass` <- bmi # nolint: object_name_linter.
    admitted <- as.Date("2024-01-01") + seq_len(600)
    discharged <- admitted + sample(20, 600, TRUE)
    notes <- I(as.list(age))
  }))
  degree <- 2
  limits <- list(age = 65.1)
  formula <- stay ~ sex + region + code + `body mass` + I(age > limits$age) + years:sex + (visits > 2) +
    poly(years, degree, raw = TRUE) + relevel(ward, ref = "icu") + as.numeric(discharged - admitted) +
    splines::ns(time, knots = 200, Boundary.knots = c(50, 700)) + factor(treated) + I((age / 10)^2) +
    cut(age, c(-Inf, 50.25, 70, Inf))
  model <- suppressWarnings(fit(formula, split(odd, odd$hospital)), classes = "fedlsq_warning")
  expect_equal(coef(model), coef(lm(formula, odd)), tolerance = 1e-7)
})

test_that("doubles keep every bit", {
  # These differ in their last bit alone, and are the same to 16 digits.
  frame <- data.frame(x = 0.3 + c(0, 1, 1, 0, 1) * 2^-54, y = 1:5)
  expect_equal(describe(frame, "y", subset = x == 0.1 + 0.2)$columns$y$mean, mean(c(2, 3, 5)))
})

test_that("in files, a name is a column if there is one, and otherwise a variable", {
  files <- write_sites(withr::local_tempdir(), na = "none")
  age <- 1
  cutoff <- 50
  model <- fit(died ~ bmi + treated + sex, files, "binomial", subset = age >= cutoff, missing = "none")
  pooled <- glm(died ~ bmi + treated + sex, binomial, patients, subset = age >= cutoff, control = precisely)
  expect_same_model(model, pooled)

  skip_if_not_installed("emmeans")
  means <- function(model) as.data.frame(emmeans::emmeans(model, ~ treated + bmi))
  expect_same_columns(means(model), means(pooled))
})

test_that("one data frame can be cut into sites, and other contrasts get a warning", {
  frame <- transform(patients, grade = as.ordered(grade))
  expect_warning(
    model <- fit("stay ~ grade", frame, split_by = hospital, test = c("grade", "Intercept = 1")),
    "each level of `grade` is compared with the first"
  )
  expect_equal(coef(model), coef(lm(stay ~ grade, patients)))
  expect_setequal(names(model$site_rows), names(sites))
  expect_length(model$tests, 2)
})

test_that("the data's files are deleted, even after an error", {
  before <- list.files(tempdir())
  expect_error(fit(stay ~ agee, sites), "no column 'agee'.*did you mean 'age'", class = "fedlsq_input_error")
  expect_equal(list.files(tempdir()), before)
})

test_that("a large frame is written without the text that the job does not name", {
  data <- list(frames = list(data.frame(id = rep("a", 1e4), Ward = "b", x.1 = 1)))
  written <- function(text) names(only_mentioned(data, text)$frames[[1]])
  expect_equal(written("x.1 ~ I(ward == 'b') + I(x.1 > .5)"), c("Ward", "x.1"))
  expect_equal(written("x.1 ~ ."), c("id", "Ward", "x.1"))
})

test_that("what is no data is refused at once", {
  expect_error(fit(stay ~ age), "must be a study")
  expect_error(fit(stay ~ age, list(patients, "a.csv")), "must be a study")
  expect_error(fit(stay ~ age, list(`../a` = patients)), "no slash")
  expect_error(fit(stay ~ age, list(a = patients, A = patients)), "two sites are named")
  expect_error(fit(sites, stay ~ age), "must be a study")
  expect_error(fit(stay ~ age, sites, weights = 1 / years), "must be the name of a column")
  expect_error(fit(stay ~ age, sites, subset = patients$age > 50), "is not a constant")
})
