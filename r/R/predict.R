#' Predict from a model
#'
#' Predicts for rows of your own. The sites are not asked.
#'
#' A Cox model's terms are not centred, as with `reference = "zero"` for `coxph()`. A model with random
#' effects predicts for the population, as with `re.form = NA` for `lmer()`.
#'
#' @param object A model from [fit()].
#' @param newdata A data frame, or the path of a file.
#' @param type `"link"` for the linear predictor, or `"response"` for means, such as probabilities. For a
#'   Cox model these are also called `"lp"` and `"risk"`.
#' @param se.fit Whether to give the standard errors too.
#' @param interval `"confidence"`, or for a linear model `"prediction"`, adds the ends of an interval.
#' @param level The interval's level.
#' @param at For a Cox model that was fitted with `every`, a time. The prediction is then the probability of
#'   the event by that time, and `type` is left out.
#' @param ... Further [options][fedlsq-package] of `fedlsq predict`, such as `site`, which a model with site
#'   effects needs.
#' @return A vector, or with an interval a matrix with the columns `fit`, `lwr` and `upr`. With `se.fit`, a
#'   list of that `fit` and of `se.fit`. A row that lacks a predictor gets `NA`.
#' @examples
#' \dontrun{
#' predict(model, data.frame(age = c(50, 70), sex = "F"), type = "response", interval = "confidence")
#' }
#' @export
predict.fedlsq_model <- function(object, newdata, type = c("link", "response", "lp", "risk"),
                                 se.fit = FALSE, # nolint: object_name_linter.
                                 interval = c("none", "confidence", "prediction"), level = 0.95, at = NULL,
                                 ...) {
  check_newdata(newdata)
  if (!is.null(at) && (se.fit || !missing(type))) {
    stop_input("`at` gives the probability of the event, and takes no `type` or `se.fit`: use `interval`")
  }
  scale <- if (is.null(at) && match.arg(type) %in% c("link", "lp")) "link" else "response"
  interval <- match.arg(interval)
  options <- list(scale = scale, interval = if (interval != "none") interval, level = level, at = at, ...)
  fit <- predicted_columns(object, newdata, options)
  if (interval != "none") {
    colnames(fit) <- c("fit", "lwr", "upr")
  } else if (ncol(fit) == 1) {
    fit <- stats::setNames(fit[, 1], rownames(fit))
  }
  if (se.fit) list(fit = fit, se.fit = prediction_errors(object, newdata, scale, list(...))) else fit
}

check_newdata <- function(newdata) {
  if (missing(newdata) || !(is.data.frame(newdata) || is_string(newdata))) {
    stop_input("`newdata` must be a data frame or the path of a file: the model's own rows stay at the sites")
  }
}

# Runs `fedlsq predict`, and returns its CSV as a matrix.
predicted_columns <- function(model, newdata, options) {
  folder <- local_folder()
  table <- if (is.data.frame(newdata)) write_frames(list(newdata = newdata), folder) else path.expand(newdata)
  answer <- run_command("predict", c(write_model(model, folder), table), as_flags(options))
  raise_warnings(answer$warnings)
  columns <- utils::read.csv(text = answer$output, check.names = FALSE, colClasses = "numeric")
  row_names <- if (is.data.frame(newdata)) rownames(newdata)
  matrix(unlist(columns), nrow(columns), ncol(columns), dimnames = list(row_names, names(columns)))
}

# The model's own columns for new rows, as `x`, and their `offset`.
design_of <- function(model, newdata, options = list()) {
  columns <- predicted_columns(model, newdata, c(options, design_matrix = TRUE))
  list(x = columns[, -ncol(columns), drop = FALSE], offset = columns[, ncol(columns)])
}

prediction_errors <- function(model, newdata, scale, options) {
  design <- design_of(model, newdata, options)
  is_estimated <- !is.na(model$coefficients)
  x <- design$x[, is_estimated, drop = FALSE]
  errors <- sqrt(rowSums((x %*% model$covariance[is_estimated, is_estimated]) * x))
  if (scale == "link") {
    return(errors)
  }
  linear_predictor <- drop(x %*% model$coefficients[is_estimated]) + design$offset
  errors * abs(stats::make.link(link_of(model))$mu.eta(linear_predictor))
}

link_of <- function(model) {
  if (is.null(model[["events"]])) model[["link"]] %||% "identity" else "log"
}
