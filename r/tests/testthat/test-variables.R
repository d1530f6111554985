rows <- transform(
  patients,
  grade = as.ordered(grade),
  day = as.Date("2020-01-01") + seq_len(600) %% 7,
  seen = as.POSIXct("2020-01-01 00:30", tz = "Europe/Berlin") + 86400 * (seq_len(600) %% 4)
)

# The text that the command would get for a subset or a formula.
sent <- function(code, data = rows) {
  scope <- new_scope(as_data(data), list(), list(parent.frame()))
  if (is_call_to(substitute(code), "~")) {
    return(code_text(formula_with_values(code, scope)))
  }
  captured_text(substitute(code), "subset", scope)
}

test_that("a variable's value keeps the meaning that it has in R", {
  k <- -2
  level <- factor("icu")
  age <- 1:3
  expect_equal(sent(age > 10 * k^2), "age > 40")
  expect_equal(sent(y ~ I(k^age) + poly(age, k + 4)), "y ~ I((-2)^age) + poly(age, 2)")
  expect_equal(code_text(bquote(.(k)^2)), "(-2)^2")
  expect_equal(sent(y ~ C(ward, Treatment(level))), "y ~ C(ward, Treatment(\"icu\"))")
  expect_equal(sent(y ~ cut(age, seq(0, 90, 45)) - 1), "y ~ cut(age, c(0, 45, 90)) - 1")
  expect_equal(sent(age > 2 * pi / log(3)), "age > 2 * pi/log(3)")
  expect_equal(sent(age > max(rows$age) - 1), paste("age >", max(rows$age) - 1))
  expect_error(sent(y ~ age + I(k + 2)), "uses no column")
  expect_error(sent(age > age[1]), "is not a constant")
  gap <- as.difftime(2, units = "weeks")
  expect_error(sent(day - "2020-01-01" > gap), "would lose its units")
  expect_equal(sent(age > as.numeric(gap, units = "days")), "age > 14")
})

test_that("a formula's variables are those of its environment, and a subset's are the caller's", {
  k <- 1
  formula <- local({
    k <- 2
    y ~ I(age > k)
  })
  scope <- new_scope(as_data(rows), list(), list(environment(), environment(formula)))
  expect_equal(code_text(formula_with_values(formula, scope)), "y ~ I(age > 2)")
  expect_equal(captured_text(quote(age > k), "subset", scope), "age > 1")
})

test_that("times are sent in UTC once, and any use that R would count otherwise gets a warning", {
  withr::local_timezone("Europe/Berlin")
  start <- as.POSIXct("2020-01-02")
  expected <- "seen >= \"2020-01-01 23:00:00+00:00\""
  expect_equal(sent(seen >= "2020-01-02"), expected)
  expect_equal(sent(seen >= start), expected)
  expect_equal(sent(seen >= "2020-01-01 23:00:00+00:00"), expected)
  expect_equal(sent(day >= "2020-01-02" & !is.na(seen)), "day >= \"2020-01-02\" & !is.na(seen)")
  expect_error(sent(seen >= as.Date("2020-01-02")), "put as.Date\\(\\) around the column")
  expect_warning(sent(y ~ as.numeric(seen)), "counts them in days")
  expect_warning(sent(seen + 60 > start), "counts them in days")
  expect_warning(sent("seen >= '2020-01-02'"), "takes seen in UTC")
})

test_that("a fit with variables, times and dates is lm's, and so are its marginal means", {
  withr::local_timezone("Europe/Berlin")
  k <- -2
  formula <- stay ~ sex + I(age * k^2) + as.numeric(day)
  pooled <- lm(formula, rows, subset = seen >= "2020-01-02")
  withr::with_options(list(contrasts = c("contr.sum", "contr.poly")), expect_warning(
    model <- fit(formula, rows, subset = seen >= "2020-01-02", na.action = na.omit),
    "would use contr.sum"
  ))
  expect_same_model(model, pooled, 1e-6)

  skip_if_not_installed("emmeans")
  expected <- emmeans::emmeans(pooled, ~ sex, data = subset(rows, seen >= "2020-01-02"), params = "k")
  expect_same_columns(emmeans::emmeans(model, ~ sex), as.data.frame(expected), tolerance = 1e-5)
})

test_that("what only R can do is an error that names the remedy", {
  wards <- c("icu", "surgery")
  keep <- rows$age > 50
  few <- c(TRUE, FALSE)
  expect_error(fit(visits ~ age, rows, poisson, offset = log(years)), "+ offset(log(years))", fixed = TRUE)
  expect_error(fit(stay ~ age, rows, na.action = na.fail), "can only be na.omit")
  expect_error(sent(ward == wards), "use %in%")
  expect_equal(sent(ward %in% wards), "ward %in% c(\"icu\", \"surgery\")")
  expect_error(sent(keep), "not a vector from R")
  expect_error(sent(few), "not a vector from R")
  expect_equal(sent(smoker), "smoker")
  expect_error(sent(age > median(age)), "describe\\(\\) gives")
  expect_error(sent(grade >= "moderate"), "grade %in% c(\"moderate\", \"severe\")", fixed = TRUE)
  expect_equal(sent(grade == "mild"), "grade == \"mild\"")
  expect_error(sent(y ~ as.numeric(ward)), "a factor's codes")
})
