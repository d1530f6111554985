"""The flags for reading a table, and for a site's limits. pandas is imported only when they are used."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from fedlsq.shards.text.options import TableOptions, split_names

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.limits import Limits


@dataclass(frozen=True)
class TableFlags:
    """The flags that say how to read a table, where that cannot be detected."""

    columns: Annotated[
        str | None, Option(metavar="A,B,...", help="The columns' names, for a table with no header.")
    ] = None
    delimiter: Annotated[
        str | None, Option(metavar="MARK", help="comma, semicolon, tab, space or a mark. [default: detected]")
    ] = None
    decimal: Annotated[str | None, Option(metavar="point|comma", help="[default: detected]")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1250. [default: detected]")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None
    header_row: Annotated[int | None, Option(metavar="N", help="The header's row, from 1.")] = None
    missing: Annotated[
        list[str] | None,
        Option(metavar="[COLUMN=]WORD", help="A further word or number for missing. Repeatable."),
    ] = None
    not_missing: Annotated[
        list[str] | None,
        Option(metavar="[COLUMN=]WORD", help="Keep a word such as NA as a level. Repeatable."),
    ] = None
    text: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Read this column as categories. Repeatable.")
    ] = None

    rename: Annotated[
        list[str] | None, Option(metavar="OLD=NEW", help="Give a column the study's name for it. Repeatable.")
    ] = None
    codes: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Read its numbers, not its value labels. Repeatable.")
    ] = None
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy", help="How to take a date such as 01/02/2024 in a formula.")
    ] = None
    query: Annotated[
        str | None, Option(metavar="SQL", help="The SELECT that gives the table, for a database's URL.")
    ] = None

    def options(self) -> TableOptions:
        """Return the same choices in the form that the readers take."""
        lists: dict[str, Any] = {
            "columns": split_names(self.columns),
            "missing": tuple(self.missing or ()),
            "not_missing": tuple(self.not_missing or ()),
            "text": tuple(self.text or ()),
            "codes": tuple(self.codes or ()),
            "rename": tuple(self.rename or ()),
        }
        return TableOptions(**vars(self) | lists)


@dataclass(frozen=True)
class LimitFlags:
    """The flags with which a site's operator limits what the site answers."""

    min_rows: Annotated[
        int, Option(metavar="N", min=0, help="Refuse a fit on fewer complete rows of this table.")
    ] = 10
    min_level_rows: Annotated[
        int, Option(metavar="N", min=0, help="Refuse a level or an indicator with fewer rows here.")
    ] = 3
    min_rows_per_parameter: Annotated[
        int, Option(metavar="N", min=0, help="Refuse a model with fewer rows here for each parameter.")
    ] = 3
    max_fit_rounds: Annotated[
        int,
        Option(metavar="N", min=0, help="Answer at most so many rounds for a model beyond least squares."),
    ] = 200
    allow_columns: Annotated[
        str | None, Option(metavar="A,B,...", help="The only columns that a fit may use. [default: all]")
    ] = None

    allow_formula: Annotated[
        list[str] | None, Option(metavar="TEXT", help="Answer this model and no other. Repeatable.")
    ] = None
    grammar: Annotated[
        Literal["plain", "any"] | None,
        Option(help="plain takes only the terms of an ordinary model. [default: plain in a study, else any]"),
    ] = None

    def limits(self, usual_grammar: Literal["plain", "any"] = "any") -> "Limits":
        from fedlsq.shards.disclosure.limits import Limits

        return Limits(
            self.min_rows,
            self.min_level_rows,
            self.min_rows_per_parameter,
            split_names(self.allow_columns),
            _formulas(self.allow_formula or []),
            self.grammar or usual_grammar,
            self.max_fit_rounds,
        )


def _formulas(given: list[str]) -> tuple[str, ...]:
    """Return the formulas of --allow-formula.

    In an environment variable they are separated by semicolons, and Typer has cut that text at each space.
    A piece that is no whole formula shows this, and the pieces are then joined and cut again.
    """
    if all("~" in text.strip(" ~") for text in given):
        return tuple(given)
    return tuple(" ".join(given).split(";"))
