# Turning R's arguments into the command's flags. The command checks them, so a new flag needs nothing here.

# These flags take all their values at once, separated by commas. Any other is repeated.
listing_flags <- c("--sites", "--columns")

as_flags <- function(options) {
  if (length(options) > 0 && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop_input("each further argument needs a name, as in cov = \"HC3\"")
  }
  as.character(unlist(Map(as_flag, names(options), options), use.names = FALSE))
}

as_flag <- function(name, value) {
  flag <- paste0("--", gsub("[._]", "-", name))
  if (flag == "--help") {
    stop_input("for the list of options, type `fedlsq COMMAND --help` in a shell")
  }
  if (length(value) == 0 || isFALSE(value)) {
    return(NULL)
  }
  if (isTRUE(value)) {
    return(flag)
  }
  words <- as_words(name, value)
  if (flag %in% listing_flags) {
    words <- paste0("\"", gsub("\"", "\"\"", words, fixed = TRUE), "\"", collapse = ",")
  }
  # Joined by =, a value that starts with a dash is not taken for a flag.
  paste0(flag, "=", words)
}

# A named vector gives NAME=VALUE, as `rename` and `missing` take it.
as_words <- function(name, value) {
  if (is.language(value)) {
    return(code_text(value))
  }
  if (!is.atomic(value) || anyNA(value)) {
    stop_input("`", name, "` must be text, numbers, TRUE or FALSE, with no NA")
  }
  words <- if (is.numeric(value)) vapply(value, number_text, "") else as.character(value)
  if (name %in% c("rename", "missing", "not_missing") && !is.null(names(value))) {
    words <- paste0(names(value), ifelse(nzchar(names(value)), "=", ""), words)
  }
  words
}

# A whole number must not be written as 1e+05, which a flag that counts would refuse.
number_text <- function(number) {
  if (number == round(number)) sprintf("%.0f", number) else code_text(as.numeric(number))
}

# Writes R code on one line, with as many digits as its numbers need.
code_text <- function(code) {
  lines <- deparse(with_brackets(code), 500L, backtick = TRUE, control = "digits17")
  text <- paste(trimws(lines), collapse = " ")
  if (!l10n_info()[["UTF-8"]]) {
    # R has written each character that its locale lacks as <U+00EB>, which would match no level.
    text <- enc2utf8(text)
    escapes <- gregexpr("<U[+][0-9A-F]{4,8}>", text)
    numbers <- strtoi(gsub("[<U+>]", "", regmatches(text, escapes)[[1]]), 16L)
    regmatches(text, escapes) <- list(intToUtf8(numbers, multiple = TRUE))
  }
  text
}

# The options that `family` stands for. It is given as for glm(), or as one of the command's own names.
family_options <- function(family) {
  if (is.function(family)) {
    family <- family()
  }
  if (inherits(family, "family")) {
    if (family$family == "gaussian" && family$link == "identity") {
      return(list())
    }
    return(list(family = tolower(family$family), link = family$link))
  }
  if (!is.null(family) && !is_string(family)) {
    stop_input("`family` must be such as binomial, binomial(\"probit\") or \"negative-binomial\"")
  }
  if (is.null(family) || family == "gaussian") list() else list(family = tolower(family))
}
