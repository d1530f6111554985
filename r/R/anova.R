#' Test a model's terms, or compare nested models
#'
#' With several models, each is tested against the one before it, by the likelihood ratio. Linear models, and
#' families with an estimated dispersion, get an F test. Models that are not nested, or not of the same rows,
#' are refused. The sites are not asked.
#'
#' With one model, each term gets a Wald test, given all the others. That is not R's sequential table, which
#' would need a fit for each term.
#'
#' @param object,... Models from [fit()].
#' @param test Accepted for the sake of code that was written for `glm()`. The kind of model decides on the
#'   test, and it is an error to ask for another.
#' @return A table of the class `anova`.
#' @examples
#' \dontrun{
#' anova(crude, adjusted)
#' }
#' @export
anova.fedlsq_model <- function(object, ..., test = NULL) {
  models <- list(object, ...)
  table <- if (length(models) == 1) term_table(object) else comparison_table(models)
  asked <- if (isTRUE(test %in% c("LRT", "Chi"))) "Chisq" else test
  if (!is.null(asked) && !isTRUE(asked %in% names(table))) {
    stop_input("the test here is ", names(table)[ncol(table) - 1], ": leave out `test`")
  }
  table
}

term_table <- function(model) {
  table <- test_columns(model$term_tests)
  rownames(table) <- field_of(model$term_tests, "hypothesis", "")
  as_anova(table, "Wald tests of each term, given all the others\n")
}

comparison_table <- function(models) {
  folder <- local_folder()
  paths <- vapply(models, write_model, "", folder)
  tests <- lapply(seq_along(models)[-1], function(at) {
    answer <- run_command("anova", paths[c(at - 1, at)], "--json")
    test <- read_json(answer$output)
    raise_warnings(test$warnings)
    answer$shown[[1]][["f_test"]] %||% test
  })
  figures <- data.frame(
    `Resid. Df` = field_of(models, "df.residual"),
    `Resid. Dev` = field_of(models, "deviance"),
    logLik = field_of(models, "log_likelihood"),
    check.names = FALSE
  )
  table <- cbind(Filter(function(column) !all(is.na(column)), figures), test_columns(c(list(NULL), tests)))
  formulas <- vapply(models, function(model) code_text(model$formula), "")
  as_anova(table, c("Tests of nested models\n", paste0("Model ", seq_along(models), ": ", formulas)))
}

test_columns <- function(tests) {
  table <- data.frame(field_of(tests, "df_num"), field_of(tests, "statistic"), field_of(tests, "p_value"))
  is_f <- "F" %in% field_of(tests, "distribution", "")
  stats::setNames(table, c("Df", if (is_f) c("F", "Pr(>F)") else c("Chisq", "Pr(>Chisq)")))
}

as_anova <- function(table, heading) {
  structure(table, heading = heading, class = c("anova", "data.frame"))
}
