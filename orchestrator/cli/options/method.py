"""The options that choose a method and its start."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from fedlsq.orchestrator.cli.options.matrices import Truth, read_truth
from fedlsq.shards.matrices.files import read_matrix, read_vector
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.options import DEFAULT_MAX_ROUNDS, Options


@dataclass(frozen=True)
class MethodFlags:
    method: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(NAMES)}.")] = "auto"
    tol: Annotated[
        float | None,
        Option(
            help="The relative error to reach. [default: what rounding allows for ipg-factored, else 1e-8]"
        ),
    ] = None
    max_rounds: Annotated[int, Option(help="The most rounds that the method may take.")] = DEFAULT_MAX_ROUNDS
    ridge: Annotated[float, Option(help="The weight of a penalty on the squared norm of x.")] = 0.0
    alpha: Annotated[float | None, Option(help="ipg: the step size of the preconditioner.")] = None
    beta: Annotated[float | None, Option(help="ipg: the shift. heavy-ball, nesterov: the momentum.")] = None
    delta: Annotated[float | None, Option(help="The step size of x. Omitted parameters are estimated.")] = (
        None
    )
    gamma: Annotated[float | None, Option(help="apc: the agents' step size.")] = None
    eta: Annotated[float | None, Option(help="apc: the server's momentum.")] = None

    def options(self, **arrays: Array | None) -> Options:
        return Options(**vars(self), **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class StartFlags:
    truth: Truth = None
    x0: Annotated[str | None, Option("--x0", metavar="NUMBER|FILE", help="The first x. [default: 0]")] = None
    k0: Annotated[
        str | None,
        Option("--k0", metavar="NUMBER|FILE", help="The first preconditioner; a number fills its diagonal."),
    ] = None

    def arrays(self) -> dict[str, Array | None]:
        return {"truth": read_truth(self.truth), "x0": _read_start(self.x0, 1), "k0": _read_start(self.k0, 2)}


def _read_start(text: str | None, dimensions: int) -> Array | None:
    if text is None:
        return None
    try:
        return np.array(float(text))
    except ValueError:
        values = read_vector(Path(text)) if dimensions == 1 else read_matrix(Path(text))
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
