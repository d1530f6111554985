"""`fedlsq reproduce`: run the IPG paper's experiments, and write a report with tables and plots."""

import json
import platform
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.files import check_folder
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.local.cores import core_count
from fedlsq.shards.atomic import write_atomically

FORMAT_VERSION = 1


def reproduce(
    matrix: Annotated[
        Path, Argument(metavar="MATRIX", help="bcsstm07, from https://sparse.tamu.edu/HB/bcsstm07.")
    ],
    *,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the tables, the plots and the data.")],
    max_rounds: Annotated[int, Option(min=1, help="Cut each run short here, for a quick look.")] = 100_000,
) -> None:
    """Run the experiments of the IPG paper, and set its figures beside the measured ones."""
    from fedlsq.orchestrator.paper import report as paper_report
    from fedlsq.orchestrator.paper import runs as paper_runs
    from fedlsq.orchestrator.paper.pool import measure_all
    from fedlsq.orchestrator.results.drawing.plots import check_plottable

    started = time.monotonic()
    rows = paper_runs.read_paper_rows(matrix)
    report_file, data_file = out / "report.md", out / "results.json"
    check_folder(out, [report_file.name, data_file.name, *paper_report.PLOTS], matrix=matrix)
    for name in paper_report.PLOTS:
        check_plottable(out / name)

    predictions = paper_runs.predict(rows)
    runs = paper_runs.plan(predictions, max_rounds)
    workers = min(core_count(), len(runs))
    log(f"{len(runs)} runs of up to {max_rounds:,} rounds, {workers} at a time")
    measured = measure_all(rows, runs, workers)
    cpu_seconds = sum(run.cpu_seconds for run in measured.values())
    setting = _describe_setting(workers, time.monotonic() - started, cpu_seconds)

    results = {name: vars(run) for name, run in measured.items()}
    _write(data_file, json.dumps({"format_version": FORMAT_VERSION, "setting": setting, "runs": results}))
    report = f"{paper_report.tables(measured, predictions)}\n\n{setting}"
    images = [f"![{plot.title}]({name})" for name, plot in paper_report.PLOTS.items()]
    _write(report_file, "\n\n".join(["# The IPG paper's experiments on bcsstm07", report, *images]))
    print(report, flush=True)
    paper_report.draw_plots(measured, out)
    log(f"wrote {report_file}, {data_file.name} and {len(images)} plots")


def _describe_setting(workers: int, seconds: float, cpu_seconds: float) -> str:
    """Return the report's paragraph on how the experiments were run, on what, and for how long."""
    from importlib.metadata import version

    versions = ", ".join(f"{name} {version(name)}" for name in ("fedlsq", "numpy", "scipy"))
    return (
        "b = A·1, and 10 sites hold 42 consecutive rows each. The transport is inline, with no sockets:\n"
        "the sites' shares are computed in one process, and added in the same order as over TCP.\n"
        f"{seconds:,.0f} s of wall time and {cpu_seconds:,.0f} s of CPU time, {workers} runs at a time, on "
        f"{platform.system()} {platform.machine()}\nwith Python {platform.python_version()}, {versions}."
    )


def _write(path: Path, text: str) -> None:
    write_atomically(path, lambda stream: stream.writelines([text.encode(), b"\n"]))
