# Fit each table of a folder with MASS::glm.nb, and print the figures as JSON.
folder <- commandArgs(trailingOnly = TRUE)[1]

# glm.nb stops when the deviance settles, which can leave it 1e-5 of a
# standard error short. So it is started again from where it stopped.
fit <- function(rows) {
  model <- list(coefficients = NULL, theta = 1)
  for (attempt in 1:6) {
    model <- MASS::glm.nb(
      y ~ x + g + offset(log(exposure)), rows,
      weights = rows$w, start = model$coefficients, init.theta = model$theta,
      control = glm.control(epsilon = 1e-12, maxit = 100)
    )
  }
  model
}

figures <- function(file) {
  rows <- read.csv(file)
  model <- tryCatch(fit(rows), warning = \(w) NULL, error = \(e) NULL)
  if (is.null(model)) {
    return(NULL)
  }
  # glm.nb's own error of theta is from the step before its last.
  theta <- MASS::theta.ml(
    rows$y, fitted(model), sum(rows$w), rows$w,
    limit = 100, eps = min(1e-9 * model$theta, 0.1)
  )
  list(
    x = coef(model), errors = sqrt(diag(vcov(model))),
    theta = c(theta), theta_error = attr(theta, "SE"),
    log_likelihood = model$twologlik / 2, aic = model$aic,
    deviance = model$deviance, null_deviance = model$null.deviance
  )
}

found <- lapply(sort(list.files(folder, full.names = TRUE)), figures)
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE, null = "null"))
