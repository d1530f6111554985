"""Least squares and regression over rows that cannot be pooled.

The names in `__all__` are the public interface. The subpackages are internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fedlsq.orchestrator.library import solve, solve_async
    from fedlsq.orchestrator.result import Result
    from fedlsq.solvers.errors import FederationError, FedlsqError, InputError

__all__ = ["FederationError", "FedlsqError", "InputError", "Result", "solve", "solve_async"]

# Every service imports this module first, so each name is loaded only when it is used.
_HOMES = {
    "FederationError": "solvers.errors",
    "FedlsqError": "solvers.errors",
    "InputError": "solvers.errors",
    "Result": "orchestrator.result",
    "solve": "orchestrator.library",
    "solve_async": "orchestrator.library",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'fedlsq' has no attribute {name!r}")
        return getattr(importlib.import_module(f"fedlsq.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
