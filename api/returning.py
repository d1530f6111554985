"""How a job's result is handed to a Python caller."""

from typing import TYPE_CHECKING, TypeVar

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.result import Result
from fedlsq.solvers.errors import warn

if TYPE_CHECKING:
    from fedlsq.orchestrator.plans.result import PlanResult
    from fedlsq.orchestrator.results.report import Report

R = TypeVar("R", bound="Result | Report | PlanResult")


def with_warnings_issued(result: R) -> R:
    """Issue a result's warnings, as from the line that called the public function, and return the result."""
    warnings = [printable(warning) for warning in result.warnings]
    if isinstance(result, Result) and not result.converged:
        warnings.insert(0, f"{result.method} {result.message}")
    warn(warnings, stacklevel=3)
    return result
