"""The result of a run as a monitor shows it: a few facts, and the coefficients or the entries of x."""

from typing import Any, NamedTuple

from fedlsq.messages.text import printable
from fedlsq.services.monitor.wording import NOTHING
from fedlsq.solvers.models.catalogue import MODEL_KINDS
from fedlsq.solvers.models.kind import HeadlineFigure
from fedlsq.solvers.models.number_format import number

# The figures that are shown, if a result has them.
_FACTS = (
    HeadlineFigure("rows", "rows", ","),
    HeadlineFigure("r_squared", "R²"),
    HeadlineFigure("residual_norm", "residual norm", ".8g"),
    *(figure for kind in MODEL_KINDS for figure in kind.headline_figures),
    HeadlineFigure("rank", "rank", ","),
)
_STATISTICS = {"std_errors": ("std. error", ".4g"), "p_values": ("p-value", ".3g")}


class ResultTable(NamedTuple):
    """A result as text that is ready to show: a table, and the lines that go with it."""

    facts: dict[str, str]
    warnings: list[str]
    tests: list[str]
    columns: list[str]
    rows: list[list[str]]
    # Says how many rows there are in all, if some are left out. Otherwise it is empty.
    footnote: str


def result_table(result: dict[str, Any], most: int | None = None) -> ResultTable:
    """Format the result in an EndEvent, with at most `most` rows in its table."""
    x = result.get("x", [])[:most]
    columns = _coefficient_columns(result, x) if result.get("terms") else _entry_columns(x)
    facts = {
        label: _number(result[field], style)
        for field, label, style in _FACTS
        if result.get(field) is not None
    }
    total = result.get("unknowns", len(x))
    footnote = ""
    if total != len(x):
        footnote = f"The first {len(x):,} of {total:,}. The run's own output has them all."
    return ResultTable(
        facts=facts,
        warnings=[printable(str(warning)) for warning in result.get("warnings", [])],
        tests=_tests(result),
        columns=list(columns),
        # The shortest column, which is that of x, sets the number of rows.
        rows=[list(row) for row in zip(*columns.values(), strict=False)],
        footnote=footnote,
    )


def _coefficient_columns(result: dict[str, Any], x: list[Any]) -> dict[str, list[str]]:
    """Return the columns of a fitted model's table, by their headings."""
    columns = {
        "term": [printable(str(term)) for term in result["terms"]],
        "estimate": ["aliased" if value is None else _number(value, ".6g") for value in x],
    }
    for field, (label, style) in _STATISTICS.items():
        if result.get(field):
            columns[label] = [_number(value, style) for value in result[field]]
    if intervals := result.get("conf_int"):
        columns["95% interval"] = [_interval(ends) for ends in intervals]
    return columns


def _entry_columns(x: list[Any]) -> dict[str, list[str]]:
    """Return the columns of a solve's table, by their headings."""
    return {
        "entry": [f"x{index + 1}" for index in range(len(x))],
        "value": [_number(value, ".10g") for value in x],
    }


def _interval(ends: object) -> str:
    match ends:
        case [float() as low, float() as high]:
            return f"{number(low, 4)} to {number(high, 4)}"
    return NOTHING


def _tests(result: dict[str, Any]) -> list[str]:
    """Return a line for each of a result's hypothesis tests, with the overall F test first."""
    tests = [test for test in result.get("tests", []) if isinstance(test, dict)]
    if result.get("f_statistic") is not None:
        overall = {
            "statistic": result["f_statistic"],
            "p_value": result.get("f_p_value"),
            "distribution": "F",
        }
        tests.insert(0, {"hypothesis": "all terms"} | overall)
    return [
        printable(
            f"{test.get('hypothesis')}: {test.get('distribution')} = "
            f"{_number(test.get('statistic'), '.4g')}, "
            f"p = {_number(test.get('p_value'), '.3g')}"
        )
        for test in tests
    ]


def _number(value: object, style: str) -> str:
    """Format a real number, or a complex one given as [real, imaginary]. Anything else is a dash."""
    match value:
        case int() | float():
            return format(value, style)
        case [int() | float() as real, int() | float() as imaginary]:
            return f"{real:{style}} {'-' if imaginary < 0 else '+'} {abs(imaginary):{style}}i"
    return NOTHING
