"""How the report writes figures: to as many digits as a paper would. The results' files have all of them."""

import math

from fedlsq.solvers.models.number_format import interval_end, number

WITHHELD = "withheld"
_DIGITS = 3


def count(value: int | None) -> str:
    return WITHHELD if value is None else f"{value:,}"


def figure(value: float, is_ratio: bool = False) -> str:
    """Three significant digits. A ratio gets more where it would otherwise be rounded to 1."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    if math.isnan(value):
        return "–"
    text = number(value, _DIGITS)
    if is_ratio and text == "1" and value != 1:
        return interval_end(value, _DIGITS)
    if 1e-4 <= abs(float(text)) < 100:
        # This keeps the zeros at the end, as in 1.50.
        text = f"{value:#.{_DIGITS}g}"
    return f"−{text[1:]}" if text.startswith("-") else text


def interval(low: float, high: float, is_ratio: bool) -> str:
    if math.isnan(low) or math.isnan(high):
        return "–"
    return f"{figure(low, is_ratio)} to {figure(high, is_ratio)}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "–"
    return "<0.001" if value < 0.001 else f"{value:.3f}"
