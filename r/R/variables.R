# Filling in the analyst's variables, as in `subset = age >= cutoff`, since the sites cannot see those.
#
# As in glm(), a name is a column if the data has such a column, and otherwise a variable. A `scope` has the
# `environments` in which variables are looked for, the data's `columns` if they are known without asking,
# and the function `ask_columns`, which is called only for a name that could be either. For data frames it
# also has the `frames`, and the names of their columns of `times`.

# The operators between a formula's terms. A name that stands directly under them is always a column.
term_operators <- c("~", "+", "-", "*", "/", ":", "^", "(", "%in%", "|", "||")
# The sites compute these as R does, so a constant such as log(2) or 1 / 3 is sent as it is written.
plain_functions <- c("c", ":", "(", "+", "-", "*", "/", "^", "log", "exp", "sqrt")

new_scope <- function(data, options, environments) {
  scope <- new.env(parent = emptyenv())
  scope$environments <- without_nulls(environments)
  scope$columns <- if (!is.null(data$frames)) unique(unlist(lapply(data$frames, names)))
  scope$frames <- data$frames
  times_of <- function(frame) names(frame)[vapply(frame, inherits, NA, "POSIXt")]
  scope$times <- unlist(lapply(data$frames, times_of))
  scope$ask_columns <- function(name) listed_columns(data, options, name)
  scope
}

# Asks the sites for their columns' names, by a check, which takes no sums.
listed_columns <- function(data, options, name) {
  options <- c(reading_options(options), options[names(options) == "sites"], check = TRUE)
  if (!is.null(data$study)) {
    notify("asking the sites whether `", name, "` is a column or your variable")
  }
  columns <- tryCatch(
    suppressWarnings(ask("describe", data, options), classes = "fedlsq_warning")$columns,
    fedlsq_refusal = function(refusal) NULL
  )
  if (length(columns) == 0) {
    stop_input(
      "the sites would not list their columns, so it is unclear whether `", name, "` is a column or your ",
      "variable: write the variable's value in its place, or give the formula and the subset as text"
    )
  }
  columns
}

is_column <- function(name, scope) {
  if (is.null(scope$columns)) {
    scope$columns <- scope$ask_columns(name)
  }
  name %in% scope$columns
}

# A list that holds the variable's value, or an empty one if there is no such variable.
find_variable <- function(name, scope) {
  for (environment in scope$environments) {
    # A function's argument that was left out exists, but has no value.
    found <- tryCatch(list(get(name, environment)), error = function(error) list())
    if (length(found) > 0 && !is.function(found[[1]])) {
      return(found)
    }
  }
  list()
}

# Whether code picks a part of an R object, as `limits$age` and `cutoffs[2]` do.
is_extraction <- function(code) {
  is_call_to(code, c("$", "[", "[["))
}

# The names that code reads. Those around a `$` are left out, since neither can be a column.
names_read <- function(code) {
  if (is_call_to(code, c("$", "::"))) {
    return(NULL)
  }
  if (is.call(code)) unlist(lapply(code[-1], names_read)) else setdiff(all.vars(code), "")
}

# Whether code uses no column, and has something that only R can compute.
is_for_r <- function(code, scope, columns) {
  names <- names_read(code)
  is_found <- vapply(names, function(name) length(find_variable(name, scope)) > 0, NA)
  if (!all(is_found) || any(names %in% c(columns, scope$columns))) {
    return(FALSE)
  }
  # The command knows these itself.
  known <- c(plain_functions, "Inf", if (identical(find_variable("pi", scope), list(pi))) "pi")
  !all(all.names(code) %in% known) && !any(vapply(setdiff(names, known), is_column, NA, scope))
}

# A list that holds the value of code that uses no column, or else R's error.
computed <- function(code, scope) {
  if (is.name(code)) {
    return(find_variable(as.character(code), scope))
  }
  for (environment in scope$environments) {
    found <- tryCatch(list(eval(code, environment)), error = identity)
    if (!inherits(found, "error")) {
      break
    }
  }
  found
}

# Returns the code with each part that uses no column replaced by its value. `columns` are known to be such.
with_values <- function(code, scope, columns = NULL) {
  # What R cannot compute, such as Treatment(level), may be a function of the sites.
  found <- if (is.language(code) && is_for_r(code, scope, columns)) computed(code, scope)
  if (!inherits(found, "error") && is_constant(found[[1]])) {
    return(found[[1]])
  }
  if (is_extraction(code)) {
    reason <- if (inherits(found, "error")) paste0(" (", conditionMessage(found), ")")
    stop_input(
      "`", code_text(code), "` is not a constant", reason, ": name a column of the sites' tables in its place"
    )
  }
  if (is.call(code)) map_arguments(code, with_values, scope, columns) else code
}

# An expression as the sites must get it, in order to compute what R would.
for_sites <- function(code, scope, columns = NULL) {
  code <- with_plain_constants(with_utc_times(with_values(code, scope, columns), scope$times))
  check_code(code, scope)
  code
}

is_term_operation <- function(code) {
  is_call_to(code, term_operators)
}

# The names that stand in a formula as terms by themselves.
bare_terms <- function(code) {
  if (is_term_operation(code)) {
    return(unlist(lapply(code[-1], bare_terms)))
  }
  if (is.name(code)) as.character(code)
}

formula_with_values <- function(formula, scope) {
  # The left side is arithmetic, unless it is a single name.
  is_computed <- length(formula) == 3 && !is.name(formula[[2]])
  columns <- bare_terms(if (is_computed) formula[[3]] else formula)
  # As in glm(), a formula's variables are those of the place where it was written.
  usual <- scope$environments
  on.exit(scope$environments <- usual)
  scope$environments <- without_nulls(c(list(environment(formula)), usual))
  code <- as.call(as.list(formula))
  code[[length(code)]] <- terms_for_sites(code[[length(code)]], scope, columns)
  if (is_computed) {
    code[[2]] <- for_sites(code[[2]], scope, columns)
  }
  code
}

terms_for_sites <- function(code, scope, columns) {
  if (is_term_operation(code)) {
    return(map_arguments(code, terms_for_sites, scope, columns))
  }
  if (!is.call(code)) {
    return(code)
  }
  term <- for_sites(code, scope, columns)
  # Its value would be read as the 0 or the 1 that stands for the intercept.
  if (!is.call(term)) {
    stop_input("the term `", code_text(code), "` uses no column of the sites' tables: leave it out")
  }
  term
}

# The text of an argument that was captured unevaluated: the condition of `subset`, or else a column's name.
captured_text <- function(code, argument, scope) {
  code <- held_in_variable(code, scope)
  if (is.null(code)) {
    return(code)
  }
  if (argument == "subset" || is_extraction(code)) {
    code <- for_sites(code, scope)
  }
  if (argument == "subset") {
    check_subset(code, scope)
    return(if (is_string(code)) code else code_text(code))
  }
  if (!is.name(code) && !is_string(code)) {
    stop_input("`", argument, "` must be the name of a column of the sites' tables")
  }
  as.character(code)
}

# A whole argument may be a variable that holds its text, its code or NULL.
held_in_variable <- function(code, scope) {
  if (!is.name(code) || as.character(code) %in% scope$columns) {
    return(code)
  }
  is_argument <- function(value) is.null(value) || is_string(value) || is.language(value)
  found <- Filter(is_argument, find_variable(as.character(code), scope))
  if (length(found) > 0) found[[1]] else code
}
