#' Regression over data that cannot be pooled
#'
#' This package runs the `fedlsq` command, and turns its answers into R objects. Start with
#' `vignette("fedlsq")`, or with [fit()].
#'
#' @section Data:
#' Wherever a function takes `data`, that is one of:
#'
#' * a study, from [connect()], whose sites keep their rows;
#' * the paths of files or the URLs of databases, one for each site;
#' * a list of data frames, one for each site, whose names are the sites' names;
#' * one data frame, as a single site, or cut into sites by the argument `split_by`.
#'
#' The numbers of a data frame keep every bit, and its factors keep their levels. Its character columns are
#' factors with sorted levels, as in [stats::glm()]. Date-times are taken in UTC.
#'
#' @section Options:
#' Every flag of the command is an argument of the same name, with underscores for its dashes. So
#' `--cov HC3 --test-terms` is `cov = "HC3", test_terms = TRUE`, and a flag that can be repeated takes a
#' vector. `fedlsq fit --help`, in a shell, lists those of [fit()].
#'
#' @section Conditions:
#' A warning has the class `fedlsq_warning`, and news of a job, such as what it waits for, is a message of
#' the class `fedlsq_notice`. An error has the class `fedlsq_error`, and one of these:
#'
#' * `fedlsq_refusal`: a site's rules forbid the job. `sites` names those that did not answer, and `rules`
#'   has the rule of each, such as `"min-rows"`, or `NA` if it had another reason.
#' * `fedlsq_input_error`: the formula, an option or the data is wrong.
#' * `fedlsq_federation_error`: a site or the server was lost, or the job was cancelled.
#' * `fedlsq_command_error`: the command is missing, too old or broken. See [command_version()].
#'
#' An interrupt, by Ctrl-C or Esc, cancels the job.
#'
#' @importFrom stats anova confint fitted logLik nobs predict residuals sigma vcov
#' @keywords internal
"_PACKAGE"
