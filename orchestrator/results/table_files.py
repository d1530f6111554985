"""Write a table of text as a file: as CSV for a spreadsheet, or as a page for a browser or a manuscript."""

import csv
import html
import io
import re
from collections.abc import Sequence

from fedlsq.messages.text import printable

# Where a spreadsheet would begin a formula. In some countries it splits cells at semicolons.
_FORMULA_START = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")
_STYLE = """
body { font: 11pt/1.35 Georgia, "Times New Roman", serif; margin: 2em; color: #111; }
table { border-collapse: collapse; border-top: 1.5px solid; border-bottom: 1.5px solid; }
caption { text-align: left; padding-bottom: 0.5em; }
thead th { border-bottom: 1px solid; font-weight: bold; }
th, td { padding: 0.15em 0.7em; text-align: right; font-weight: normal; white-space: nowrap; }
th:first-child { text-align: left; }
th.detail { padding-left: 2em; }
p { font-size: 9pt; margin: 0.4em 0; max-width: 60em; }
"""


def as_csv(rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """The table, and then a row for each note. No cell can be taken for a formula."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    for row in [*rows, *([note, *[""] * (len(rows[0]) - 1)] for note in notes)]:
        writer.writerow(_FORMULA_START.sub(r"\1'", printable(cell)) for cell in row)
    # Without a byte order mark, Excel does not read the file as UTF-8.
    return "\ufeff" + stream.getvalue().removesuffix("\n")


def as_page(caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """A page that loads nothing. A row whose label starts with a space is indented."""
    header, *body = rows
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f"<title>{_escaped(caption)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<table>\n<caption>{_escaped(caption)}</caption>",
        "<thead><tr>"
        + "".join(f'<th scope="col">{_escaped(cell)}</th>' for cell in header)
        + "</tr></thead>",
        "<tbody>",
    ]
    for label, *cells in body:
        style = ' class="detail"' if label.startswith(" ") else ""
        figures = "".join(f"<td>{_escaped(cell)}</td>" for cell in cells)
        lines.append(f'<tr><th scope="row"{style}>{_escaped(label.strip())}</th>{figures}</tr>')
    lines += ["</tbody>\n</table>", *(f"<p>{_escaped(note)}</p>" for note in notes), "</body>\n</html>"]
    return "\n".join(lines)


def _escaped(text: str) -> str:
    return html.escape(printable(text))
