#' Average a model's predictions over the sites' rows
#'
#' Gives the mean prediction with one column set to each of its values in turn, and all the other columns as
#' they are. For a logistic model and a treatment, their difference is the adjusted difference in risk.
#'
#' @inheritParams validate
#' @param ... Further [options][fedlsq-package], such as `value = c(50, 70)` for the values to set it to.
#' @param of The column to set, with or without quotes.
#' @return A list with the fields of `fedlsq margins --json`. `means` has the mean for each value. Where there
#'   are two values, it also has `difference` and `difference_std_error`. `as.data.frame()` gives a row for
#'   each value, with the mean, its standard error and its 95% interval.
#' @examples
#' \dontrun{
#' margins(model, study, of = arm)
#' }
#' @export
margins <- function(model, data, of, subset = NULL, split_by = NULL, ...) {
  if (missing(of)) {
    stop_input("`of` must name the column to set, as in of = arm")
  }
  captured <- list(of = substitute(of), subset = substitute(subset), split_by = substitute(split_by))
  ask_about_model("margins", model, as_data(data), captured, list(...), parent.frame())
}

#' @export
as.data.frame.fedlsq_margins <- function(x, ...) {
  data.frame(
    value = names(x$means),
    mean = as_numbers(x$means),
    std_error = as_numbers(x$std_errors),
    interval_columns(x$intervals)
  )
}
