#' Connect to a study
#'
#' Checks that a study's server can be reached and admits you. The result holds only the address and the
#' paths of the keys. Each job makes its own connection, so there is nothing to close.
#'
#' @param address The server's address, such as `"tcp://study.example.org:5555"` or
#'   `"wss://study.example.org/fedlsq"`.
#' @param key The file of your secret key, as an analyst.
#' @param server_key The file of the server's public key.
#' @param ... Further [options][fedlsq-package] for reaching the server, such as `proxy`, `ca_file` and
#'   `server_timeout`.
#' @details What is left out is taken from the environment variables `FEDLSQ_CONNECT`, `FEDLSQ_KEY`,
#'   `FEDLSQ_SERVER_KEY` and `FEDLSQ_PROXY`.
#' @return A study, to give as `data` to [describe()], [fit()] and the others.
#' @examples
#' \dontrun{
#' study <- connect("tcp://study.example.org:5555", key = "ana.key", server_key = "server.pub")
#' fit(died ~ age + sex, study, family = binomial)
#' }
#' @export
connect <- function(address = Sys.getenv("FEDLSQ_CONNECT"), key = NULL, server_key = NULL, ...) {
  if (!is_string(address) || !nzchar(address)) {
    stop_input("`address` must be the server's address, such as \"tcp://study.example.org:5555\"")
  }
  options <- without_nulls(list(connect = address, key = key, server_key = server_key, ...))
  # The files must still be found after a setwd().
  is_file <- grepl("(key|file)$", names(options)) & vapply(options, is_string, NA)
  options[is_file] <- lapply(options[is_file], normalizePath, mustWork = FALSE)
  study <- structure(options, class = "fedlsq_study")
  jobs(study)
  study
}

#' @export
print.fedlsq_study <- function(x, ...) {
  cat("A fedlsq study at ", x$connect, "\n", sep = "")
  invisible(x)
}
