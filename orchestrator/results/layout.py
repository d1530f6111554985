"""Lay out rows of text as a table, for a terminal or for a notebook."""

import html
from collections.abc import Sequence

from fedlsq.messages.text import printable


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Return the lines of a plain-text table. The first `left` columns are aligned left, the others right."""
    # Every command imports this module, and an agent starts faster without rich.
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(at: int, cell: str) -> str:
        space = " " * (widths[at] - cell_len(cell))
        return cell + space if at < left else space + cell

    return ["  ".join(padded(at, cell) for at, cell in enumerate(row)).rstrip() for row in cells]


def as_html(text: str) -> str:
    """Escape text for HTML. Dollar signs are wrapped, or a notebook would read them as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """Return an HTML table whose first row and first column are headings."""
    head, *body = rows
    body_rows = "".join(_html_row(row, "td") for row in body)
    return f"<table><thead>{_html_row(head, 'th')}</thead><tbody>{body_rows}</tbody></table>"


def _html_row(row: Sequence[str], tag: str) -> str:
    label, *values = map(as_html, row)
    cells = "".join(f"<{tag}>{value}</{tag}>" for value in values)
    return f'<tr><th style="text-align: left">{label}</th>{cells}</tr>'


def labelled_count(name: str, count: str) -> str:
    """Write a count after its name, as in "north 300", or with a colon after a number, as in "2: 90"."""
    return f"{name}: {count}" if name.replace(".", "").isdigit() else f"{name} {count}"
