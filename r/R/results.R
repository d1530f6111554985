# Asking for a job, and making an R object of its answer.

# Runs a job's command on the data, and returns what `run_command` does.
run_job <- function(command, data, options, arguments = NULL) {
  flags <- as_flags(options)
  folder <- local_folder()
  place <- locate(data, folder)
  run_command(command, c(arguments, place$arguments), c("--json", place$flags, flags), place$variables)
}

# Runs a job that has one result, raises its warnings, and returns the result.
ask <- function(command, data, options, arguments = NULL, ...) {
  answer <- run_job(command, data, options, arguments)
  result <- as_result(answer$output, answer$shown[[1]], ...)
  raise_warnings(c(answer$warnings, result[["warnings"]]))
  result
}

raise_warnings <- function(warnings) {
  for (warning in unique(unlist(warnings))) {
    warn(warning)
  }
}

# Prepares the options of a job. `captured` has the arguments that name columns, unevaluated.
job_options <- function(captured, others, scope) {
  others <- without_na_action(others)
  is_formula <- vapply(others, inherits, NA, "formula")
  others[is_formula] <- lapply(others[is_formula], formula_with_values, scope)
  c(Map(captured_text, captured, names(captured), list(scope)), others)
}

# Runs a job whose argument is a formula, which may also be given as text.
ask_formula <- function(command, formula, data, captured, others, caller) {
  if (!inherits(formula, "formula") && !is_string(formula)) {
    stop_input("`formula` must be a formula, such as y ~ age + sex")
  }
  scope <- new_scope(data, others, list(caller, environment(formula)))
  if (is.character(formula)) {
    warn_of_times_in_text(formula, scope)
  }
  text <- if (is.character(formula)) formula else code_text(formula_with_values(formula, scope))
  options <- job_options(captured, others, scope)
  data <- only_mentioned(data, c(text, as_flags(options)))
  list(result = ask(command, data, options, text, typed = formula), options = options)
}

# The class of each kind of result, by a field that only it has. The first that applies counts.
result_classes <- c(
  refusals = "fedlsq_check",
  curves = "fedlsq_survival",
  means = "fedlsq_margins",
  on_training_data = "fedlsq_validation",
  columns = "fedlsq_description"
)

# Makes an R object of a result's JSON, and of the record that says how it is `shown`.
as_result <- function(json, shown, typed = NULL) {
  fields <- read_json(json)
  if (!is.null(shown[["name_parts"]])) {
    return(new_model(fields, json, shown, typed))
  }
  fields$summary <- shown$summary
  class <- utils::head(result_classes[names(result_classes) %in% names(fields)], 1)
  structure(fields, class = c(unname(class), "fedlsq_result"))
}

#' @export
print.fedlsq_result <- function(x, ...) {
  cat(x$summary, "\n", sep = "")
  invisible(x)
}

# Writes a model for the command to read, exactly as the command wrote it.
write_model <- function(model, folder) {
  if (!inherits(model, "fedlsq_model")) {
    stop_input("a model from fedlsq::fit() is needed, not an object of the class ", class(model)[1])
  }
  path <- tempfile("model", folder, ".json")
  writeLines(model$json, path, useBytes = TRUE)
  path
}
