"""`fedlsq plot`: draw the convergence of logged runs, or the forest plot of a saved model."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.results.drawing.plots import check_plottable, plot_curves
from fedlsq.services.monitor.run_log import read_rounds
from fedlsq.solvers.errors import InputError

# For each value of --norm: the field of a round's event that it draws, and the label of the axis.
_NORMS = {
    "error": ("error", "relative error"),
    "gradient": ("gradient_norm", "gradient norm"),
    "residual": ("residual_norm", "residual norm"),
    "preconditioner": ("preconditioner_residual", "preconditioner residual"),
}


def plot(
    logs: Annotated[
        list[Path],
        Argument(metavar="LOG...", help="Files from --log or `monitor --jsonl`; or one saved model."),
    ],
    *,
    out: Annotated[Path, Option(metavar="FILE", help="The image: .png, .svg or .pdf.")],
    norm: Annotated[
        Literal["error", "gradient", "residual", "preconditioner"], Option(help="What to draw.")
    ] = "error",
    log_x: Annotated[bool, Option("--log-x", help="Put the rounds on a log scale too.")] = False,
) -> None:
    """Overlay the curves of recorded runs, or draw a model's forest plot."""
    check_plottable(out)
    if any(map(_is_model, logs)):
        if len(logs) > 1 or log_x or norm != "error":
            raise InputError("a forest plot is of one model, and takes no --norm or --log-x")
        from fedlsq.orchestrator.results.model import Model

        Model.load(logs[0]).plot(out)
    else:
        _plot_runs(logs, out, norm, log_x)
    log(f"wrote {out}")


def _plot_runs(logs: list[Path], out: Path, norm: str, log_x: bool) -> None:
    """Draw one curve for each log, labelled with the file's name and the method."""
    field, ylabel = _NORMS[norm]
    paths = list(dict.fromkeys(logs))
    stems = Counter(path.stem for path in paths)
    curves = {}
    complaints = []
    for path in paths:
        rounds, values, remarks = _read_curve(path, field)
        name = path.stem if stems[path.stem] == 1 else str(path)
        remarks = [remark for remark in remarks if remark != name]
        if remarks:
            name += f" ({', '.join(remarks)})"
        if rounds:
            curves[name] = rounds, values
        else:
            complaints.append(f"{path} has no round with a {ylabel} above 0")
    if not curves:
        raise InputError(f"there is nothing to plot: {complaints[0]}")
    for line in complaints:
        log(f"warning: {line}")
    plot_curves(curves, out, ylabel=ylabel, log_x=log_x)


def _is_model(path: Path) -> bool:
    """Whether a file is a saved result, and not a log. Only a result has "converged" as its second key."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return bool(re.match(rb'\s*\{\s*"format_version":\s*\d+,\s*"converged"', stream.read(200)))
    return False


def _read_curve(path: Path, field: str) -> tuple[list[int], list[float], list[str]]:
    """Read from a log its rounds, their values of `field`, and what the legend should say about the run."""
    rounds: list[int] = []
    values: list[float] = []
    remarks = []
    for event in read_rounds(path):
        # A run that went back, to a checkpoint or to its start, has these rounds twice. The later ones count.
        while rounds and rounds[-1] >= event.round:
            del rounds[-1], values[-1]
        value = getattr(event, field)
        if value:
            rounds.append(event.round)
            values.append(value)
        remarks = [event.method]
        if field == "error" and not event.error_is_true:
            remarks.append("estimated")
    return rounds, values, remarks
