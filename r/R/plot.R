#' Draw a model's forest plot
#'
#' Draws each term's estimate with its interval. Odds, rate and hazard ratios are drawn as such, on a
#' logarithmic axis. The intercept is left out, and so is a term that has no interval.
#'
#' @param x A model from [fit()].
#' @param level The intervals' level.
#' @param ... Arguments for [plot.default()], such as `main` and `xlim`.
#' @return Invisibly, a matrix of what was drawn.
#' @examples
#' \dontrun{
#' plot(model, main = "Death within 30 days")
#' }
#' @export
plot.fedlsq_model <- function(x, level = 0.95, ...) {
  effects <- effects_of(x, level)
  if (nrow(effects) == 0) {
    stop_input("the model has no term with an interval to plot")
  }
  is_ratio <- !is.null(x$ratio_name)
  no_effect <- if (is_ratio) 1 else 0
  heights <- rev(seq_len(nrow(effects)))

  margins <- graphics::par("mai")
  label_width <- max(graphics::strwidth(rownames(effects), "inches")) + 0.4
  margins[2] <- min(label_width, 0.6 * graphics::par("fin")[1])
  before <- graphics::par(mai = margins)
  on.exit(graphics::par(before))

  drawable <- effects[is.finite(effects) & (!is_ratio | effects > 0)]
  usual <- list(
    x = effects[, 1], y = heights, pch = 15, log = if (is_ratio) "x" else "",
    xlim = range(drawable, no_effect), ylim = c(0.5, nrow(effects) + 0.5), yaxt = "n", ylab = "",
    xlab = sprintf("%s, with %s%% interval", colnames(effects)[1], format(100 * level))
  )
  plot_with(usual, list(...))
  graphics::abline(v = no_effect, lty = 3)
  graphics::segments(effects[, 2], heights, effects[, 3], heights)
  graphics::axis(2, heights, rownames(effects), las = 1, tick = FALSE)
  invisible(effects)
}

# Starts a plot with the `usual` arguments, except for those that the user has `given`.
plot_with <- function(usual, given) {
  do.call(graphics::plot.default, utils::modifyList(usual, given), quote = TRUE)
}
