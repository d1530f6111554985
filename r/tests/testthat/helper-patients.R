# Invented patients at three sites. A call of the command takes seconds, so each file shares its fits.

# A parallel worker of testthat reads its helpers before R has attached this.
library(stats)

patients <- withr::with_seed(1, {
  rows <- 600
  made <- data.frame(
    hospital = rep(c("north", "south", "west"), c(250, 200, 150)),
    age = round(runif(rows, 30, 90)),
    bmi = ifelse(runif(rows) < 0.05, NA, rnorm(rows, 27, 4)),
    sex = sample(c("male", "female"), rows, TRUE),
    ward = factor(sample(c("surgery", "medicine", "icu"), rows, TRUE), c("surgery", "medicine", "icu")),
    smoker = runif(rows) < 0.3,
    years = runif(rows, 0.5, 2)
  )
  risk <- 0.03 * (made$age - 60) + 0.5 * (made$ward == "icu") + 0.4 * made$smoker
  made$treated <- rbinom(rows, 1, plogis(risk))
  made$stay <- exp(1.5 + risk / 2 + rnorm(rows, sd = 0.3) + 0.2 * (made$hospital == "west"))
  made$died <- rbinom(rows, 1, plogis(risk - 0.5 * made$treated))
  made$visits <- rnbinom(rows, 3, mu = made$years * exp(1 + risk / 2))
  made$time <- 30 * ceiling(pmin(rexp(rows, exp(risk) / 400), 720) / 30)
  made$status <- as.numeric(made$time < 720 & runif(rows) < 0.8)
  made$grade <- cut(risk + rlogis(rows), c(-Inf, -0.5, 1, Inf), c("mild", "moderate", "severe"))
  made
})
sites <- split(patients, patients$hospital)

# glm() reports the covariance of its last step but one, so it has to go on for longer than it usually does.
precisely <- glm.control(epsilon = 1e-14, maxit = 100)

write_sites <- function(folder, frames = sites, ...) {
  paths <- file.path(folder, paste0(names(frames), ".csv"))
  Map(write.csv, frames, paths, MoreArgs = list(row.names = FALSE, ...))
  paths
}

# Checks the methods that every kind of model shares.
expect_same_model <- function(model, pooled, tolerance = 1e-7) {
  testthat::expect_equal(coef(model), coef(pooled), tolerance = tolerance)
  testthat::expect_equal(vcov(model), vcov(pooled), tolerance = tolerance)
  testthat::expect_equal(nobs(model), nobs(pooled))
  testthat::expect_equal(as.numeric(logLik(model)), as.numeric(logLik(pooled)), tolerance = tolerance)
  testthat::expect_equal(AIC(model), AIC(pooled), tolerance = tolerance)
  testthat::expect_equal(BIC(model), BIC(pooled), tolerance = tolerance)
}

expect_same_columns <- function(table, expected, columns = names(expected), tolerance = 1e-6) {
  plain <- function(table) lapply(as.list(as.data.frame(table))[columns], as.vector)
  testthat::expect_equal(plain(table), plain(expected), tolerance = tolerance)
}
