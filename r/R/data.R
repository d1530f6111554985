# Where a job's rows are: in a study, in files, or in data frames.

# The options that say how a file is read, and so must be repeated by any further job on the same files.
reading_options <- function(options) {
  reading <- c(
    "columns", "delimiter", "decimal", "encoding", "sheet", "header_row", "missing", "not_missing", "text",
    "rename", "codes", "date_order", "query"
  )
  options[gsub("[.-]", "_", names(options)) %in% reading]
}

# Returns a list with one of the fields `study`, `files` and `frames`.
as_data <- function(data) {
  if (missing(data) || is.function(data)) {
    data <- NULL
  }
  if (inherits(data, "fedlsq_study")) {
    return(list(study = data))
  }
  if (is.data.frame(data)) {
    return(list(frames = list(data = data)))
  }
  are_all <- function(is_of_kind) length(data) > 0 && all(vapply(data, is_of_kind, NA))
  if (are_all(is.data.frame)) {
    return(list(frames = stats::setNames(data, site_names(data))))
  }
  if (are_all(is_string)) {
    return(list(files = path.expand(unlist(data, use.names = FALSE))))
  }
  stop_input("`data` must be a study from connect(), the paths of files, or a list of data frames")
}

# The command names a site after its file, so each name must be fit for one.
site_names <- function(frames) {
  names <- names(frames) %||% rep("", length(frames))
  is_unnamed <- is.na(names) | !nzchar(names)
  names[is_unnamed] <- paste0("site", which(is_unnamed))
  for (name in names[grepl("[/\\\\[:cntrl:]]", names)]) {
    stop_input("the site ", encodeString(name, quote = "\""), " needs a name with no slash or line break")
  }
  for (name in names[duplicated(tolower(names))]) {
    stop_input("two sites are named ", encodeString(name, quote = "\""))
  }
  names
}

# The command's `arguments`, `flags` and environment `variables` that lead it to the data. Data frames are
# written into `folder`.
locate <- function(data, folder) {
  if (!is.null(data$study)) {
    # A proxy's URL may hold a password, which other users could read in the list of processes.
    options <- unclass(data$study)
    flags <- as_flags(options[names(options) != "proxy"])
    return(list(flags = flags, variables = c(FEDLSQ_PROXY = options[["proxy"]])))
  }
  list(arguments = data$files %||% write_frames(data$frames, folder))
}
