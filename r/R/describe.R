#' Describe the sites' columns
#'
#' Gives each column's counts, and its mean, standard deviation and quartiles or the count of each level, as
#' if the rows were pooled. With `by`, it is the first table of a paper.
#'
#' @inheritParams fit
#' @param columns The names of the columns to describe. The default is all of them.
#' @param by A column for whose groups the figures are repeated, with or without quotes.
#' @param ... Further [options][fedlsq-package]. `tests = TRUE` compares the groups, and `check = TRUE` only
#'   finds out what would be refused. For files with no header, give the columns' names as `header`.
#' @return A list with the fields of `fedlsq describe --json`, which prints as a table.
#'   `as.data.frame()` gives a row for each column, group and level. Its `group` is `NA` for all the rows
#'   together, and so is a figure that a site withholds.
#' @examplesIf nzchar(Sys.which("fedlsq"))
#' sites <- split(ToothGrowth, rep_len(c("north", "south"), nrow(ToothGrowth)))
#' table1 <- describe(sites, by = supp)
#' table1
#' as.data.frame(table1)
#' @export
describe <- function(data, columns = NULL, by = NULL, subset = NULL, weights = NULL, split_by = NULL, ...) {
  data <- as_data(data)
  others <- list(...)
  # The command's --columns names those of a file with no header, and --column chooses one.
  names(others)[names(others) == "header"] <- "columns"
  captured <- list(
    by = substitute(by),
    subset = substitute(subset),
    weights = substitute(weights),
    split_by = substitute(split_by)
  )
  options <- job_options(captured, others, new_scope(data, others, list(parent.frame())))
  options$column <- columns
  ask("describe", if (is.null(columns)) data else only_mentioned(data, as_flags(options)), options)
}

#' @export
as.data.frame.fedlsq_description <- function(x, ...) {
  tables <- Map(function(name, column) {
    groups <- c(NA_character_, names(column$groups))
    table <- do.call(rbind, unname(Map(figure_rows, name, groups, c(list(column), column$groups))))
    for (test in c("p_value", "smd")) {
      if (any(vapply(x$columns, function(each) test %in% names(each), NA))) {
        table[[test]] <- column[[test]] %||% NA_real_
      }
    }
    table
  }, names(x$columns), x$columns)
  do.call(rbind, unname(tables))
}

# Each level's share of the rows that have a value, or with weights of their weight.
level_shares <- function(figures) {
  shares <- figures[["shares"]] %||% lapply(figures$levels, function(count) (count %||% NA) / figures$rows)
  vapply(names(figures$levels), function(level) c(unlist(shares[names(shares) == level]), NA)[[1]], 0)
}

# The figures of one column in one group: a row for each level, or else a single row.
figure_rows <- function(name, group, figures) {
  levels <- figures[["levels"]]
  figure <- function(field, within = figures) within[[field]] %||% NA_real_
  data.frame(
    column = name,
    group = group,
    level = if (length(levels) > 0) names(levels) else NA_character_,
    count = if (length(levels) > 0) as_numbers(levels) else NA_real_,
    share = if (length(levels) > 0) level_shares(figures) else NA_real_,
    rows = figure("rows"),
    missing = figure("missing"),
    mean = figure("mean"),
    sd = figure("std"),
    q1 = figure("0.25", figures[["quantiles"]]),
    median = figure("0.5", figures[["quantiles"]]),
    q3 = figure("0.75", figures[["quantiles"]]),
    approximate = length(figures[["approximate"]]) > 0,
    row.names = NULL
  )
}
