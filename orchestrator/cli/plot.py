"""`fedlsq plot`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.results.plots import check_plottable, plot_curves
from fedlsq.services.monitor.run_log import read_rounds
from fedlsq.solvers.errors import InputError

_NORMS = {
    "error": ("error", "relative error"),
    "gradient": ("gradient_norm", "gradient norm"),
    "residual": ("residual_norm", "residual norm"),
    "preconditioner": ("preconditioner_residual", "preconditioner residual"),
}


def plot(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Files from --log or `monitor --jsonl`.")],
    *,
    out: Annotated[Path, Option(metavar="FILE", help="The image: .png, .svg or .pdf.")],
    norm: Annotated[
        Literal["error", "gradient", "residual", "preconditioner"], Option(help="What to draw.")
    ] = "error",
    log_x: Annotated[bool, Option("--log-x", help="Put the rounds on a log scale too.")] = False,
) -> None:
    """Overlay the curves of recorded runs."""
    check_plottable(out)
    field, ylabel = _NORMS[norm]
    paths = list(dict.fromkeys(logs))
    stems = Counter(path.stem for path in paths)
    curves, without = {}, []
    for path in paths:
        rounds, values, remarks = _read_curve(path, field)
        name = path.stem if stems[path.stem] == 1 else str(path)
        if remarks := [remark for remark in remarks if remark != name]:
            name += f" ({', '.join(remarks)})"
        if rounds:
            curves[name] = rounds, values
        else:
            without.append(f"{path} has no round with a {ylabel} above 0")
    if not curves:
        raise InputError(f"there is nothing to plot: {without[0]}")
    for line in without:
        log(f"warning: {line}")
    plot_curves(curves, out, ylabel=ylabel, log_x=log_x)
    log(f"wrote {out}")


def _read_curve(path: Path, field: str) -> tuple[list[int], list[float], list[str]]:
    """The rounds, their values, and what the legend should say about the run."""
    rounds: list[int] = []
    values: list[float] = []
    remarks = []
    for event in read_rounds(path):
        # A run that went back, to a checkpoint or to its start, has these rounds twice. The later ones count.
        while rounds and rounds[-1] >= event.round:
            del rounds[-1], values[-1]
        if value := getattr(event, field):
            rounds.append(event.round)
            values.append(value)
        remarks = [event.method, *(["estimated"] if field == "error" and not event.error_is_true else [])]
    return rounds, values, remarks
