#' A fitted model
#'
#' [fit()] returns a plain list, which holds no rows and can be saved with [saveRDS()]. Its coefficients have
#' R's names, and it has the methods on this page. It also has [predict()][predict.fedlsq_model],
#' [anova()][anova.fedlsq_model], [plot()][plot.fedlsq_model], [tidy() and glance()][fedlsq_broom], and
#' [emmeans][fedlsq_emmeans].
#'
#' `coef()`, `formula()`, `deviance()`, `df.residual()`, `AIC()`, `BIC()` and `update()` work through their
#' default methods. There are no residuals or fitted values, as the rows stay at the sites.
#'
#' The coefficients are always one vector, in the order of `vcov()`. For an ordinal model it ends with the
#' thresholds. For a multinomial one it has names such as `severe:age`. A mixed model has its fixed effects.
#'
#' The list also has the other fields of `fedlsq fit --json`, such as `converged`, `site_rows`, `theta`,
#' `group_variance` and `heterogeneity`.
#'
#' @param object,x A model from [fit()].
#' @param parm The coefficients to give intervals for, by name or position.
#' @param level The confidence level.
#' @param digits How many significant digits to print.
#' @param ... Not used.
#' @return `confint()` gives Wald intervals, as [stats::confint.default()] does for a `glm`, and on the t
#'   distribution wherever the summary has t values. `nobs()` counts the rows, but for a Cox model the
#'   events, as it does for `coxph()`. `coef(summary(model))` is the table of coefficients.
#' @name fedlsq_model
NULL

# `typed` is the formula as the analyst wrote it in R, if there is one.
new_model <- function(fields, json, shown, typed) {
  formula <- read_formula(fields$formula)
  names <- coefficient_names(fields$terms, shown, formula, typed)
  by_name <- function(values) stats::setNames(as.numeric(unlist(values)), names)
  in_r <- list(
    coefficients = by_name(fields$x),
    std_errors = by_name(fields$std_errors),
    t_values = by_name(fields$t_values),
    p_values = by_name(fields$p_values),
    covariance = square_matrix(fields[["covariance"]], names),
    aliased = names[fields$terms %in% fields$aliased],
    separated = names[fields$terms %in% fields[["separated"]]],
    formula = formula %||% fields$formula,
    df.residual = fields$df_resid,
    json = json
  )
  if (!is.null(fields[["r_squared"]])) {
    in_r$deviance <- fields$residual_norm^2
  }
  if (!is.null(fields[["group_covariance"]])) {
    effects <- names[match(fields$random_terms, fields$terms)]
    in_r$random_terms <- effects
    in_r$group_covariance <- square_matrix(fields$group_covariance, effects)
  }
  if (length(fields[["heterogeneity"]]) > 0) {
    in_r$heterogeneity <- fields$heterogeneity
    names(in_r$heterogeneity) <- names[match(names(fields$heterogeneity), fields$terms)]
  }
  shown <- shown[setdiff(names(shown), c("format_version", "kind", "summary", "json", "warnings"))]
  others <- fields[setdiff(names(fields), c(names(in_r), names(shown), "x", "terms", "conf_int"))]
  structure(c(in_r, shown, others), class = "fedlsq_model")
}

square_matrix <- function(rows, names) {
  values <- if (is.null(rows)) NA else unlist(rows)
  matrix(as.numeric(values), length(names), length(names), dimnames = list(names, names))
}

is_cox <- function(model) {
  identical(model[["family"]], "cox")
}

# Whether the response has several levels, as that of an ordinal or a multinomial model does.
has_levels <- function(model) {
  !is.null(model[["levels"]])
}

# Makes a formula of its text, which is parsed but never run. It is NULL if R cannot read it.
read_formula <- function(text) {
  code <- parsed(text)
  if (is.call(code) && identical(code[[1]], as.name("~"))) {
    structure(code, class = "formula", .Environment = globalenv())
  }
}

parsed <- function(text) {
  tryCatch(str2lang(text), error = function(error) NULL)
}

#' @rdname fedlsq_model
#' @export
vcov.fedlsq_model <- function(object, ...) {
  object$covariance
}

#' @rdname fedlsq_model
#' @export
confint.fedlsq_model <- function(object, parm, level = 0.95, ...) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    stop_input("`level` must be between 0 and 1, such as 0.95")
  }
  shares <- c(1 - level, 1 + level) / 2
  limits <- object$coefficients + object$std_errors %o% stats::qt(shares, object$df_tests %||% Inf)
  colnames(limits) <- paste(format(100 * shares, trim = TRUE, scientific = FALSE, digits = 3), "%")
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

#' @rdname fedlsq_model
#' @export
nobs.fedlsq_model <- function(object, ...) {
  object[["events"]] %||% object$rows
}

#' @rdname fedlsq_model
#' @export
logLik.fedlsq_model <- function(object, ...) {
  value <- object$log_likelihood %||% NA_real_
  structure(value, df = object$df_likelihood, nobs = stats::nobs(object), class = "logLik")
}

#' @rdname fedlsq_model
#' @export
sigma.fedlsq_model <- function(object, ...) {
  object$residual_std_error %||% NextMethod()
}

#' @export
residuals.fedlsq_model <- function(object, ...) {
  stop_input("a model has no residuals, as its rows stay at the sites: validate() measures its fit")
}

#' @export
fitted.fedlsq_model <- function(object, ...) {
  stop_input("a model has no fitted values, as its rows stay at the sites: predict() takes rows of your own")
}
