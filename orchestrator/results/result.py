"""The result of a solve, as an object, as JSON and as a summary. A fitted model extends it."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cache
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter

from fedlsq.messages.text import format_bytes, name_some, printable
from fedlsq.services.job import Tally
from fedlsq.shards.names import twins_warning
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.stopping import Stop

# These fields are left out of the JSON when they are empty.
_OMITTED_IF_EMPTY = ("data_versions", "residual_norms", "undetermined")
_SHOWN_ENTRIES = 10
# The JSON's format_version, where x is a vector and where it is a matrix.
_VECTOR_FORMAT = 1
_MATRIX_FORMAT = 2


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The answer of a solve, and how it was reached. Check `converged` before you use `x`."""

    converged: bool
    """Whether x is within the tolerance of the solution."""
    stop_reason: str
    """Why the run ended, such as "converged", "max_rounds" or "stalled"."""
    message: str
    """The same as a sentence, with the size of the error."""
    warnings: list[str]
    """What else you should know before you rely on x."""
    method: str
    """The method that ran. It is never "auto"."""
    parameters: dict[str, float]
    """The method's step sizes and other parameters, whether given or estimated."""
    rounds: int
    """How many rounds the method itself took."""
    setup_rounds: int
    """How many other rounds the job took, such as those that estimate parameters."""
    x: Array
    """The solution. If b has several columns, so does x."""
    residual_norm: float
    """‖Ax − b‖ over all sites, without any ridge penalty."""
    relative_error: float | None
    """The error of x against `truth`, if that was given."""
    error_estimate: float | None
    """The relative error of x as the method measured or bounded it, if it could."""
    rank: int | None
    """The rank of A, if the method found it."""
    condition_number: float | None = None
    """An estimate of the condition number of A, if the method found one."""
    agents: list[str]
    """The sites whose rows are in the result."""
    dropped: list[str]
    """The sites that were lost during the run, whose rows are not."""
    bytes_sent: int
    """What the server sent. It is 0 for an inline run."""
    bytes_received: int
    """What the server received."""
    seconds: float
    """How long the run took."""
    data_versions: dict[str, str] = field(default_factory=dict)
    """In a study, a name for each site's data that changes whenever the data does."""
    residual_norms: list[float] = field(default_factory=list)
    """If b has several columns, ‖Ax − b‖ for each."""
    undetermined: list[int] = field(default_factory=list)
    """From ipg-sparse, the positions in x that the rows leave open, counting from 0."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that --json prints. Its `format_version` is 1, or 2 if x is a matrix."""
        values = {each.name: jsonable(getattr(self, each.name)) for each in fields(Result)}
        values = {name: value for name, value in values.items() if value or name not in _OMITTED_IF_EMPTY}
        version = _VECTOR_FORMAT if self.x.ndim == 1 else _MATRIX_FORMAT
        return {"format_version": version} | values

    def _with(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def _stored(self) -> dict[str, Any]:
        """Return the form in which a study stores this result and sends it to an analyst."""
        return self.to_dict()

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Result":
        """Rebuild a result from what `_stored` gave."""
        x = np.array(stored["x"], np.float64)
        dimensions = 1 if stored["format_version"] == _VECTOR_FORMAT else 2
        if x.ndim != dimensions:
            # Each complex entry was stored as [real, imaginary].
            x = x[..., 0] + 1j * x[..., 1]
        return cls(**restored_fields(cls, stored, {"x": x}))

    def summary(self) -> str:
        """Return the text that the command prints."""

        traffic = f"{format_bytes(self.bytes_sent)} sent, {format_bytes(self.bytes_received)} received"
        facts = {
            "x": _first_entries(self.x),
            "residual norm": f"{self.residual_norm:.10g}",
            "rank": "" if self.rank is None else f"{self.rank:,} of {len(self.x):,}",
            "condition": "" if self.condition_number is None else f"about {self.condition_number:.2g}",
            "parameters": ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items()),
            "agents": f"{len(self.agents):,} ({name_some(self.agents, 4)})",
            "set-up rounds": f"{self.setup_rounds:,}",
            "traffic": traffic if self.bytes_sent else "",
            "time": f"{self.seconds:.3g} s",
        }
        lines = [f"{self.method} {self.message}"]
        lines += [f"  {label:<14} {text}" for label, text in facts.items() if text]
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, lines))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.method} {self.message}>"


def _first_entries(x: Array) -> str:
    """Show how x begins, or its first column if it has several."""
    column = x if x.ndim == 1 else x[:, 0]
    entries = ", ".join(f"{value:.10g}" for value in column[:_SHOWN_ENTRIES])
    if len(column) > _SHOWN_ENTRIES:
        entries += f", ... ({len(column):,} entries)"
    if x.ndim == 1:
        return f"[{entries}]"
    return f"[{entries}], the first of {x.shape[1]:,} columns"


def result_fields(solution: Solution, tally: Tally, warnings: Sequence[str] = ()) -> dict[str, Any]:
    """Return the arguments of `Result` for a job that has just ended.

    `tally` is the federation's own record of the run, and `warnings` are the job's.
    """
    rank = solution.rank if solution.factor is None else len(solution.factor.kept)
    about_sites = []
    if tally.dropped:
        about_sites.append(
            f"the rows of {name_some(tally.dropped)} are not in this result: lost during the run"
        )
        if rank is not None and rank < len(solution.x):
            about_sites.append(
                "the remaining agents do not determine x: other solutions fit their rows as well"
            )
    # Twins are sites that seem to hold the same data. That is harmless if they have no rows.
    for twins in tally.twins:
        with_rows = [site for site in twins if tally.rows.get(site)]
        if len(with_rows) > 1:
            about_sites.append(twins_warning(with_rows))
    return {
        "converged": solution.stop is Stop.CONVERGED,
        "stop_reason": solution.stop.value,
        "message": solution.message,
        "warnings": [*about_sites, *tally.warnings, *warnings, *solution.warnings],
        "method": solution.method,
        "parameters": solution.parameters,
        "rounds": solution.rounds,
        "setup_rounds": tally.exchanges - solution.rounds,
        "x": solution.x,
        "residual_norm": solution.residual_norm,
        "residual_norms": [] if solution.residual_norms is None else solution.residual_norms.tolist(),
        "undetermined": solution.undetermined,
        "relative_error": solution.relative_error,
        "error_estimate": solution.error_estimate,
        "rank": rank,
        "condition_number": solution.condition_number,
        "agents": list(tally.agents),
        "dropped": list(tally.dropped),
        "bytes_sent": tally.bytes_sent,
        "bytes_received": tally.bytes_received,
        "seconds": tally.seconds,
        "data_versions": tally.data_versions,
    }


def restored_fields(kind: type[Result], saved: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with which to rebuild a result of class `kind` from its JSON, `saved`.

    `values` holds those that the caller has already converted. The others are checked against their fields'
    types, and added to it.
    """
    for each in fields(kind):
        # A field that a later release added has a default.
        is_optional = each.default is not MISSING or each.default_factory is not MISSING
        if each.name not in values and (each.name in saved or not is_optional):
            value = saved[each.name]
            if value is None and each.type is float:
                value = math.nan
            values[each.name] = _adapter(each.type).validate_python(value)  # type: ignore[arg-type]
    return values


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def jsonable(value: Any) -> Any:
    """Convert an array or a float to strict JSON values, and return anything else as it is.

    NaN and infinity become null, and a complex entry of an array becomes [real, imaginary].
    """
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "c":
            value = np.stack([value.real, value.imag], axis=-1)
        is_finite = np.isfinite(value)
        if not is_finite.all():
            value = value.astype(object)
            value[~is_finite] = None
        return value.tolist()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
