#' Estimate survival curves
#'
#' Gives the Kaplan-Meier curve of each group, and the log-rank test, stratified by site. Times are rounded up
#' to a grid, and the curves are those that `survival::survfit()` gives on the rounded times.
#'
#' @param formula A formula such as `Surv(time, status) ~ arm`, or its text.
#' @inheritParams fit
#' @param ... For `survival()`, further [options][fedlsq-package]: `every` is the step of the grid, `until`
#'   ends the curves, and `censored` names the status of no event where there are several kinds. For `plot()`,
#'   arguments for [plot.default()].
#' @return A list with the fields of `fedlsq survival --json`, among them `curves` and `log_rank`.
#'   `as.data.frame()` gives a row for each group and time. With several kinds of event, it has further
#'   columns for the cumulative incidence of each. `summary()` gives some of those rows.
#' @examplesIf nzchar(Sys.which("fedlsq")) && requireNamespace("survival")
#' sites <- split(survival::veteran, rep_len(c("north", "south"), 137))
#' curves <- survival(Surv(time, status) ~ celltype, sites, every = 30, until = 360)
#' curves
#' plot(curves, xlab = "Days")
#' @export
survival <- function(formula, data, subset = NULL, weights = NULL, split_by = NULL, ...) {
  captured <- list(
    subset = substitute(subset),
    weights = substitute(weights),
    split_by = substitute(split_by)
  )
  ask_formula("survival", formula, as_data(data), captured, list(...), parent.frame())$result
}

#' @export
as.data.frame.fedlsq_survival <- function(x, ...) {
  tables <- Map(function(group, curve) {
    columns <- curve[c("time", "at_risk", "events", "censored", "survival", "std_error", "low", "high")]
    columns <- c(columns, unlist(curve$incidence, recursive = FALSE))
    data.frame(group = group, lapply(columns, as.numeric), check.names = FALSE)
  }, names(x$curves), x$curves)
  do.call(rbind, unname(tables))
}

#' @rdname survival
#' @param object The result of `survival()`.
#' @param times The times at which to read the curves. They must be on the grid, and one beyond a curve's end
#'   gives no row. The default is each time with an event.
#' @export
summary.fedlsq_survival <- function(object, times = NULL, ...) {
  table <- as.data.frame(object)
  if (is.null(times)) {
    return(data.frame(table[table$events > 0, ], row.names = NULL, check.names = FALSE))
  }
  steps <- if (is.numeric(times)) times / object$every else NA
  if (!isTRUE(all(steps > 0 & abs(steps - round(steps)) < 1e-8))) {
    stop_input("`times` must be positive multiples of the grid's step, ", object$every, ": or change `every`")
  }
  # The events and the censored rows are those of one step, which would mislead between times far apart.
  is_chosen <- round(table$time / object$every) %in% round(steps)
  columns <- setdiff(names(table), c("events", "censored"))
  data.frame(table[is_chosen, columns], row.names = NULL, check.names = FALSE)
}

#' @rdname survival
#' @param x The result of `survival()`.
#' @param event With several kinds of event, the one whose cumulative incidence to draw. The default is to
#'   draw the probability of having had none.
#' @param intervals Whether to draw the 95% intervals, as dotted lines.
#' @param col The colour of each group.
#' @importFrom grDevices hcl.colors
#' @export
plot.fedlsq_survival <- function(x, event = NULL, intervals = TRUE,
                                 col = hcl.colors(length(x$curves), "Dark 3"), ...) {
  events <- names(x$curves[[1]]$incidence)
  if (!is.null(event) && !isTRUE(event %in% events)) {
    stop_input("`event` must be one of the several kinds of event, which here are: ", toString(events))
  }
  steps <- lapply(x$curves, curve_steps, event, x$every)
  usual <- list(
    x = NA, xlim = range(0, unlist(lapply(steps, `[[`, "time"))), ylim = c(0, 1), xlab = x$time_name,
    ylab = if (is.null(event)) "Survival" else paste("Cumulative incidence of", event), las = 1
  )
  plot_with(usual, list(...))
  col <- rep_len(col, length(steps))
  for (at in seq_along(steps)) {
    lines <- steps[[at]][c("estimate", if (intervals) c("low", "high"))]
    graphics::matlines(steps[[at]]$time, lines, "s", lty = c(1, 3, 3), lwd = c(2, 1, 1), col = col[at])
  }
  if (length(steps) > 1) {
    corner <- if (is.null(event)) "bottomleft" else "topleft"
    graphics::legend(corner, legend = names(steps), col = col, lwd = 2, bty = "n")
  }
  invisible(steps)
}

# The corners of one curve and of its interval, from the start of its first step.
curve_steps <- function(curve, event, every) {
  own <- if (is.null(event)) curve else curve$incidence[[as.character(event)]]
  start <- if (is.null(event)) 1 else 0
  data.frame(
    time = c(max(curve$time[1] - every, 0), curve$time),
    estimate = c(start, if (is.null(event)) own$survival else own$incidence),
    low = c(start, own$low),
    high = c(start, own$high)
  )
}
