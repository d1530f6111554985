#' List, fetch or cancel your jobs in a study
#'
#' A job goes on at the server if R is closed or loses its connection. This finds it again.
#'
#' @param study A study, from [connect()].
#' @param id The number of one job.
#' @param cancel Whether to cancel that job.
#' @return Without `id`, a data frame of your jobs, oldest first, with the columns `id`, `state`,
#'   `submitted`, `kind`, `formula` and `message`. With `id`, the job's result, or the error with which it
#'   ended. A job that has not ended, or that you cancel, gives its row of the data frame.
#' @examples
#' \dontrun{
#' jobs(study)
#' model <- jobs(study, 3)
#' jobs(study, 4, cancel = TRUE)
#' }
#' @export
jobs <- function(study, id = NULL, cancel = FALSE) {
  if (!inherits(study, "fedlsq_study")) {
    stop_input("`study` must be a study from connect()")
  }
  if (!is.null(id) && (!is.numeric(id) || length(id) != 1)) {
    stop_input("`id` must be the number of one job")
  }
  answer <- run_job("jobs", as_data(study), list(cancel = cancel), if (!is.null(id)) as_words("id", id))
  if (length(answer$shown) > 0) {
    raise_warnings(answer$warnings)
    return(as_result(answer$output, answer$shown[[1]]))
  }
  fields <- read_json(answer$output)
  listed <- if (is.null(id)) fields$jobs else list(fields)
  data.frame(
    id = field_of(listed, "id", NA_integer_),
    state = field_of(listed, "state", ""),
    submitted = .POSIXct(field_of(listed, "submitted")),
    kind = field_of(listed, "kind", ""),
    formula = field_of(listed, "formula", NA_character_),
    message = field_of(listed, "message", "")
  )
}
