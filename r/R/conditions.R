# R's errors, warnings and messages, made from the command's records.

stop_fedlsq <- function(class, message, ...) {
  stop(errorCondition(message, ..., class = c(class, "fedlsq_error")))
}

stop_input <- function(...) {
  stop_fedlsq("fedlsq_input_error", paste0(...))
}

stop_as_recorded <- function(record) {
  class <- switch(
    record$cause,
    refusal = "fedlsq_refusal",
    federation = "fedlsq_federation_error",
    "fedlsq_input_error"
  )
  rules <- vapply(as.list(record$rules), function(rule) rule %||% NA_character_, "")
  stop_fedlsq(class, record$message, sites = as.character(names(rules)), rules = rules)
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "fedlsq_warning"))
}

notify <- function(...) {
  notice <- simpleMessage(paste0(..., "\n"))
  class(notice) <- c("fedlsq_notice", class(notice))
  message(notice)
}
