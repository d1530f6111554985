#' Measure how well a model predicts
#'
#' Each site applies the model to its own rows, and sends only sums. The sites may be those that the model was
#' fitted on, or others.
#'
#' @param model A model from [fit()].
#' @inheritParams fit
#' @param ... Further [options][fedlsq-package].
#' @return A list with the fields of `fedlsq validate --json`. For a binary response those include `auc`,
#'   `brier`, `calibration_intercept`, `calibration_slope` and `calibration`; for a Cox model `concordance`;
#'   and for a linear model `rmse` and `r_squared`.
#' @examples
#' \dontrun{
#' validate(model, study, subset = year == 2024)$auc
#' }
#' @export
validate <- function(model, data, subset = NULL, ...) {
  captured <- list(subset = substitute(subset))
  ask_about_model("validate", model, as_data(data), captured, list(...), parent.frame())
}

ask_about_model <- function(command, model, data, captured, others, caller) {
  folder <- local_folder()
  path <- write_model(model, folder)
  ask(command, data, job_options(captured, others, new_scope(data, others, list(caller))), path)
}
