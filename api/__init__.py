"""Least squares and regression over rows that cannot be pooled.

    solve, solve_async    least squares over one pair (A, b) for each site    solving.py
    fit, fit_async        a regression over one table for each site           fitting.py
    describe              counts, means and quartiles of those tables         describing.py
    survival              survival curves and the log-rank test               surviving.py
    validate, margins     a fitted model's AUC or errors, and adjusted means  applying.py
    run                   a plan of such jobs, and a report of their results  running.py
    connect               all of those in a study that a server keeps         connecting.py
    theory                the rates and bounds of the IPG paper               theory.py

    Result                what `solve` returns: `x`, and `converged`, which says whether to trust it
    Model                 what `fit` returns: a Result with `params`, `bse`, `summary`, `predict` and `save`

    FedlsqError           the base of the two errors that fedlsq raises on purpose:
    InputError            a file, an array or an option is wrong
    SitesError            the InputError for a job that sites refused, with their names and their rules
    FederationError       an agent or the server was lost, or refused to take part
    FedlsqWarning         the category under which each of a result's `warnings` is issued

These names are the public interface. The subpackages are internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedlsq import theory
    from fedlsq.applying import margins, validate
    from fedlsq.connecting import connect
    from fedlsq.describing import describe
    from fedlsq.fitting import fit, fit_async
    from fedlsq.orchestrator.results.model import Model
    from fedlsq.orchestrator.results.result import Result
    from fedlsq.running import run
    from fedlsq.solvers.errors import FederationError, FedlsqError, FedlsqWarning, InputError, SitesError
    from fedlsq.solving import solve, solve_async
    from fedlsq.surviving import survival

__all__ = [
    "FederationError",
    "FedlsqError",
    "FedlsqWarning",
    "InputError",
    "Model",
    "Result",
    "SitesError",
    "connect",
    "describe",
    "fit",
    "fit_async",
    "margins",
    "run",
    "solve",
    "solve_async",
    "survival",
    "theory",
    "validate",
]

# Every service imports this module first, so each name is loaded only when it is used.
_HOMES = {
    "FederationError": "solvers.errors",
    "FedlsqError": "solvers.errors",
    "FedlsqWarning": "solvers.errors",
    "InputError": "solvers.errors",
    "Model": "orchestrator.results.model",
    "Result": "orchestrator.results.result",
    "SitesError": "solvers.errors",
    "connect": "connecting",
    "describe": "describing",
    "fit": "fitting",
    "fit_async": "fitting",
    "margins": "applying",
    "run": "running",
    "solve": "solving",
    "solve_async": "solving",
    "survival": "surviving",
    "validate": "applying",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "theory":
            return importlib.import_module("fedlsq.theory")
        if name not in _HOMES:
            raise AttributeError(f"module 'fedlsq' has no attribute {name!r}")
        return getattr(importlib.import_module(f"fedlsq.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
