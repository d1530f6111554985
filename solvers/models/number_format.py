"""How figures are written in a summary."""

import math

# From this size on, a figure is easier to read with an exponent.
_LARGEST_IN_FULL = 1e15
# So many digits tell any two numbers in double precision apart.
_ALL_DIGITS = 17


def number(value: float | None, digits: int = 6) -> str:
    """A figure to so many significant digits, or a dash if there is none. It is 1400, and never 1.4e+03."""
    if value is None or math.isnan(value):
        return "-"
    text = f"{value:.{digits}g}"
    if "e+" in text and abs(value) < _LARGEST_IN_FULL:
        return f"{float(text):.0f}"
    return text


def interval_end(value: float, digits: int = 6) -> str:
    """An end of a ratio's interval, with further digits wherever it would otherwise be rounded to 1.

    On the linear scale `number` will do, since it never rounds a figure to 0.
    """
    while digits < _ALL_DIGITS and value != 1 and number(value, digits) == "1":
        digits += 1
    return number(value, digits)


def p_value(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return number(value, 3)


def stated_p_value(value: float) -> str:
    """A p-value in running text: "p = 0.029", or "p < 1e-300"."""
    text = p_value(value)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def on_degrees_of_freedom(freedom: float) -> str:
    """The words that follow a residual figure, or none if its degrees of freedom are unknown."""
    if not math.isfinite(freedom):
        return ""
    return f" on {freedom:,.8g} degrees of freedom"
