# For each table of a folder, print R's figures for --ipw, validate and margins.
folder <- commandArgs(trailingOnly = TRUE)[1]
tight <- glm.control(epsilon = 1e-14, maxit = 100)

# glm takes its errors from the step before its last, so it is run twice.
logistic <- function(formula, rows, weights = rep(1, nrow(rows))) {
  rows$weight <- weights
  environment(formula) <- environment()
  start <- NULL
  for (attempt in 1:2) {
    model <- suppressWarnings(glm(
      formula, binomial, rows,
      weights = rows$weight, start = start, control = tight
    ))
    start <- coef(model)
  }
  model
}

weighted <- function(rows) {
  p <- fitted(logistic(treated ~ x + g, rows))
  treated <- rows$treated == 1
  weights <- switch(rows$estimand[1],
    ate = ifelse(treated, 1 / p, 1 / (1 - p)),
    att = ifelse(treated, 1, p / (1 - p)),
    overlap = ifelse(treated, 1 - p, p)
  )
  binary <- logistic(ill ~ treated, rows, weights)
  strata <- survival::strata # nolint: object_usage_linter. The formula below calls it.
  cox <- survival::coxph(
    survival::Surv(entry, time, status) ~ treated + strata(site), rows,
    weights = weights, cluster = seq_len(nrow(rows)),
    control = survival::coxph.control(eps = 1e-13, toler.chol = 1e-15)
  )
  list(
    logistic = c(coef(binary), sqrt(diag(sandwich::sandwich(binary)))),
    cox = c(coef(cox), sqrt(diag(vcov(cox)))),
    largest_weight = max(weights) / mean(weights)
  )
}

validation <- function(model, rows) {
  rows$log_odds <- predict(model, rows)
  curve <- pROC::roc(rows$ill, rows$log_odds, direction = "<", quiet = TRUE)
  slope <- logistic(ill ~ log_odds, rows)
  intercept <- logistic(ill ~ offset(log_odds), rows)
  list(
    auc = as.numeric(curve$auc), auc_std_error = sqrt(pROC::var(curve)),
    brier = mean((rows$ill - plogis(rows$log_odds))^2),
    calibration_intercept = coef(intercept)[[1]],
    calibration_intercept_std_error = sqrt(vcov(intercept)[1, 1]),
    calibration_slope = coef(slope)[[2]],
    calibration_slope_std_error = sqrt(vcov(slope)[2, 2])
  )
}

margins <- function(model, rows) {
  at <- lapply(0:1, function(value) {
    a <- model.matrix(formula(model), transform(rows, treated = value))
    p <- drop(plogis(a %*% coef(model)))
    list(mean = mean(p), gradient = colMeans(a * p * (1 - p)))
  })
  gradient <- at[[2]]$gradient - at[[1]]$gradient
  c(at[[2]]$mean - at[[1]]$mean, sqrt(gradient %*% vcov(model) %*% gradient))
}

figures <- function(file) {
  rows <- read.csv(file)
  model <- logistic(ill ~ treated * x + g, rows[rows$site == 0, ])
  others <- rows[rows$site > 0, ]
  list(
    weighted = weighted(rows), validation = validation(model, others),
    margins = margins(model, others)
  )
}

found <- lapply(sort(list.files(folder, full.names = TRUE)), figures)
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE))
