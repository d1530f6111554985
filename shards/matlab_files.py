"""MATLAB files: a SuiteSparse `Problem`, or plain variables."""

import warnings
from pathlib import Path

import scipy.io

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.rows import Matrix


def read_mat(path: Path, start: bytes) -> dict[str, Matrix]:
    """The numeric variables, by name. `start` is the file's first bytes."""
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 (HDF5) file: save it with -v7, or as Matrix Market")
    with path.open("rb") as stream, warnings.catch_warnings():
        # scipy only warns of a variable that it cannot read.
        warnings.filterwarnings("error", message="Unreadable variable")
        variables = scipy.io.loadmat(stream, spmatrix=False)
    problem = variables.get("Problem")
    if problem is not None and problem.dtype.names and problem.size == 1:
        variables = {name: problem[name].item() for name in problem.dtype.names if name in ("A", "b")}
    return {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and value.dtype.kind in "biufc"
    }
