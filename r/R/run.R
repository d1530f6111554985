#' Run an analysis plan
#'
#' Runs a file of commands in order, and writes each result and `report.html` into a folder. It goes on past
#' a job that is refused or fails, and then warns. Run again, it keeps what has been answered.
#'
#' @param plan The path of the plan, a text file with a command on each line, such as
#'   `fit "died ~ arm" --family binomial`.
#' @inheritParams fit
#' @param out The folder for the results and the report.
#' @param ... Further [options][fedlsq-package]. `check = TRUE` only finds out what would be refused.
#' @return A list with the path of the `report`, and `jobs`, in the plan's order. Each job has its `command`,
#'   `state`, `message` and `result`, which is what [fit()] or the like would return, or `NULL`.
#'   `as.data.frame()` gives the first three as a table.
#' @examples
#' \dontrun{
#' answers <- run("trial.plan", study, out = "trial")
#' summary(answers$jobs[[2]]$result)
#' browseURL(answers$report)
#' }
#' @export
run <- function(plan, data, out, ...) {
  if (!is_string(plan) || missing(out) || !is_string(out)) {
    stop_input("`plan` must be the path of a plan, and `out` that of a folder for its results")
  }
  options <- list(out = path.expand(out), ...)
  answer <- run_job("run", as_data(data), options, path.expand(plan))
  # There is a record for each job, and then one for the whole run.
  jobs <- read_json(answer$output)$jobs
  for (at in seq_along(jobs)) {
    job <- jobs[[at]]
    shown <- answer$shown[[at]]
    if (!is.null(job$result)) {
      jobs[[at]]$result <- as_result(shown$json, shown)
    }
    doubts <- c(if (job$state != "done") paste0(job$state, ": ", job$message), unlist(shown$warnings))
    raise_warnings(sprintf("%s: %s", job$command, doubts))
  }
  whole <- answer$shown[[length(jobs) + 1]]
  raise_warnings(whole$warnings)
  report <- if (!isTRUE(options[["check"]])) normalizePath(file.path(out, "report.html"), mustWork = FALSE)
  fields <- list(jobs = jobs, report = report, summary = whole$summary)
  structure(fields, class = c("fedlsq_run", "fedlsq_result"))
}

#' @export
as.data.frame.fedlsq_run <- function(x, ...) {
  data.frame(
    command = field_of(x$jobs, "command", ""),
    state = field_of(x$jobs, "state", ""),
    message = field_of(x$jobs, "message", "")
  )
}
