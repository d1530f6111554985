"""The result of a run as a monitor shows it: a few facts, and the coefficients or the entries of x."""

from typing import Any, NamedTuple

from fedlsq.messages.text import printable
from fedlsq.services.monitor.wording import NOTHING

_FACTS = {
    "rows": ("rows", ","),
    "r_squared": ("R²", ".6g"),
    "residual_norm": ("residual norm", ".8g"),
    "deviance": ("deviance", ".8g"),
    "events": ("events", ","),
    "icc": ("intraclass correlation", ".4g"),
    "rank": ("rank", ","),
}
_STATISTICS = {"std_errors": ("std. error", ".4g"), "p_values": ("p-value", ".3g")}


class ResultTable(NamedTuple):
    facts: dict[str, str]
    warnings: list[str]
    tests: list[str]
    columns: list[str]
    rows: list[list[str]]
    # Says so when the rows are not all there are.
    footnote: str


def result_table(result: dict[str, Any], most: int | None = None) -> ResultTable:
    x = result.get("x", [])[:most]
    if terms := result.get("terms"):
        columns = {
            "term": [printable(str(term)) for term in terms],
            "estimate": ["aliased" if value is None else _number(value, ".6g") for value in x],
        }
        for field, (label, style) in _STATISTICS.items():
            if result.get(field):
                columns[label] = [_number(value, style) for value in result[field]]
        if intervals := result.get("conf_int"):
            columns["95% interval"] = [_interval(ends) for ends in intervals]
    else:
        columns = {
            "entry": [f"x{index + 1}" for index in range(len(x))],
            "value": [_number(value, ".10g") for value in x],
        }
    total = result.get("unknowns", len(x))
    return ResultTable(
        {
            label: _number(result[field], style)
            for field, (label, style) in _FACTS.items()
            if result.get(field) is not None
        },
        [printable(str(warning)) for warning in result.get("warnings", [])],
        _tests(result),
        list(columns),
        [list(row) for row in zip(*columns.values(), strict=False)],
        f"The first {len(x):,} of {total:,}. The run's own output has them all." if total != len(x) else "",
    )


def _interval(ends: object) -> str:
    match ends:
        case [float() as low, float() as high]:
            return f"{low:.4g} to {high:.4g}"
    return NOTHING


def _tests(result: dict[str, Any]) -> list[str]:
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
    match value:
        case int() | float():
            return format(value, style)
        case [int() | float() as real, int() | float() as imaginary]:
            return f"{real:{style}} {'-' if imaginary < 0 else '+'} {abs(imaginary):{style}}i"
    return NOTHING
