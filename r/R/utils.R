# Small helpers that several files share.

`%||%` <- function(value, otherwise) {
  if (is.null(value)) otherwise else value
}

is_string <- function(value) {
  is.character(value) && length(value) == 1 && !is.na(value)
}

is_call_to <- function(code, functions) {
  is.call(code) && is.name(code[[1]]) && as.character(code[[1]]) %in% functions
}

# A call with `change` applied to each of its arguments.
map_arguments <- function(code, change, ...) {
  as.call(c(list(code[[1]]), lapply(as.list(code)[-1], change, ...)))
}

without_nulls <- function(values) {
  Filter(Negate(is.null), values)
}

# One field of each of several lists, as a vector like `missing`, which stands in where there is none.
field_of <- function(lists, name, missing = NA_real_) {
  vapply(lists, function(each) each[[name]] %||% missing, missing, USE.NAMES = FALSE)
}

# A list of single numbers as a vector, with NA for each NULL.
as_numbers <- function(values) {
  vapply(values, `%||%`, 0, NA, USE.NAMES = FALSE)
}

# A list of intervals, any of which may be NULL, as the columns `low` and `high`.
interval_columns <- function(intervals) {
  list(low = as_numbers(lapply(intervals, `[`, 1)), high = as_numbers(lapply(intervals, `[`, 2)))
}

# Reads JSON, with each array of single values as a vector. jsonlite's own simplifying would take a level
# named "NA" for a missing value.
read_json <- function(text) {
  simplified(jsonlite::parse_json(text))
}

simplified <- function(value) {
  if (!is.list(value) || length(value) == 0) {
    return(value)
  }
  if (is.null(names(value)) && !any(vapply(value, is.list, NA))) {
    value[lengths(value) == 0] <- NA
    return(unlist(value))
  }
  lapply(value, simplified)
}

# Makes a private folder, which is deleted when the calling function ends.
local_folder <- function(caller = parent.frame()) {
  folder <- tempfile("fedlsq", tempdir(check = TRUE))
  dir.create(folder, mode = "0700")
  do.call(on.exit, list(call("unlink", folder, recursive = TRUE), add = TRUE), envir = caller)
  folder
}
