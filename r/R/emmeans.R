#' Estimated marginal means with emmeans
#'
#' `emmeans::emmeans()` and its relatives work on a model from [fit()].
#'
#' emmeans holds each covariate at its mean over the fitted rows. A model of data frames has those means.
#' For files or a study, they are asked for with [describe()] each time. To spare the sites that job, or if
#' they refuse it, give the values yourself, as in `data = data.frame(age = 60)`.
#'
#' The number of rows in each cell is not known, so weights such as `"proportional"` are not available, unless
#' `data` has all the predictors. [margins()] averages over the sites' own rows instead.
#'
#' An ordinal model's means are on the latent scale, as for `polr()`. A multinomial model's are the log odds
#' of each `level` against the first.
#'
#' An offset is computed from the means of its columns, so give `offset = 0` for rates. A model with aliased
#' or infinite coefficients is refused.
#'
#' @examples
#' \dontrun{
#' emmeans::emmeans(model, pairwise ~ ward, type = "response")
#' }
#' @name fedlsq_emmeans
#' @rawNamespace S3method(emmeans::recover_data, fedlsq_model, emmeans_data)
#' @rawNamespace S3method(emmeans::emm_basis, fedlsq_model, emmeans_basis)
NULL

# emmeans runs the response and the offsets as R code. A model's text may come from a server, so these are
# the only functions that it may call.
safe_functions <- c(
  "offset", "I", "(", "+", "-", "*", "/", "^", "log", "log2", "log10", "log1p", "exp", "sqrt"
)

# Makes stand-in rows with every combination of the predictors' values. emmeans takes text for an error.
emmeans_data <- function(object, data = NULL, ...) {
  tryCatch(stand_in_rows(object, data), fedlsq_error = conditionMessage)
}

stand_in_rows <- function(model, data) {
  if (length(c(model$aliased, model$separated)) > 0) {
    stop_input("emmeans needs a model with no aliased or infinite coefficients: leave out those terms")
  }
  lacking <- model$predictors[setdiff(names(model$predictors), names(data))]
  values <- lapply(Filter(length, lacking), function(levels) factor(levels, levels))
  covariates <- setdiff(names(lacking), names(values))
  values[covariates] <- covariate_values(model, covariates)
  rows <- expand.grid(values)
  if (!is.null(data)) {
    rows <- if (length(values) > 0) merge(data, rows, by = NULL) else data
  }
  # A column of numbers that the model takes for a category must not be averaged.
  for (name in names(Filter(length, model$predictors))) {
    rows[[name]] <- if (is.numeric(rows[[name]])) factor(rows[[name]]) else rows[[name]]
  }
  formula <- plain_formula(model)
  terms <- stats::delete.response(stats::terms(formula))
  rows <- emmeans::recover_data(call("fit", formula = formula), terms, na.action = NULL, data = rows)
  attr(rows, "misc") <- list(has_counts = length(values) == 0)
  rows
}

# The model's formula with each term as the columns that it reads, since the command computes the terms.
plain_formula <- function(model) {
  columns <- names(model$predictors)
  terms <- lapply(model$name_parts, function(parts) {
    read <- unlist(lapply(parts, function(part) all.vars(factor_code(part[1], columns))))
    Reduce(function(left, right) call(":", left, right), lapply(intersect(read, columns), as.name))
  })
  variables <- variables_of(model$formula)
  offsets <- Filter(function(code) is.call(code) && identical(code[[1]], quote(offset)), variables)
  if (!all(vapply(offsets, is_safe, NA))) {
    stop_input("emmeans takes only an offset that is made of arithmetic and logarithms")
  }
  parts <- c(unique(without_nulls(terms)), offsets)
  response <- if (length(variables) > 0 && is_safe(variables[[1]])) variables[[1]] else quote(response)
  right <- Reduce(function(left, right) call("+", left, right), parts) %||% 1
  structure(call("~", response, right), class = "formula", .Environment = asNamespace("stats"))
}

is_safe <- function(code) {
  if (!is.call(code)) {
    return(TRUE)
  }
  is_call_to(code, safe_functions) && all(vapply(code[-1], is_safe, NA))
}

emmeans_basis <- function(object, trms, xlev, grid, misc = NULL, ...) {
  # The grid has a factor for a column of numbers such as the k of factor(k).
  for (name in setdiff(names(Filter(is.factor, grid)), c(object$design$text_columns, "Site"))) {
    grid[[name]] <- as.numeric(as.character(grid[[name]]))
  }
  # The mean of some dates has a time of day, which a Date would lose on its way to the command.
  for (name in names(Filter(function(values) inherits(values, "Date"), grid))) {
    grid[[name]] <- as.POSIXct(grid[[name]])
  }
  labels <- scale_labels(object)
  if (!isTRUE(misc$has_counts)) {
    labels$postGridHook <- without_counts
  }
  list(
    X = linear_functions(object, design_of(object, grid)$x),
    bhat = unname(object$coefficients),
    V = emmeans::.my.vcov(object, ...),
    nbasis = matrix(NA),
    dffun = function(k, dfargs) dfargs$df,
    dfargs = list(df = object$df_tests %||% Inf),
    misc = labels
  )
}

scale_labels <- function(model) {
  family <- model[["family"]] %||% "gaussian"
  switch(
    family,
    cox = list(tran = "log", inv.lbl = "hazard"),
    ordinal = list(),
    multinomial = list(tran = "log", inv.lbl = "odds", ylevs = list(level = model$levels[-1])),
    emmeans::.std.link.labels(list(family = family, link = link_of(model)), list())
  )
}

# Turns rows of the design into the multipliers of the model's coefficients.
linear_functions <- function(model, rows) {
  count <- length(model[["levels"]]) - 1
  switch(
    model[["family"]] %||% "gaussian",
    # As for polr(), the latent scale has its zero at the mean of the thresholds.
    ordinal = cbind(rows[, -1, drop = FALSE], matrix(-1 / count, nrow(rows), count)),
    multinomial = kronecker(diag(count), rows),
    rows
  )
}

# The stand-in rows would give every cell the same count, and emmeans would weigh by that without a word.
without_counts <- function(reference_grid, ...) {
  reference_grid@grid$.wgt. <- NULL
  reference_grid
}
