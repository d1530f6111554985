# R's names for a model's coefficients. The command gives each name's parts, and R spells their expressions.

coefficient_names <- function(terms, shown, formula, typed) {
  sent <- variables_of(formula)
  # `typed` has the variables' names where `formula` has their values, and R's names keep the former.
  written <- variables_of(typed)
  if (length(written) != length(sent)) {
    written <- sent
  }
  keys <- vapply(sent, spelling_free_key, "")

  factors <- unique(unlist(lapply(shown$name_parts, function(parts) lapply(parts, `[`, 1))))
  codes <- lapply(factors, factor_code, names(shown$predictors))
  wanted <- vapply(codes, spelling_free_key, "")
  positions <- match(wanted, keys)
  # The command reads the term (age > 65) as I(age > 65).
  positions[is.na(positions)] <- match(wanted[is.na(positions)], sprintf("I(%s)", keys))
  codes[!is.na(positions)] <- written[positions[!is.na(positions)]]
  spelled <- vapply(codes, function(code) deparse1(code, backtick = TRUE), "")

  vapply(seq_along(terms), function(at) {
    parts <- shown$name_parts[[at]]
    prefix <- shown$name_prefixes[[at]]
    if (is.na(prefix)) {
      return(terms[[at]])
    }
    if (length(parts) == 0) {
      return(paste0(prefix, "(Intercept)"))
    }
    own <- match(vapply(parts, `[`, "", 1), factors)
    pieces <- paste0(spelled[own], vapply(parts, `[`, "", 2))
    # R orders the factors of an interaction by where they first stand in the formula.
    if (!anyNA(positions[own])) {
      pieces <- pieces[order(positions[own])]
    }
    paste0(prefix, paste(pieces, collapse = ":"))
  }, "")
}

variables_of <- function(formula) {
  terms <- tryCatch(stats::terms(formula, allowDotAsName = TRUE), error = function(error) NULL)
  as.list(attr(terms, "variables"))[-1]
}

factor_code <- function(name, columns) {
  if (name %in% columns) as.name(name) else parsed(name) %||% as.name(name)
}

# A text that is the same for two expressions that differ only in brackets, spaces, quotes and packages.
spelling_free_key <- function(code) {
  code_text(without_brackets(code))
}

without_brackets <- function(code) {
  if (!is.call(code)) {
    return(code)
  }
  if (identical(code[[1]], as.name("(")) || identical(code[[1]], as.name("::"))) {
    return(without_brackets(code[[length(code)]]))
  }
  as.call(lapply(code, without_brackets))
}
