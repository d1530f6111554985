"""Rows of text as a table, for a terminal or for a notebook."""

import html
import math
from collections.abc import Sequence

from rich.cells import cell_len

from fedlsq.messages.text import printable


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """The first `left` columns are set to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(at: int, cell: str) -> str:
        space = " " * (widths[at] - cell_len(cell))
        return cell + space if at < left else space + cell

    return ["  ".join(padded(at, cell) for at, cell in enumerate(row)).rstrip() for row in cells]


def as_html(text: str) -> str:
    """A notebook would take what stands between dollar signs for mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def html_table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        first, *rest = map(as_html, row)
        return (
            f'<tr><th style="text-align: left">{first}</th>'
            + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            + "</tr>"
        )

    head, *body = rows
    lines = "".join(line(row, "td") for row in body)
    return f"<table><thead>{line(head, 'th')}</thead><tbody>{lines}</tbody></table>"
