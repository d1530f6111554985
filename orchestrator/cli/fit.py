"""`fedlsq fit` and `fedlsq predict`. Each imports pandas only when it runs."""

import math
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.cli.options.links import LocalFlags, MethodFlags
from fedlsq.orchestrator.cli.options.tables import FitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import OutputFlags, exit_with, log
from fedlsq.orchestrator.local.run import run_local
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.text.options import column_key
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def fit(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ a + log(b) + C(c)", or "y ~ ."')],
    tables: Annotated[
        list[Path],
        Argument(metavar="TABLE...", help="One for each site: CSV or other text, .xlsx or Parquet."),
    ],
    *,
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="Make a site of each value of this column of one table.")
    ] = None,
    agents: Annotated[
        int | None, Option(metavar="N", min=1, max=100_000, help="Share one table's rows among N sites.")
    ] = None,
    fitting: FitFlags,
    reading: TableFlags,
    method: MethodFlags,
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Fit a regression over tables, with one local agent for each."""
    from fedlsq.orchestrator.local.table_sites import file_sites, split_sites

    job, split = fitting.job(formula, method.options()), agents or split_by
    if split_by is not None and agents is not None:
        raise InputError("give --split-by or --agents, not both")
    if split is not None and len(tables) > 1:
        raise InputError("--split-by and --agents divide one table; with several, each is a site")
    _keep_inputs(output.out, tables)
    options = reading.options()
    sites = file_sites(tables, options) if split is None else split_sites(tables[0], options, job, split)
    with output.listeners() as listeners:
        model = run_local(job, sites, local.settings(listeners))
    output.deliver(model)
    exit_with(model)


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

    _keep_inputs(out, [model_file, table_file])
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


def _keep_inputs(out: Path | None, inputs: list[Path]) -> None:
    if out is not None and out.is_file() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out would overwrite the input {out}")
