"""How figures are written in a summary."""

import math


def number(value: float | None, digits: int = 6) -> str:
    """A figure to so many significant digits, or a dash if there is none."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.{digits}g}"


def p_value(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return number(value, 3)


def on_degrees_of_freedom(freedom: float) -> str:
    """The words that follow a residual figure, or none if its degrees of freedom are unknown."""
    if not math.isfinite(freedom):
        return ""
    return f" on {freedom:,.8g} degrees of freedom"
