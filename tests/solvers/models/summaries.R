# Fit each case of a folder's cases.json, and print the figures of its summary.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]

cox_figures <- function(case, rows) {
  formula <- paste(case$formula, "+ strata(site)")
  if (!is.null(case$cluster)) {
    formula <- paste0(formula, " + cluster(", case$cluster, ")")
  }
  model <- coxph(
    as.formula(formula), rows,
    weights = rows$weight, control = coxph.control(1e-11, 1e-13, 100)
  )
  found <- list(
    log_likelihood = tail(model$loglik, 1), aic = AIC(model),
    concordance = model$concordance[["concordance"]],
    concordance_std_error = model$concordance[["std"]]
  )
  if (length(coef(model)) == 0) {
    return(found)
  }
  test <- summary(model)$logtest
  c(found, list(
    errors = I(sort(sqrt(diag(vcov(model))))),
    is_robust = !is.null(model$naive.var), wald = model$wald.test[[1]],
    statistic = test[["test"]], df_num = test[["df"]],
    p_value = test[["pvalue"]]
  ))
}

glm_figures <- function(case, rows) {
  name <- if (case$family == "gamma") "Gamma" else case$family
  fit <- function(formula) {
    environment(formula) <- environment()
    glm(
      formula, get(name)(link = case$link), rows,
      weights = rows$weight, control = glm.control(1e-14, 200)
    )
  }
  # glm does not halve a step that makes the fit worse, and so can diverge.
  model <- tryCatch(fit(as.formula(case$formula)), error = \(e) NULL)
  if (!isTRUE(model$converged)) {
    return(list())
  }
  constant <- attr(terms(model), "intercept")
  offset <- regmatches(case$formula, regexpr(" \\+ offset.*", case$formula))
  null <- fit(update(formula(model), paste(". ~", constant, offset)))
  is_fixed <- case$family %in% c("binomial", "poisson")
  test <- anova(null, model, test = if (is_fixed) "Chisq" else "F")
  list(
    null_deviance = model$null.deviance,
    statistic = test[2, if (is_fixed) "Deviance" else "F"],
    df_num = test$Df[2], p_value = test[2, ncol(test)]
  )
}

figures <- function(case) {
  rows <- read.csv(file.path(folder, case$table))
  if (is.null(case$family)) cox_figures(case, rows) else glm_figures(case, rows)
}

cases <- jsonlite::read_json(file.path(folder, "cases.json"))
found <- suppressWarnings(lapply(cases, figures))
cat(jsonlite::toJSON(found, digits = NA, auto_unbox = TRUE))
