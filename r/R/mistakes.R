# Code that R would run and the sites cannot, for which the remedy is best put in R's terms.

summary_functions <- c("mean", "median", "quantile", "sd", "var", "IQR", "min", "max", "sum")

# Checks code whose variables have been replaced by their values.
check_code <- function(code, scope) {
  if (!is.call(code)) {
    return(invisible())
  }
  if (is_call_to(code, summary_functions)) {
    stop_input(
      "`", code_text(code), "` needs all the rows, and each site has only its own: write the number in its ",
      "place. describe() gives means, standard deviations and quartiles"
    )
  }
  is_conversion <- is_call_to(code, c("as.numeric", "as.integer"))
  if (is_conversion && is.factor(frame_column(code[[length(code)]], scope))) {
    stop_input(
      "`", code_text(code), "` asks for a factor's codes, which the sites do not have: compute it as a ",
      "column of the data frames, or give each level its number with ifelse()"
    )
  }
  if (is_call_to(code, comparisons)) {
    check_comparison(code, scope)
  }
  lapply(code[-1], check_code, scope)
  invisible()
}

check_comparison <- function(code, scope) {
  for (side in as.list(code)[-1]) {
    if (has_several_values(side)) {
      stop_input(
        "`", code_text(code), "` compares a column with several values, which R would recycle: give one ",
        "value, or use %in% for any of them"
      )
    }
    if (is.ordered(frame_column(side, scope)) && !is_call_to(code, c("==", "!="))) {
      stop_input(
        "`", code_text(code), "` compares levels by their order, which the sites cannot do: list the levels ",
        "that you mean, as in ", code_text(call("%in%", side, levels_meant(code, side, scope)))
      )
    }
  }
}

has_several_values <- function(code) {
  if (is_call_to(code, "c")) length(code) > 2 else is.atomic(code) && length(code) > 1
}

# The levels of an ordered factor for which a comparison with one of them holds.
levels_meant <- function(code, column, scope) {
  levels <- levels(frame_column(column, scope))
  if (!any(vapply(code[-1], function(side) is_string(side) && side %in% levels, NA))) {
    return(levels)
  }
  levels[eval(code, stats::setNames(list(ordered(levels, levels)), as.character(column)), baseenv())]
}

# The first data frame's values, if the code is the name of a column. Otherwise it is NULL.
frame_column <- function(code, scope) {
  if (is.name(code)) scope$frames[[1]][[as.character(code)]]
}

# A subset that R has computed holds values for rows, which the sites cannot match with their own.
check_subset <- function(code, scope) {
  if (is_string(code)) {
    warn_of_times_in_text(code, scope)
  }
  is_unknown <- is.name(code) && length(find_variable(as.character(code), scope)) > 0
  if (has_several_values(code) || is_unknown && !is_column(as.character(code), scope)) {
    stop_input(
      "`subset` must be a condition on the sites' columns, such as age >= 65, and not a vector from R: ",
      "write the condition itself, or make the vector a column of the data frames"
    )
  }
}

# `offset` is that argument of glm(), unevaluated.
refuse_offset <- function(offset) {
  if (!is.null(offset)) {
    written <- if (is.language(offset)) code_text(offset) else "..."
    stop_input("an offset goes in the formula: add + offset(", written, ")")
  }
}

# Rows with missing values are always dropped, so asking for that needs no flag.
without_na_action <- function(options) {
  action <- options[["na.action"]]
  dropping <- list(NULL, stats::na.omit, stats::na.exclude, "na.omit", "na.exclude")
  if (!any(vapply(dropping, identical, NA, action))) {
    stop_input("`na.action` can only be na.omit: rows with missing values are dropped, and counted")
  }
  options[["na.action"]] <- NULL
  options
}
