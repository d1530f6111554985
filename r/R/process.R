# Running the command once: with no shell, with its log as R's conditions, and stopped by an interrupt.

# An interrupted command gets this long to cancel its job. It gives up by itself after five seconds.
seconds_to_cancel <- 10

# Runs `fedlsq COMMAND FLAGS -- ARGUMENTS`. Returns its `output`, its `warnings`, which the caller has to
# raise, and the records that say how its results are `shown`. `variables` are added to its environment.
run_command <- function(command, arguments = NULL, flags = NULL, variables = NULL) {
  output_file <- file.path(local_folder(), "output")
  process <- processx::process$new(
    find_command(),
    as_bytes(c("--for-program", command, flags, "--", arguments)),
    stdout = output_file,
    stderr = "|",
    env = command_environment(variables),
    encoding = "UTF-8",
    windows_hide_window = TRUE
  )
  on.exit(cancel(process), add = TRUE, after = FALSE)
  records <- follow(process)
  process$wait()

  of_kind <- function(kind) Filter(function(record) record$kind == kind, records)
  for (record in of_kind("error")) {
    stop_as_recorded(record)
  }
  # A fit that did not converge, or a check that found refusals, has a result and an exit code other than 0.
  status <- process$get_exit_status()
  if (status != 0 && length(of_kind("result")) == 0) {
    cause <- paste("the fedlsq command ended unexpectedly, with status", status)
    last_lines <- utils::tail(field_of(of_kind("text"), "message", ""), 20)
    stop_fedlsq("fedlsq_command_error", paste(c(cause, last_lines), collapse = "\n"))
  }
  list(
    output = readLines(output_file, encoding = "UTF-8"),
    warnings = field_of(of_kind("warning"), "message", ""),
    shown = of_kind("result")
  )
}

# Reads the command's log until it ends or the time is up. Notices are passed on as they come.
follow <- function(process, seconds = Inf) {
  deadline <- Sys.time() + seconds
  records <- list()
  while (process$is_incomplete_error() && Sys.time() < deadline) {
    process$poll_io(200)
    for (line in process$read_error_lines()) {
      record <- read_record(line)
      records[[length(records) + 1]] <- record
      if (record$kind == "notice") {
        notify(record$message)
      }
    }
  }
  records
}

# A line that is no record, such as a library's own complaint, gets the kind "text".
read_record <- function(line) {
  record <- tryCatch(read_json(line), error = function(error) NULL)
  if (is.list(record) && is_string(record[["kind"]])) record else list(kind = "text", message = line)
}

# Stops a command that R has left early. It gets a Ctrl-C, on which it cancels its job at the server.
cancel <- function(process) {
  if (!process$is_alive()) {
    return()
  }
  on.exit(process$kill())
  process$interrupt()
  process$wait(1000 * seconds_to_cancel)
  # It has said by now whether the job was cancelled.
  follow(process, seconds = 1)
}

# The command reads its arguments as UTF-8. Unmarked, they are not translated into the session's encoding.
as_bytes <- function(words) {
  if (.Platform$OS.type == "windows") {
    return(words)
  }
  is_marked <- Encoding(words) != "unknown"
  words[is_marked] <- enc2utf8(words[is_marked])
  Encoding(words) <- "unknown"
  words
}
