#' Measure how well a model predicts
#'
#' Each site applies the model to its own rows, and sends only sums. The sites may be those that the model was
#' fitted on, or others.
#'
#' @param model A model from [fit()].
#' @inheritParams fit
#' @param subset A condition on the rows. The default is the model's own subset, and `TRUE` takes all rows.
#' @param ... Further [options][fedlsq-package]. For `plot()`, arguments for [plot.default()].
#' @return A list with the fields of `fedlsq validate --json`. For a binary response those include `auc`,
#'   `brier`, `calibration_intercept`, `calibration_slope` and `calibration`; for a Cox model `concordance`;
#'   and for a linear model `rmse` and `r_squared`. `as.data.frame()` gives the groups of `calibration`, and
#'   `plot()` draws them.
#' @examples
#' \dontrun{
#' validate(model, study, subset = year == 2024)$auc
#' }
#' @export
validate <- function(model, data, subset = NULL, split_by = NULL, ...) {
  captured <- list(subset = substitute(subset), split_by = substitute(split_by))
  ask_about_model("validate", model, as_data(data), captured, list(...), parent.frame())
}

ask_about_model <- function(command, model, data, captured, others, caller) {
  folder <- local_folder()
  path <- write_model(model, folder)
  options <- job_options(captured, others, new_scope(data, others, list(caller)))
  ask(command, only_mentioned(data, c(unlist(model$design), as_flags(options))), options, path)
}

#' @export
as.data.frame.fedlsq_validation <- function(x, ...) {
  groups <- x[["calibration"]]
  figures <- c("rows", "events", "predicted", "observed")
  data.frame(
    lapply(stats::setNames(nm = figures), field_of, lists = groups),
    interval_columns(lapply(groups, `[[`, "interval"))
  )
}

#' @rdname validate
#' @param x The result of `validate()`, for a binary response.
#' @export
plot.fedlsq_validation <- function(x, ...) {
  groups <- as.data.frame(x)
  if (nrow(groups) == 0) {
    stop_input("there is no calibration to plot: that needs a binary response, with both its values")
  }
  limits <- range(0, groups[c("predicted", "observed", "high")], na.rm = TRUE)
  usual <- list(
    x = groups$predicted, y = groups$observed, pch = 16, xlim = limits, ylim = limits, las = 1,
    xlab = "Predicted risk", ylab = "Observed risk, with 95% interval"
  )
  plot_with(usual, list(...))
  graphics::abline(0, 1, lty = 3)
  graphics::segments(groups$predicted, groups$low, groups$predicted, groups$high)
  invisible(groups)
}
