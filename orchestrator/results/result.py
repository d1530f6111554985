"""The result of a run, for programs and for people."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from fedlsq.messages.text import format_bytes, name_some, printable
from fedlsq.services.job import Tally
from fedlsq.shards.names import twins_warning
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.stopping import Stop

_IF_ANY = ("data_versions", "residual_norms", "undetermined")
_SHOWN_ENTRIES = 10


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The answer and how it was reached. Check `converged` before you use `x`."""

    converged: bool
    stop_reason: str
    message: str
    warnings: list[str]
    method: str
    parameters: dict[str, float]
    rounds: int
    setup_rounds: int
    x: Array
    residual_norm: float
    relative_error: float | None
    error_estimate: float | None
    rank: int | None
    condition_number: float | None = None
    agents: list[str]
    dropped: list[str]
    bytes_sent: int
    bytes_received: int
    seconds: float
    # In a study: for each site, a name for its data that changes whenever the data does.
    data_versions: dict[str, str] = field(default_factory=dict)
    # Where b has several columns, and so x too: one for each.
    residual_norms: list[float] = field(default_factory=list)
    # From ipg-sparse: the positions in x that the rows leave open.
    undetermined: list[int] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints. Its format is 1, or 2 where x is a matrix."""
        values = {each.name: jsonable(getattr(self, each.name)) for each in fields(Result)}
        values = {name: value for name, value in values.items() if value or name not in _IF_ANY}
        return {"format_version": self.x.ndim} | values

    def _stored(self) -> dict[str, Any]:
        return self.to_dict()

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Result":
        x = np.array(stored["x"], np.float64)
        return cls(
            **restored_fields(
                cls, stored, {"x": x if x.ndim == stored["format_version"] else x[..., 0] + 1j * x[..., 1]}
            )
        )

    def summary(self) -> str:
        """The text that the command prints."""
        shown = ", ".join(f"{value:.10g}" for value in self.x.reshape(len(self.x), -1)[:_SHOWN_ENTRIES, 0])
        more = f", ... ({len(self.x):,} entries)" if len(self.x) > _SHOWN_ENTRIES else ""
        traffic = f"{format_bytes(self.bytes_sent)} sent, {format_bytes(self.bytes_received)} received"
        facts = {
            "x": f"[{shown}{more}]"
            + (f", the first of {self.x.shape[1]:,} columns" if self.x.ndim > 1 else ""),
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


def result_fields(solution: Solution, tally: Tally, warnings: Sequence[str] = ()) -> dict[str, Any]:
    """The arguments of Result, for a job that has just ended."""
    rank = solution.rank if solution.factor is None else len(solution.factor.kept)
    losses = []
    if tally.dropped:
        losses.append(f"the rows of {name_some(tally.dropped)} are not in this result: lost during the run")
        if rank is not None and rank < len(solution.x):
            losses.append("the remaining agents do not determine x: other solutions fit their rows as well")
    twins = [[site for site in sites if tally.rows.get(site)] for sites in tally.twins]
    losses += [twins_warning(sites) for sites in twins if len(sites) > 1]
    return {
        "converged": solution.stop is Stop.CONVERGED,
        "stop_reason": solution.stop.value,
        "message": solution.message,
        "warnings": [*losses, *tally.warnings, *warnings, *solution.warnings],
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
    """`values`, and all the other arguments of `kind`, checked, from its JSON."""
    for each in fields(kind):
        # A field that a later release added has a default.
        is_optional = each.default is not MISSING or each.default_factory is not MISSING
        if each.name not in values and (each.name in saved or not is_optional):
            value = math.nan if each.type is float and saved[each.name] is None else saved[each.name]
            values[each.name] = _adapter(each.type).validate_python(value)  # type: ignore[arg-type]
    return values


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def jsonable(value: Any) -> Any:
    """Strict JSON: NaN and infinity become null, and a complex number becomes [real, imaginary]."""
    if isinstance(value, np.ndarray):
        pairs = np.stack([value.real, value.imag], axis=-1) if value.dtype.kind == "c" else value
        finite = np.isfinite(pairs)
        return (pairs if finite.all() else np.where(finite, pairs.astype(object), None)).tolist()  # type: ignore[call-overload]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
