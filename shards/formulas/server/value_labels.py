"""Advice for an analyst who takes a labelled column of Stata, SPSS or SAS for its numeric codes."""

from collections.abc import Sequence

from fedlsq.shards.names import listed, quoted


def is_code(level: str) -> bool:
    """Whether a level that the analyst typed is a number or a truth value, and so may be meant as a code."""
    if level in ("True", "False"):
        return True
    try:
        float(level)
    except ValueError:
        return False
    return True


def codes_advice(column: str, labels: Sequence[str] = ()) -> str:
    """Offer the two remedies. `labels` are those that the sites have told so far."""
    shown = f" {listed(list(labels))}" if labels else ""
    example = f"{column} == {labels[-1]!r}" if labels else f"{column} == '...' (describe lists them)"
    return (
        f"Column {quoted(column)} is read as its value labels{shown}: name a label, as in {example}, "
        f"or have every site read the numbers with --codes {quoted(column)}"
    )
