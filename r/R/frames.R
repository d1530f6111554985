# Writing data frames as typed tables, whose format shards/tables/typed.py of the fedlsq repository defines.

# Writes a file for each site, and returns their paths.
write_frames <- function(frames, folder) {
  paths <- as_bytes(file.path(folder, paste0(names(frames), ".table")))
  text_levels <- pooled_text_levels(frames)
  for (at in seq_along(frames)) {
    write_frame(frames[[at]], names(frames)[at], text_levels, paths[at])
  }
  paths
}

# Drops the columns of text and dates that a job cannot read, since `texts` names neither them nor a dot.
# Writing a million identifiers as levels would take far longer than the fit.
only_mentioned <- function(data, texts) {
  text <- tolower(paste(texts, collapse = " "))
  if (is.null(data$frames) || grepl("(^|[^[:alnum:]._])[.]($|[^[:alnum:]._])", text)) {
    return(data)
  }
  data$frames <- lapply(data$frames, function(frame) {
    # A small frame stays whole, so that an error can suggest the column that a misspelt name means.
    is_cheap <- nrow(frame) < 10000 | vapply(frame, is.numeric, NA)
    is_mentioned <- vapply(tolower(trimws(names(frame))), grepl, NA, text, fixed = TRUE)
    as.data.frame(frame)[is_cheap | is_mentioned]
  })
  data
}

# The levels that glm() would give each character column, if the frames were one.
pooled_text_levels <- function(frames) {
  values <- list()
  for (frame in frames) {
    for (at in which(vapply(frame, is.character, NA) & nzchar(names(frame)))) {
      values[[names(frame)[at]]] <- unique(c(values[[names(frame)[at]]], frame[[at]]))
    }
  }
  lapply(values, sort)
}

write_frame <- function(frame, label, text_levels, path) {
  columns <- Map(function(name, values) plain_column(values, text_levels[[name]]), names(frame), frame)
  header <- list(
    format_version = 1,
    label = label,
    rows = nrow(frame),
    columns = unname(Map(column_header, names(frame), columns))
  )
  connection <- file(path, "wb")
  on.exit(close(connection))
  lines <- c("fedlsq typed table", enc2utf8(jsonlite::toJSON(header, auto_unbox = TRUE)))
  writeLines(lines, connection, useBytes = TRUE)
  for (values in without_nulls(columns)) {
    if (is.factor(values)) {
      values <- as.integer(values) - 1L
      values[is.na(values)] <- -1L
    }
    writeBin(values, connection, endian = "little")
  }
}

column_header <- function(name, values) {
  if (is.factor(values)) {
    # addNA() makes a level of the missing values, which R names NA too.
    levels <- levels(values)
    levels[is.na(levels)] <- "NA"
    return(list(name = name, type = "category", levels = I(levels)))
  }
  list(name = name, type = if (is.null(values)) "other" else "number")
}

# A column as doubles or as a factor. It is NULL if it is neither, as a list or a matrix is.
plain_column <- function(values, text_levels) {
  if (inherits(values, "POSIXt")) {
    return(factor(format(as.POSIXct(values), "%Y-%m-%d %H:%M:%S", tz = "UTC")))
  }
  if (inherits(values, "Date")) {
    return(factor(format(values, "%Y-%m-%d")))
  }
  if (NCOL(values) != 1) {
    return(NULL)
  }
  if (is.factor(values)) {
    return(values)
  }
  switch(
    typeof(values),
    character = factor(as.vector(unclass(values)), text_levels),
    logical = factor(as.vector(values), c(FALSE, TRUE)),
    integer = ,
    double = plain_numbers(values)
  )
}

plain_numbers <- function(values) {
  numbers <- as.double(values)
  # R's NA is a signalling NaN, on which numpy's arithmetic would warn.
  numbers[is.na(numbers)] <- NaN
  numbers
}

# R gives an ordered factor polynomial contrasts, and lets a factor or the session choose others.
warn_of_contrasts <- function(model, frames) {
  usual <- getOption("contrasts", c("contr.treatment", "contr.poly"))
  for (name in names(without_nulls(model$predictors))) {
    factors <- Filter(is.factor, lapply(frames, `[[`, name))
    contrasts <- lapply(factors, function(values) {
      attr(values, "contrasts") %||% if (is.ordered(values)) usual[[2]]
    })
    if (!all(vapply(without_nulls(contrasts), identical, NA, "contr.treatment"))) {
      warn("each level of `", name, "` is compared with the first, where glm() would use other contrasts")
    }
  }
  if (usual[[1]] != "contr.treatment" && has_categories(model)) {
    warn("each level is compared with the first, where glm() would use ", usual[[1]])
  }
}

# A condition is a category too, though the command may hold it as a column of 0 and 1.
has_categories <- function(model) {
  suffixes <- unlist(lapply(model$name_parts, function(parts) lapply(parts, `[`, 2)))
  "TRUE" %in% suffixes || any(lengths(lapply(model$design$factors, `[[`, "levels")) > 0)
}
