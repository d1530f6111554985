#' Fit a regression over several sites
#'
#' Fits the model that [stats::lm()], [stats::glm()] or `survival::coxph()` would fit on the pooled rows,
#' from the sites' sums alone.
#'
#' The formula is computed at the sites, so it may use only the functions that fedlsq knows, such as `log`,
#' `poly`, `ns`, `cut`, `factor`, `offset`, `Surv` and `strata`. You need not attach their packages. The page
#' "Formulas" of fedlsq's manual lists them, and the few ways in which a fit differs from R's. Above all, a
#' Cox model has a baseline for each site, unless you give `every`.
#'
#' As in `glm()`, a name that is no column may be one of your variables, as in `subset = age >= cutoff`. If
#' a name could be either, the sites are first asked for their columns' names. A formula's variables are those
#' of the place where it was written. Those of `subset` are looked for first where `fit()` is called, while
#' `glm()` looks only where the formula was written.
#'
#' @param formula A formula as for `glm()`, `coxph()` or `lmer()`, or its text.
#' @param data A study, the paths of files, or a list of data frames. See [fedlsq-package].
#' @param family As for `glm()`, such as `binomial` or `poisson("sqrt")`; or one of `"negative-binomial"`,
#'   `"ordinal"` and `"multinomial"`. Leave it out for a linear or a Cox model.
#' @param subset A condition on the rows, such as `age >= 65`, or its text.
#' @param weights A column of weights, with or without quotes.
#' @param cluster A column by which to cluster the standard errors, within each site.
#' @param split_by A column whose values cut one table into sites.
#' @param ... Further [options][fedlsq-package], such as `cov = "HC3"`, `site_effects = TRUE` or
#'   `ipw = treated ~ age + sex`.
#' @return A [model][fedlsq_model]. With `check = TRUE` nothing is fitted, and the result is a list with the
#'   model's `terms`, the `site_rows`, and the `refusals` of any sites that would refuse.
#' @examplesIf nzchar(Sys.which("fedlsq"))
#' sites <- split(infert, rep_len(c("north", "south"), nrow(infert)))
#' model <- fit(case ~ spontaneous + education, sites, family = binomial, subset = age >= 25)
#' summary(model)
#' exp(confint(model))
#' @export
fit <- function(formula, data, family = NULL, subset = NULL, weights = NULL, cluster = NULL,
                split_by = NULL, ...) {
  data <- as_data(data)
  refuse_offset(match.call()[["offset"]])
  # update() passes a model's own formula, which has kept no environment.
  if (inherits(substitute(formula), "formula") && identical(environment(formula), globalenv())) {
    environment(formula) <- parent.frame()
  }
  captured <- list(
    subset = substitute(subset),
    weights = substitute(weights),
    cluster = substitute(cluster),
    split_by = substitute(split_by)
  )
  others <- list(...)
  of_family <- family_options(family)
  others <- c(others, of_family[setdiff(names(of_family), names(others))])
  asked <- ask_formula("fit", formula, data, captured, others, parent.frame())
  model <- asked$result
  if (inherits(model, "fedlsq_model")) {
    warn_of_contrasts(model, data$frames)
    model$call <- portable_call(match.call())
    model$origin <- origin_of(model, data, asked$options)
  }
  model
}

# do.call() puts values in a call, where a saved model must hold no rows, environments or passwords.
portable_call <- function(call) {
  call[[1]] <- quote(fedlsq::fit)
  for (name in names(call)[-1]) {
    value <- call[[name]]
    if (inherits(value, "formula")) {
      call[[name]] <- as.call(as.list(value))
    } else if (inherits(value, "family")) {
      call[[name]] <- call(value$family, value$link)
    } else if (is.list(value) || is.function(value)) {
      call[[name]] <- as.name(name)
    }
  }
  call
}
