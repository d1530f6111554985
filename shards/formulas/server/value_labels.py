"""Advice for an analyst who takes a labelled column of Stata, SPSS or SAS for its numeric codes."""

from collections.abc import Sequence

from fedlsq.shards.names import listed, quoted


def is_code(level: str) -> bool:
    """Whether a level that the analyst typed is a number, and so may be meant as a label's code."""
    try:
        float(level)
    except ValueError:
        return False
    return True


def codes_advice(column: str, labels: Sequence[str] = ()) -> str:
    """Offer the two remedies. `labels` are those that the sites have told so far."""
    shown = f" {listed(list(labels))}" if labels else ""
    example = labels[-1] if labels else "label"
    return (
        f"column {quoted(column)} is read as its value labels{shown}. Name a label, as in "
        f"{column} == {example!r}, or have every site read the numbers with --codes"
    )
