#' Predict from a model
#'
#' Predicts for rows of your own. The sites are not asked.
#'
#' A Cox model's terms are not centred, as with `reference = "zero"` for `coxph()`. A model with random
#' effects predicts for the population, as with `re.form = NA` for `lmer()`.
#'
#' @param object A model from [fit()].
#' @param newdata A data frame, or the path of a file.
#' @param type `"link"`, the default, for the linear predictor, or `"response"` for means, such as
#'   probabilities. For a Cox model these are also called `"lp"` and `"risk"`. For an ordinal or a multinomial
#'   model, `"probs"` gives each level's probability, and the default is `"class"`, the likeliest level.
#' @param se.fit Whether to give the standard errors too.
#' @param interval `"confidence"`, or for a linear model `"prediction"`, adds the ends of an interval.
#' @param level The interval's level.
#' @param at For a Cox model that was fitted with `every`, a time. The prediction is then the probability of
#'   the event by that time, and `type` is left out.
#' @param ... Further [options][fedlsq-package] of `fedlsq predict`, such as `site`, which a model with site
#'   effects needs.
#' @return A vector, or with an interval a matrix with the columns `fit`, `lwr` and `upr`. With `se.fit`, a
#'   list of that `fit` and of `se.fit`. A response with levels has columns for each. A row that lacks a
#'   predictor gets `NA`.
#' @examples
#' \dontrun{
#' predict(model, data.frame(age = c(50, 70), sex = "F"), type = "response", interval = "confidence")
#' }
#' @export
predict.fedlsq_model <- function(object, newdata, type = NULL,
                                 se.fit = FALSE, # nolint: object_name_linter.
                                 interval = c("none", "confidence", "prediction"), level = 0.95, at = NULL,
                                 ...) {
  check_newdata(newdata)
  interval <- match.arg(interval)
  type <- prediction_type(object, type, at, se.fit, interval)
  scale <- if (type %in% c("link", "lp")) "link" else "response"
  options <- list(scale = scale, interval = if (interval != "none") interval, level = level, at = at, ...)
  fit <- in_shape(predicted_columns(object, newdata, options), object, type)
  if (se.fit) list(fit = fit, se.fit = prediction_errors(object, newdata, scale, list(...))) else fit
}

prediction_type <- function(model, type, at, wants_errors, interval) {
  if (wants_errors && (has_levels(model) || !is.null(at))) {
    stop_input("this prediction has no `se.fit`: ask for an `interval`")
  }
  if (!is.null(at)) {
    if (!is.null(type)) {
      stop_input("`at` gives the probability of the event, and takes no `type`")
    }
    return("response")
  }
  # The first is the default.
  types <- c("link", "response", if (is_cox(model)) c("lp", "risk"))
  if (has_levels(model)) {
    types <- c(if (interval == "none") "class", "probs", types)
  }
  match.arg(type, types)
}

# Gives the command's columns the shape and the names that R's own methods do.
in_shape <- function(columns, model, type) {
  if (identical(colnames(columns), c("prediction", "low", "high"))) {
    colnames(columns) <- c("fit", "lwr", "upr")
  } else if (ncol(columns) == 1) {
    return(stats::setNames(columns[, 1], rownames(columns)))
  } else if (type == "class") {
    return(factor(model$levels[max.col(columns, "first")], model$levels))
  } else if (type != "link" && ncol(columns) == length(model$levels)) {
    colnames(columns) <- model$levels
  }
  columns
}

check_newdata <- function(newdata) {
  if (missing(newdata) || !(is.data.frame(newdata) || is_string(newdata))) {
    stop_input("`newdata` must be a data frame or the path of a file: the model's own rows stay at the sites")
  }
}

# Runs `fedlsq predict`, and returns its CSV as a matrix.
predicted_columns <- function(model, newdata, options) {
  folder <- local_folder()
  data <- as_data(if (is.data.frame(newdata)) list(newdata = newdata) else newdata)
  table <- locate(only_mentioned(data, c(unlist(model$design), "Site", as_flags(options))), folder)$arguments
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
  if (is_cox(model)) "log" else model[["link"]] %||% "identity"
}
