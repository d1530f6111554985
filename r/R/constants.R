# Writing R's values into code, so that they mean at the sites what they mean in R.

# A longer vector cannot be a constant of a formula.
longest_constant <- 100
comparisons <- c("==", "!=", "<", "<=", ">", ">=")

is_constant <- function(value) {
  (is.atomic(value) || inherits(value, "POSIXlt")) && length(value) %in% seq_len(longest_constant)
}

# Replaces each value in the code by plain numbers or text.
with_plain_constants <- function(code) {
  if (is.call(code)) {
    return(map_arguments(code, with_plain_constants))
  }
  if (inherits(code, "difftime")) {
    stop_input("a difftime would lose its units at the sites: write as.numeric(..., units = \"days\")")
  }
  if (inherits(code, "POSIXt")) {
    return(format(code, "%Y-%m-%d %H:%M:%S"))
  }
  if (inherits(code, c("factor", "Date"))) {
    return(as.character(code))
  }
  if (inherits(code, "integer64")) {
    return(as.double(code))
  }
  if (is.atomic(code)) as.vector(code) else code
}

# deparse() writes the square of the number -2 as -2^2, and that of the vector 1:3 as 1:3^2.
with_brackets <- function(code) {
  if (!is.call(code)) {
    return(code)
  }
  code <- map_arguments(code, with_brackets)
  if (is_call_to(code, "^") && is.numeric(code[[2]]) && grepl("^-|:", deparse(code[[2]])[1])) {
    code[[2]] <- call("(", code[[2]])
  }
  code
}

# The sites get a data frame's times in UTC, where R reads a time in quotes in the session's own zone.
with_utc_times <- function(code, times) {
  if (!is.call(code) || !any(all.vars(code) %in% times)) {
    return(code)
  }
  is_time <- vapply(as.list(code)[-1], function(part) is.name(part) && as.character(part) %in% times, NA)
  if (any(is_time) && is_call_to(code, c(comparisons, "difftime"))) {
    at <- setdiff(seq_along(code)[-1], which(names(code) %in% c("units", "tz")))[1:2]
    code[at] <- lapply(code[at], utc_constant)
    return(code)
  }
  if (any(is_time) && !is_call_to(code, c("is.na", "as.Date"))) {
    warn(
      "`", code_text(with_plain_constants(code)), "` takes times in UTC and counts them in days, where R ",
      "has time zones and seconds: compute it as a column of the data frames"
    )
  }
  map_arguments(code, with_utc_times, times)
}

utc_constant <- function(value) {
  if (inherits(value, "Date")) {
    stop_input("a column of times is set against a Date: put as.Date() around the column, or give a POSIXct")
  }
  # The formula of a model, which update() sends again, has times that name their zone already.
  if (is_string(value) && !grepl(":[0-9.]+(Z|[+-][0-9:]+)$", value)) {
    value <- tryCatch(as.POSIXct(value), error = function(error) value)
  }
  if (inherits(value, "POSIXt")) utc_text(value) else value
}

utc_text <- function(times) {
  format(as.POSIXct(times), "%Y-%m-%d %H:%M:%S+00:00", tz = "UTC")
}

# A formula or a subset that is given as text is sent as it stands.
warn_of_times_in_text <- function(text, scope) {
  times <- intersect(all.vars(parsed(text)), scope$times)
  if (length(times) > 0) {
    warn("`", text, "` is text, so it takes ", toString(times), " in UTC: for R's zones, drop its quotes")
  }
}
