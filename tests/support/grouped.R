# Fit each case of a JSON file with glmer, lmer, polr or multinom, as exactly as
# each can, and print the figures as JSON.
cases <- jsonlite::read_json(commandArgs(trailingOnly = TRUE)[1])

with_glmer <- function(case, rows) {
  arguments <- list(
    as.formula(case$formula), rows,
    family = get(case$family)(case$link), weights = rows$w, nAGQ = 25,
    control = lme4::glmerControl(
      optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-8)
    )
  )
  model <- do.call(lme4::glmer, arguments)
  estimates <- \(model) c(lme4::getME(model, "theta"), lme4::fixef(model))
  # Many more nodes show how far R's own quadrature is from the integral.
  arguments$nAGQ <- 100
  deviance <- do.call(lme4::glmer, c(arguments, devFunOnly = TRUE))
  is_inexact <- abs(deviance(estimates(model)) + 2 * c(logLik(model))) > 1e-6
  if (is_inexact) {
    model <- do.call(lme4::glmer, arguments)
  }
  theirs <- estimates(model)
  list(
    x = theirs[-1], errors = sqrt(diag(as.matrix(vcov(model)))),
    variance = theirs[1]^2, deviance = deviance(theirs),
    needed_more_nodes = is_inexact,
    deviance_of_ours = if (!is.null(case$ours)) deviance(unlist(case$ours))
  )
}

with_lmer <- function(case, rows) {
  arguments <- list(
    as.formula(case$formula), rows,
    weights = rows$w, REML = !case$ml,
    control = lme4::lmerControl(
      optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), calc.derivs = FALSE
    )
  )
  model <- do.call(lme4::lmer, arguments)
  deviance <- do.call(lme4::lmer, c(arguments, devFunOnly = TRUE))
  list(
    log_likelihood_of_ours = -deviance(unlist(case$ours)) / 2,
    x = lme4::fixef(model), errors = sqrt(diag(as.matrix(vcov(model)))),
    log_likelihood = c(logLik(model)), parameters = attr(logLik(model), "df"),
    residual_variance = sigma(model)^2,
    covariance = as.matrix(Matrix::bdiag(lme4::VarCorr(model)))
  )
}

with_polr <- function(case, rows) {
  rows$y <- factor(rows$y)
  model <- do.call(MASS::polr, list(
    as.formula(case$formula), rows,
    weights = rows$w, Hess = TRUE, control = list(reltol = 1e-16, maxit = 1000)
  ))
  list(
    x = c(coef(model), model$zeta), errors = sqrt(diag(vcov(model))),
    log_likelihood = c(logLik(model))
  )
}

with_multinom <- function(case, rows) {
  rows$y <- factor(rows$y)
  model <- do.call(nnet::multinom, list(
    as.formula(case$formula), rows,
    weights = rows$w, Hess = TRUE, reltol = 1e-16, maxit = 5000, trace = FALSE
  ))
  list(
    x = c(t(coef(model))), errors = sqrt(diag(vcov(model))),
    log_likelihood = c(logLik(model))
  )
}

figures <- function(case) {
  fitter <- get(paste0("with_", case$fitter))
  tryCatch(
    suppressMessages(suppressWarnings(fitter(case, read.csv(case$file)))),
    error = \(e) NULL
  )
}

found <- lapply(cases, figures)
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE, null = "null"))
