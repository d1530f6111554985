# The values at which emmeans holds a model's covariates: the mean, or both values of an indicator.

# What a model keeps in order to find those values later. It holds no rows and no password.
origin_of <- function(model, data, options) {
  if (!is.null(data$frames)) {
    return(list(values = values_in_frames(model, data$frames, options)))
  }
  if (!is.null(data$study)) {
    data$study$proxy <- NULL
  } else if (all(file.exists(data$files))) {
    data$files <- normalizePath(data$files)
  } else {
    return(NULL)
  }
  list(data = data, options = c(reading_options(options), options[names(options) %in% c("sites", "subset")]))
}

# The columns in which the fitted rows all have a value, and some other rows lack one.
incomplete_columns <- function(model) {
  as.character(names(model$dropped_by_column))
}

# It is NULL unless R finds as many rows as were fitted.
values_in_frames <- function(model, frames, options) {
  covariates <- names(model$predictors)[lengths(model$predictors) == 0]
  condition <- parsed(options[["subset"]] %||% "TRUE")
  fitted_rows <- function(frame) {
    # The condition's times are text in UTC.
    columns <- frame[names(frame) %in% all.vars(condition)]
    columns <- lapply(columns, function(values) if (inherits(values, "POSIXt")) utc_text(values) else values)
    is_chosen <- eval(condition, columns, globalenv()) & rowSums(is.na(frame[incomplete_columns(model)])) == 0
    as.data.frame(frame)[which(is_chosen), covariates, drop = FALSE]
  }
  parts <- tryCatch(suppressWarnings(lapply(frames, fitted_rows)), error = function(error) list())
  if (sum(vapply(parts, nrow, 0)) != model$rows) {
    return(NULL)
  }
  lapply(stats::setNames(nm = covariates), function(name) {
    values <- do.call(c, unname(lapply(parts, `[[`, name)))
    if (is.logical(values)) {
      c(FALSE, TRUE)
    } else if (inherits(values, c("Date", "POSIXt", "difftime"))) {
      mean(values)
    } else if (is.numeric(values)) {
      if (setequal(values, 0:1)) c(0, 1) else mean(values)
    }
  })
}

covariate_values <- function(model, covariates) {
  if (length(covariates) == 0) {
    return(list())
  }
  advice <- sprintf("give emmeans the values to use, as in data = data.frame(%s = ...)", covariates[1])
  values <- model$origin[["values"]]
  if (!is.null(model$origin[["data"]])) {
    values <- tryCatch(
      described_values(model, covariates),
      fedlsq_error = function(error) stop_input(conditionMessage(error), "\nInstead, ", advice)
    )
  }
  unknown <- setdiff(covariates, names(without_nulls(values)))
  if (length(unknown) > 0) {
    stop_input(
      "the mean of ", toString(unknown), " over the fitted rows is not known: ",
      sub(covariates[1], unknown[1], advice, fixed = TRUE)
    )
  }
  values[covariates]
}

described_values <- function(model, covariates) {
  options <- model$origin$options
  conditions <- c(
    sprintf("(%s)", options[["subset"]]),
    vapply(incomplete_columns(model), function(name) sprintf("!is.na(%s)", code_text(as.name(name))), "")
  )
  options$subset <- if (length(conditions) > 0) paste(conditions, collapse = " & ")
  if (!is.null(model$origin$data$study)) {
    notify("asking the sites for the mean of ", toString(covariates))
  }
  description <- ask("describe", model$origin$data, c(options, list(column = covariates)))
  if (description$rows == model$rows) {
    lapply(description$columns, described_value)
  }
}

described_value <- function(column) {
  if (column$kind == "boolean") {
    return(c(FALSE, TRUE))
  }
  # Only a column of 0 and 1 has a count of its ones.
  if (is.null(column[["ones"]])) column[["mean"]] else c(0, 1)
}
