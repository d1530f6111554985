# Time lme4::glmer on a table and a formula, and print the figures as JSON.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
invisible(loadNamespace("lme4"))
times <- system.time(
  model <- lme4::glmer(as.formula(arguments[2]), rows, family = binomial)
)
figures <- list(
  seconds = times[["elapsed"]],
  processor = times[["user.self"]] + times[["sys.self"]],
  x = unname(lme4::fixef(model))
)
cat(jsonlite::toJSON(figures, digits = NA, auto_unbox = TRUE))
