"""The flags that give a method arrays: a known solution, and where to start."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from fedlsq.orchestrator.cli.options.matrices import Truth, read_truth
from fedlsq.shards.matrices.files import read_matrix, read_vector
from fedlsq.solvers.exchange import Array


@dataclass(frozen=True)
class StartFlags:
    """The flags for a method's starting values, and for the true x that its error is measured against."""

    truth: Truth = None
    x0: Annotated[str | None, Option("--x0", metavar="NUMBER|FILE", help="The first x. [default: 0]")] = None
    k0: Annotated[
        str | None,
        Option("--k0", metavar="NUMBER|FILE", help="The first preconditioner; a number fills its diagonal."),
    ] = None

    def arrays(self) -> dict[str, Array | None]:
        return {"truth": read_truth(self.truth), "x0": _read_start(self.x0, 1), "k0": _read_start(self.k0, 2)}


def _read_start(text: str | None, dimensions: int) -> Array | None:
    """A number as an array of no dimensions, or else the vector or the matrix in the file of that name."""
    if text is None:
        return None
    try:
        return np.array(float(text))
    except ValueError:
        values = read_vector(Path(text)) if dimensions == 1 else read_matrix(Path(text))
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
