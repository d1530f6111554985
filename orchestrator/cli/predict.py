"""`fedlsq predict`. It imports pandas only when it runs."""

import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.cli.options.output import keep_inputs
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.names import column_key
from fedlsq.solvers.exchange import Array


def predict(
    model_file: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    table_file: Annotated[Path, Argument(metavar="TABLE", help="The new rows.")],
    *,
    site: Annotated[
        str | None, Option(metavar="NAME", help="The site of these rows, for a model with site effects.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the CSV here. [default: print it]")
    ] = None,
    reading: TableFlags,
) -> None:
    """Print a saved model's prediction for each row of a table, as CSV."""
    from fedlsq.orchestrator.results.model import Model
    from fedlsq.shards.tables.files import open_table

    keep_inputs(out, [model_file, table_file])
    model, options = Model.load(model_file), reading.options()
    if not model.converged:
        log(f"warning: this model's fit did not converge: {model.message}")
    if model.aliased:
        log(f"warning: the model ignores its aliased terms: {name_some(model.aliased)}")
    # A few new rows can look numeric where the whole column did not.
    table = open_table(table_file, options)
    usable = set(map(column_key, model.design.predictors)) & set(map(column_key, table.names))
    if text := [name for name in model.design.text_columns if column_key(name) in usable]:
        table = open_table(table_file, replace(options, text=(*options.text, *text)))
    parts = list(model._predictions(table, site))
    if missing := sum(int((part != part).sum()) for part in parts):
        log(f"warning: no prediction for {missing:,} row{'s' * (missing > 1)} with a missing value")
    if out is None:
        sys.stdout.writelines(_csv(parts))
    else:
        write_atomically(out, lambda stream: stream.writelines(map(str.encode, _csv(parts))))


def _csv(parts: Iterable[Array]) -> Iterator[str]:
    """Numbers under a fixed header: no text of the user's, so none that a spreadsheet could run."""
    yield "prediction\n"
    for part in parts:
        # NA rather than an empty line, which most readers would skip.
        yield "".join("NA\n" if math.isnan(value) else f"{value!r}\n" for value in part.tolist())
