# Fit each table of a folder at each of its sites, and print each term's
# heterogeneity as JSON. Q and tau-squared come from a weighted regression.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]
tight <- glm.control(epsilon = 1e-14, maxit = 100)

# glm reports the errors of its last step but one, so it is run twice.
settled <- function(formula, rows, family) {
  start <- coef(glm(formula, family, rows, control = tight))
  glm(formula, family, rows, start = start)
}

fits <- list(
  linear = \(rows) lm(y ~ x + g, rows),
  robust = \(rows) lm(y ~ x + g, rows, weights = rows$w),
  logistic = \(rows) settled(ill ~ x + g, rows, binomial),
  poisson = \(rows) settled(visits ~ x + g, rows, poisson),
  cox = \(rows) {
    coxph(Surv(entry, time, ill) ~ x + g, rows, eps = 1e-13, toler.chol = 1e-15)
  }
)

own_figures <- function(kind, rows) {
  # R loses digits to a large mean, so x is centred for the fit.
  centre <- mean(rows$x)
  model <- fits[[kind]](transform(rows, x = rows$x - centre))
  covariance <- if (kind == "robust") sandwich::vcovHC(model) else vcov(model)
  terms <- rownames(covariance)
  back <- diag(length(terms))
  back[terms == "(Intercept)", terms == "x"] <- -centre
  own <- data.frame(term = terms, b = drop(back %*% coef(model)[terms]))
  own$se <- sqrt(diag(back %*% covariance %*% t(back)))
  # Without the reference level, only the slope means what it does elsewhere.
  own["a" %in% rows$g | own$term == "x", ]
}

combined <- function(own) {
  w <- 1 / own$se^2
  q <- deviance(lm(b ~ 1, own, weights = w))
  excess <- max(q - nrow(own) + 1, 0)
  list(
    sites = nrow(own), q = q, i_squared = excess / q,
    p_value = pchisq(q, nrow(own) - 1, lower.tail = FALSE),
    tau_squared = excess / (sum(w) - sum(w^2) / sum(w))
  )
}

results <- lapply(sort(Sys.glob(file.path(folder, "*.csv"))), \(file) {
  rows <- read.csv(file)
  sapply(names(fits), simplify = FALSE, \(kind) {
    sites <- lapply(split(rows, rows$site), \(own) own_figures(kind, own))
    own <- do.call(rbind, sites)
    lapply(split(own, own$term), combined)
  })
})
cat(jsonlite::toJSON(results, digits = NA, auto_unbox = TRUE))
