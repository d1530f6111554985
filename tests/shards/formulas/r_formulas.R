# Prints r_formulas.txt: for each model of test_r_formulas.py, its rows, estimates and standard errors.
# To write that file anew: PYTHONPATH=tests python tests/shards/formulas/test_r_formulas.py
options(warn = -1)
library(splines)
library(survival)
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1], na.strings = "")
for (name in c("admit", "leave")) rows[[name]] <- as.Date(rows[[name]])
year <- function(date) as.numeric(format(date, "%Y"))
month <- function(date) as.numeric(format(date, "%m"))
center <- function(x) x - mean(x)
models <- read.delim(arguments[2], quote = "", colClasses = "character")
for (at in seq_len(nrow(models))) {
  formula <- as.formula(models$formula[at])
  used <- if (nzchar(models$subset[at])) rows[which(eval(str2lang(models$subset[at]), rows)), ] else rows
  # R would learn its constants before it drops incomplete rows.
  used <- used[complete.cases(used[all.vars(formula)[all.vars(formula) %in% names(used)]]), ]
  fit <- switch(models$family[at],
    gaussian = lm(formula, used),
    cox = coxph(update(formula, . ~ . + strata(site)), used, eps = 1e-11),
    glm(formula, models$family[at], used, control = list(epsilon = 1e-14, maxit = 50))
  )
  if (inherits(fit, "glm")) fit <- update(fit, start = coef(fit))
  cat(NROW(resid(fit)), sprintf("%.12g", c(coef(fit), sqrt(diag(vcov(fit))))), "\n")
}
