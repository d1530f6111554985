# Printing a model, and its summary.

#' @rdname fedlsq_model
#' @export
print.fedlsq_model <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_heading(x)
  if (length(x$coefficients) > 0) {
    cat("\nCoefficients:\n")
    print(format(x$coefficients, digits = digits), print.gap = 2, quote = FALSE)
  }
  print_lines(c(
    if (!x$converged) paste("The fit has not converged:", x$message),
    coefficient_notes(x),
    sprintf("Warning: %s", unlist(x$warnings))
  ))
  invisible(x)
}

#' @rdname fedlsq_model
#' @export
summary.fedlsq_model <- function(object, ...) {
  letter <- if (is.null(object$df_tests)) "z" else "t"
  table <- cbind(object$coefficients, object$std_errors, object$t_values, object$p_values)
  colnames(table) <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
  in_r <- list(
    coefficients = table[!rownames(table) %in% object$aliased, , drop = FALSE],
    ratios = if (!is.null(object$ratio_name)) effects_of(object),
    r.squared = object$r_squared,
    adj.r.squared = object$adj_r_squared,
    sigma = object$residual_std_error
  )
  structure(c(in_r, object[setdiff(names(object), names(in_r))]), class = "summary.fedlsq_model")
}

#' @export
print.summary.fedlsq_model <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_heading(x)
  if (nrow(x$coefficients) > 0) {
    cat("\nCoefficients:\n")
    stats::printCoefmat(x$coefficients, digits = digits, ...)
  }
  if (NROW(x$ratios) > 0) {
    cat("\n")
    print(x$ratios, digits = digits)
  }
  print_lines(coefficient_notes(x))
  cat("\n", paste0(x$footer, "\n"), sep = "")
  invisible(x)
}

print_heading <- function(model) {
  formula <- if (is.character(model$formula)) encodeString(model$formula) else code_text(model$formula)
  cat(formula, "\n", model$heading, "\n", sep = "")
}

coefficient_notes <- function(model) {
  listed <- function(what, names) if (length(names) > 0) paste0(what, ": ", toString(names))
  c(
    listed("Not defined, as other terms determine them", model$aliased),
    listed("Infinite, whatever number is shown", model$separated)
  )
}

print_lines <- function(lines) {
  if (length(lines) > 0) {
    cat("\n", paste0(encodeString(lines), "\n"), sep = "")
  }
}

# The estimate and the interval of each term that has them, but the intercept: as ratios, if they are any.
effects_of <- function(model, level = 0.95) {
  table <- cbind(model$coefficients, stats::confint(model, level = level))
  colnames(table)[1] <- model$ratio_name %||% "estimate"
  table <- table[lengths(model$name_parts) > 0 & stats::complete.cases(table), , drop = FALSE]
  if (is.null(model$ratio_name)) table else exp(table)
}
