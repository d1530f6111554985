# Filling in the analyst's variables, as in `subset = age >= cutoff`, since the sites cannot see those.
#
# As in glm(), a name is a column if the data has such a column, and otherwise a variable. A `scope` has the
# `environments` in which variables are looked for, the data's `columns` if they are known without asking,
# and the function `ask_columns`, which is called only for a name that could be either.

# The operators between a formula's terms. A name that stands directly under them is always a column.
term_operators <- c("~", "+", "-", "*", "/", ":", "^", "(", "%in%", "|", "||")
# A longer vector cannot be a constant of a formula.
longest_constant <- 100

new_scope <- function(data, options, environments) {
  scope <- new.env(parent = emptyenv())
  scope$environments <- without_nulls(environments)
  scope$columns <- if (!is.null(data$frames)) unique(unlist(lapply(data$frames, names)))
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

is_constant <- function(value) {
  is.atomic(value) && length(value) %in% seq_len(longest_constant)
}

as_constant <- function(value) {
  if (is.factor(value) || inherits(value, "Date")) as.character(value) else as.vector(value)
}

# Whether code picks a part of an R object, as `limits$age` and `cutoffs[2]` do.
is_extraction <- function(code) {
  is.call(code) && code_text(code[[1]]) %in% c("`$`", "`[`", "`[[`", "$", "[", "[[")
}

extracted <- function(code, scope) {
  value <- eval(code, scope$environments[[1]])
  if (!is_constant(value)) {
    stop_input("`", code_text(code), "` is not a constant: name a column of the sites' tables in its place")
  }
  as_constant(value)
}

# Returns the code with each variable replaced by its value. `columns` are known not to be variables.
with_values <- function(code, scope, columns = NULL) {
  if (is_extraction(code)) {
    return(extracted(code, scope))
  }
  if (is.call(code)) {
    code[-1] <- lapply(code[-1], with_values, scope, columns)
    return(code)
  }
  # The command knows pi itself.
  if (!is.name(code) || as.character(code) %in% c(columns, "pi", "")) {
    return(code)
  }
  found <- find_variable(as.character(code), scope)
  is_variable <- length(found) > 0 && is_constant(found[[1]]) && !is_column(as.character(code), scope)
  if (is_variable) as_constant(found[[1]]) else code
}

is_term_operation <- function(code) {
  is.call(code) && is.name(code[[1]]) && as.character(code[[1]]) %in% term_operators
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
  with_values(as.call(as.list(formula)), scope, columns)
}

# The text of an argument that was captured unevaluated: the condition of `subset`, or else a column's name.
captured_text <- function(code, argument, scope) {
  code <- held_in_variable(code, scope)
  if (is.null(code) || is_string(code)) {
    return(code)
  }
  if (argument == "subset" || is_extraction(code)) {
    code <- with_values(code, scope)
    return(if (is_string(code)) code else code_text(code))
  }
  if (!is.name(code)) {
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
