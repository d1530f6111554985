"""Least squares and regression over rows that cannot be pooled.

The names in `__all__` are the public interface. The subpackages are internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedlsq import theory
    from fedlsq.orchestrator.fit_library import fit, fit_async
    from fedlsq.orchestrator.library import solve, solve_async
    from fedlsq.orchestrator.model import Model
    from fedlsq.orchestrator.result import Result
    from fedlsq.solvers.errors import FederationError, FedlsqError, InputError

__all__ = [
    "FederationError",
    "FedlsqError",
    "InputError",
    "Model",
    "Result",
    "fit",
    "fit_async",
    "solve",
    "solve_async",
    "theory",
]

# Every service imports this module first, so each name is loaded only when it is used.
_HOMES = {
    "FederationError": "solvers.errors",
    "FedlsqError": "solvers.errors",
    "InputError": "solvers.errors",
    "Model": "orchestrator.model",
    "Result": "orchestrator.result",
    "fit": "orchestrator.fit_library",
    "fit_async": "orchestrator.fit_library",
    "solve": "orchestrator.library",
    "solve_async": "orchestrator.library",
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
