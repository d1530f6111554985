#' Tidy a model with broom
#'
#' `broom::tidy()` gives a row for each coefficient of a model, and `broom::glance()` one row for the whole
#' model. Their columns are named as for `lm()`, `glm()`, `coxph()`, `polr()` and `multinom()`. Curves
#' are tidied as those of `survfit()` are. With several kinds of event, the estimate is for having had none.
#'
#' @param x A model from [fit()], or for `tidy()` the result of [survival()].
#' @param conf.int Whether to add the ends of each Wald interval.
#' @param conf.level The intervals' level.
#' @param exponentiate Whether to give the estimates and intervals as ratios.
#' @param ... Not used.
#' @return A tibble.
#' @examples
#' \dontrun{
#' broom::tidy(model, conf.int = TRUE, exponentiate = TRUE)
#' broom::glance(model)
#' }
#' @name fedlsq_broom
NULL

# nolint start: object_name_linter. These names are broom's.

#' @rdname fedlsq_broom
#' @exportS3Method generics::tidy
tidy.fedlsq_model <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  rescaled <- if (exponentiate) exp else identity
  table <- data.frame(
    term = as.character(names(x$coefficients)),
    estimate = rescaled(x$coefficients),
    std.error = x$std_errors,
    statistic = x$t_values,
    p.value = x$p_values,
    row.names = NULL
  )
  if (conf.int) {
    limits <- unname(rescaled(stats::confint(x, level = conf.level)))
    table$conf.low <- limits[, 1]
    table$conf.high <- limits[, 2]
  }
  if (identical(x[["family"]], "ordinal")) {
    table$coef.type <- ifelse(is.na(x$name_prefixes), "scale", "coefficient")
  } else if (has_levels(x)) {
    table$term <- substring(table$term, nchar(x$name_prefixes) + 1)
    table <- cbind(y.level = sub(":$", "", x$name_prefixes), table)
  }
  as_tidy(table)
}

#' @rdname fedlsq_broom
#' @exportS3Method generics::glance
glance.fedlsq_model <- function(x, ...) {
  figures <- list(
    r.squared = x$r_squared,
    adj.r.squared = x$adj_r_squared,
    sigma = x$residual_std_error,
    statistic = x$f_statistic,
    p.value = x$f_p_value,
    df = if (!is.null(x$f_statistic)) x$df_model,
    null.deviance = x[["null_deviance"]],
    df.null = if (!is.null(x[["null_deviance"]])) x$rows - sum(lengths(x$name_parts) == 0),
    n = if (is_cox(x)) x$rows,
    nevent = x[["events"]],
    statistic.log = if (is_cox(x)) x$null_test$statistic,
    p.value.log = if (is_cox(x)) x$null_test$p_value,
    concordance = x[["concordance"]],
    std.error.concordance = x[["concordance_std_error"]],
    logLik = as.numeric(stats::logLik(x)),
    AIC = stats::AIC(x),
    BIC = stats::BIC(x),
    deviance = x[["deviance"]],
    df.residual = if (!is_cox(x)) x$df.residual,
    nobs = x$rows
  )
  as_tidy(as.data.frame(without_nulls(figures)))
}

#' @rdname fedlsq_broom
#' @exportS3Method generics::tidy
tidy.fedlsq_survival <- function(x, ...) {
  table <- as.data.frame(x)
  tidied <- data.frame(
    time = table$time,
    n.risk = table$at_risk,
    n.event = table$events,
    n.censor = table$censored,
    estimate = table$survival,
    # As for survfit(), this is the error of the estimate's logarithm.
    std.error = table$std_error / table$survival,
    conf.high = table$high,
    conf.low = table$low
  )
  if (length(x$curves) > 1) {
    tidied$strata <- table$group
  }
  as_tidy(tidied)
}

# nolint end

as_tidy <- function(table) {
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}
