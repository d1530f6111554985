# Fits the models of test_generated_formulas.py, and writes what does not depend on the coding of their terms.
# Its one argument is a folder with cases.json and a CSV file for each table. It writes fits.json there.
library(splines)
library(survival)
library(jsonlite)
options(warn = -1)
setwd(commandArgs(TRUE)[1])
# The fits find `weight` among the columns of their rows, where lintr does not look.
weight <- NULL

read_table <- function(number) {
  rows <- read.csv(sprintf("%d.csv", number), na.strings = "")
  rows$flag <- as.logical(rows$flag)
  for (name in c("came", "left")) rows[[name]] <- as.Date(rows[[name]])
  rows$Site <- rows$hospital
  rows
}

# R chooses the rows. They are then fitted by themselves, since fedlsq takes the constants of scale() and
# poly() from the fitted rows alone, and since coxph() refuses a weight of zero.
used_rows <- function(case, rows) {
  rows$weight <- if (nzchar(case$weights)) rows[[case$weights]] else 1
  is_used <- rows$weight > 0 & !(seq_len(nrow(rows)) - 1) %in% unlist(case$left_out)
  if (nzchar(case$subset)) is_used <- is_used & eval(str2lang(case$subset), rows) %in% TRUE
  if (grepl("cbind", case$formula)) is_used <- is_used & rows$n + rows$misses > 0
  complete <- rownames(model.frame(as.formula(sub("(1 | ward)", "ward", case$formula, fixed = TRUE)), rows))
  rows[is_used & rownames(rows) %in% complete, ]
}

errors_of_rows <- function(columns, covariance) sqrt(pmax(rowSums(columns %*% covariance * columns), 0))

fit_cox <- function(case, formula, rows) {
  # coxph() rewrites its formula, and so loses the L of 3L and the brackets of a condition that has no I().
  text <- gsub(r"{(?<![a-zI])(\(x > 0\)|\(\(z > 1\) \| \(k == 2\)\))}", r"{I\1}", case$formula, perl = TRUE)
  text <- gsub("3L", "3", text)
  # The sites are strata. With no interaction R drops a term strata() before it codes the others.
  formula <- as.formula(paste(text, "+ strata(hospital)"))
  fit <- coxph(formula, rows, weights = weight, x = TRUE, eps = 1e-11, toler.chol = 1e-12)
  labels <- lapply(c("hospital", unlist(case$strata)), function(text) eval(str2lang(text), rows))
  stratum <- do.call(paste, labels)
  kept <- !is.na(coef(fit))
  if (!any(kept)) {
    zeros <- numeric(nrow(rows))
    return(list(
      rank = 0, log_likelihood = fit$loglik[1], fitted = zeros, errors = zeros, stratum = stratum,
      converged = TRUE
    ))
  }
  centred <- function(values) values - ave(values, stratum)
  columns <- apply(fit$x[, kept, drop = FALSE], 2, centred)
  list(
    rank = sum(kept), log_likelihood = fit$loglik[2], null_log_likelihood = fit$loglik[1],
    fitted = drop(columns %*% coef(fit)[kept]), errors = errors_of_rows(columns, fit$var[kept, kept]),
    stratum = stratum, converged = fit$iter < 20
  )
}

fit_mixed <- function(case, formula, rows) {
  # lmer() takes any | for a random effect, even inside I(), so it gets the columns that lm() makes.
  fixed <- lm(as.formula(sub("+ (1 | ward)", "", case$formula, fixed = TRUE)), rows, weights = weight)
  rows$columns <- model.matrix(fixed)[, !is.na(coef(fixed)), drop = FALSE]
  rows$known <- if (is.null(fixed$offset)) 0 else fixed$offset
  formula <- y ~ 0 + columns + offset(known) + (1 | ward)
  fit <- suppressMessages(lme4::lmer(formula, rows, weights = weight, REML = FALSE))
  columns <- model.matrix(fit)
  list(
    rank = ncol(columns), log_likelihood = c(logLik(fit)), fitted = predict(fit, re.form = NA),
    errors = errors_of_rows(columns, as.matrix(vcov(fit))), converged = TRUE
  )
}

fit_linear <- function(case, formula, rows) {
  fit <- lm(formula, rows, weights = weight)
  kept <- !is.na(coef(fit))
  list(
    rank = fit$rank, log_likelihood = c(logLik(fit)), fitted = c(fitted(fit)), converged = TRUE,
    errors = errors_of_rows(model.matrix(fit)[, kept, drop = FALSE], vcov(fit, complete = FALSE))
  )
}

# Fisher scoring can swing away even from the optimum. One step shows whether it rests at the given start.
one_step <- function(case, formula, rows, family) {
  rows$start <- unlist(case$start)
  fit <- glm(formula, family, rows, weights = weight, etastart = start, maxit = 1)
  fit$converged <- TRUE
  if (!is.null(fit$offset) && attr(terms(fit), "intercept") == 1) {
    # With an offset the null model is a fit of its own, which that one step has cut short.
    null <- glm.fit(
      matrix(1, nrow(rows)), fit$y, fit$prior.weights, mustart = fitted(fit), offset = fit$offset,
      family = family, control = list(epsilon = 1e-12, maxit = 100)
    )
    fit$null.deviance <- null$deviance
  }
  fit
}

fit_glm <- function(case, formula, rows) {
  family <- do.call(case$family, list(link = case$link))
  if (!is.null(case$start)) {
    return(glm_figures(one_step(case, formula, rows, family)))
  }
  fit <- glm(formula, family, rows, weights = weight, epsilon = 1e-9, maxit = 100)
  # A smaller epsilon would hide aliased terms, so go on from the estimates instead.
  for (again in 1:40) {
    before <- fit$linear.predictors
    start <- ifelse(is.na(coef(fit)), 0, coef(fit))
    fit <- glm(formula, family, rows, weights = weight, epsilon = 1e-9, start = start)
    if (max(abs(fit$linear.predictors - before)) < 1e-8) break
  }
  glm_figures(fit)
}

fit_negative_binomial <- function(case, formula, rows) {
  if (is.null(case$start)) {
    return(glm_figures(MASS::glm.nb(formula, rows, weights = weight, epsilon = 1e-10, maxit = 100)))
  }
  theta <- MASS::theta.ml(rows$visits, exp(unlist(case$start)), weights = rows$weight, limit = 50, eps = 1e-9)
  glm_figures(one_step(case, formula, rows, MASS::negative.binomial(c(theta))), dispersion = 1)
}

glm_figures <- function(fit, ...) {
  kept <- !is.na(coef(fit))
  list(
    rank = fit$rank, log_likelihood = c(logLik(fit)), deviance = fit$deviance,
    null_deviance = fit$null.deviance, fitted = fit$linear.predictors, converged = fit$converged,
    errors = errors_of_rows(model.matrix(fit)[, kept, drop = FALSE], vcov(fit, complete = FALSE, ...))
  )
}

cases <- fromJSON("cases.json", simplifyVector = FALSE)
tables <- lapply(0:max(sapply(cases, `[[`, "table")), read_table)
fits <- lapply(cases, function(case) {
  tryCatch({
    formula <- as.formula(case$formula)
    rows <- used_rows(case, tables[[case$table + 1]])
    fit <- switch(case$family,
      cox = fit_cox, mixed = fit_mixed, gaussian = fit_linear, `negative-binomial` = fit_negative_binomial,
      fit_glm
    )
    c(list(rows = I(as.integer(rownames(rows)) - 1)), lapply(fit(case, formula, rows), unname))
  }, error = function(error) list(error = conditionMessage(error)))
})
write_json(fits, "fits.json", auto_unbox = TRUE, digits = NA, na = "null")
