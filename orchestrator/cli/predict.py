"""`fedlsq predict`: apply a saved model to the rows of a table.

Whatever needs pandas is imported inside the functions, so that the other commands start without it.
"""

import csv
import io
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def predict(
    model_file: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    table_file: Annotated[str, Argument(metavar="TABLE", help="The new rows.")],
    *,
    site: Annotated[
        str | None, Option(metavar="NAME", help="The site of these rows, for a model with site effects.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the CSV here. [default: print it]")
    ] = None,
    scale: Annotated[
        Literal["response", "link"], Option(help="Means, such as probabilities, or the linear predictor.")
    ] = "response",
    interval: Annotated[
        Literal["confidence", "prediction"] | None, Option(help="Add the columns low and high.")
    ] = None,
    level: Annotated[float, Option(help="The interval's level.")] = 0.95,
    at: Annotated[
        float | None,
        Option(metavar="TIME", help="For a Cox model with --every: give the risk of an event by this time."),
    ] = None,
    design_matrix: Annotated[
        bool,
        Option("--design-matrix", help="Print the rows' columns of the model, and their offset, instead."),
    ] = False,
    reading: TableFlags,
) -> None:
    """Print a saved model's prediction for each row of a table, as CSV."""
    from fedlsq.orchestrator.cli.terminal.design_matrix import design_csv
    from fedlsq.orchestrator.results.model import Model
    from fedlsq.shards.formulas.reports import unmatched_note
    from fedlsq.shards.formulas.site.prediction import fitted_categories
    from fedlsq.shards.tables.files import open_table

    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.95, not {level:g}")
    if design_matrix and interval is not None:
        raise InputError("--design-matrix prints no predictions, and so has no --interval")
    if design_matrix and at is not None:
        raise InputError("--design-matrix prints no predictions, and so has no --at")
    model = Model.load(model_file)
    options = reading.options()
    if not model.converged:
        log(f"warning: this model's fit did not converge: {model.message}")
    if model.aliased:
        log(f"warning: the model ignores its aliased terms: {name_some(model.aliased)}")
    table = open_table(location(table_file), options)
    # A column that was a category in the fit must be read as one here, even if its cells look like numbers.
    as_fitted = options.with_categories(fitted_categories(model.design, table.names))
    if as_fitted != options:
        table = open_table(location(table_file), as_fitted)
    if design_matrix:
        _write(design_csv(table, model.design, site), out)
        return
    fitted, doubts = model._predictions(table, site, scale, interval, 1 - level, at)
    notes = [
        *table.notes(model.design.predictors, ()),
        *map(unmatched_note, table.unmatched_codes(table.names)),
    ]
    for warning in [*notes, *doubts]:
        log(f"warning: {warning}")
    _write(_csv(model._prediction_names(scale, interval), fitted), out)


def _write(lines: Iterator[str], out: Path | None) -> None:
    if out is None:
        sys.stdout.writelines(lines)
    else:
        write_atomically(out, lambda stream: stream.writelines(map(str.encode, lines)))


def _csv(names: list[str], fitted: Array) -> Iterator[str]:
    """Yield the predictions as CSV, many lines at a time.

    No cell begins with a user's text, which a spreadsheet could run. A level stands inside a column's name.
    """
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(printable, names))
    yield header.getvalue()
    for start in range(0, len(fitted), 10_000):
        part = fitted[start : start + 10_000]
        # NA rather than an empty line, which most readers would skip.
        yield "".join(
            ",".join("NA" if math.isnan(value) else repr(value) for value in row) + "\n"
            for row in part.tolist()
        )
