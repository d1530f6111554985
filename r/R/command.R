# Finding the fedlsq command, and checking its version.

# The version of each command that has been found good in this session, by its path.
checked_commands <- new.env(parent = emptyenv())

#' The version of the command
#'
#' Finds the `fedlsq` command, and checks that it is at least as new as this package. If it is not, the error
#' says what to type.
#'
#' The command is the first of these that is set: the option `fedlsq.command`, the environment variable
#' `FEDLSQ_COMMAND`, and `fedlsq` on the `PATH`.
#'
#' @return The command's version, as a [package_version()].
#' @examplesIf nzchar(Sys.which("fedlsq"))
#' command_version()
#' @export
command_version <- function() {
  checked_commands[[find_command()]]
}

find_command <- function() {
  wanted <- getOption("fedlsq.command", Sys.getenv("FEDLSQ_COMMAND"))
  if (!is_string(wanted)) {
    stop_command("the option fedlsq.command must be the path of the command")
  }
  if (!nzchar(wanted)) {
    wanted <- "fedlsq"
  }
  path <- unname(Sys.which(path.expand(wanted)))
  if (!nzchar(path)) {
    stop_command(paste("the command", dQuote(wanted, FALSE), "was not found"))
  }
  path <- normalizePath(path)
  if (is.null(checked_commands[[path]])) {
    checked_commands[[path]] <- checked_version(path)
  }
  path
}

checked_version <- function(path) {
  answer <- tryCatch(
    processx::run(
      path, "--version",
      error_on_status = FALSE, timeout = 120, env = command_environment(), windows_hide_window = TRUE
    ),
    error = function(error) list(stdout = "", stderr = "")
  )
  found <- regmatches(answer$stdout, regexec("^fedlsq ([0-9]+([.][0-9]+)+)", answer$stdout))[[1]]
  if (length(found) == 0) {
    stop_command(trimws(paste0(path, " is not a working fedlsq command\n", answer$stderr)))
  }
  version <- package_version(found[2])
  needed <- utils::packageVersion("fedlsq")
  if (version < needed) {
    stop_command(sprintf("%s is fedlsq %s, but this package needs %s or later", path, version, needed))
  }
  version
}

# The environment variables with which the command runs, including the `further` ones.
command_environment <- function(further = NULL) {
  variables <- unclass(Sys.getenv())
  variables[c("PYTHONUTF8", names(further))] <- c("1", further)
  # R puts the system's folder of libraries first. A Python that was installed elsewhere, as by pyenv, would
  # then load the system's libpython in place of its own. The loader looks there in the end anyway.
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  folders <- grep("^(/usr)?/lib(64|/[^/]+-linux-[^/]+)?/?$", folders, value = TRUE, invert = TRUE)
  variables["LD_LIBRARY_PATH"] <- paste(folders, collapse = ":")
  variables
}

stop_command <- function(cause) {
  remedy <- c(
    "To install it, type this in a shell, in your clone of fedlsq:",
    "  uv tool install --force .      # or: pipx install --force .",
    "If you have it elsewhere, type this in R:",
    "  options(fedlsq.command = \"/path/to/.venv/bin/fedlsq\")"
  )
  stop_fedlsq("fedlsq_command_error", paste(c(cause, remedy), collapse = "\n"))
}
