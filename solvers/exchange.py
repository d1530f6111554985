"""The two things that a job can ask of a federation: a sum over the sites, or a report from each."""

import cmath
import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fedlsq.solvers.errors import InputError, SitesError

Array: TypeAlias = NDArray[Any]
Scalar: TypeAlias = bool | int | float | str
Dtype: TypeAlias = Literal["float64", "complex128", "uint64"]
Report: TypeAlias = dict[str, Any]
Sums: TypeAlias = dict[str, Array]


class Slot(NamedTuple):
    """The shape and number type of one array in a sum."""

    shape: tuple[int, ...] = ()
    dtype: Dtype = "float64"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * (16 if self.dtype == "complex128" else 8)


class Scattered(NamedTuple):
    """An array in a site's reply that is zero everywhere but in these rows."""

    rows: Array
    values: Array


class Scope(NamedTuple):
    """What a query in a study belongs to: the sites that are asked, and their job as JSON."""

    sites: tuple[str, ...]
    job: str


@dataclass(frozen=True)
class Request:
    """Have every site apply `operation` to its rows. The answer is the sum, laid out as `slots`."""

    operation: str
    slots: Mapping[str, Slot]
    arrays: Mapping[str, Array] = field(default_factory=dict)
    options: Mapping[str, Scalar] = field(default_factory=dict)
    # How a table becomes rows. Every request repeats it, so a restarted agent has nothing to recover.
    design: str | None = None
    # What a site must be able to do, as `releases.py` names it.
    needs: tuple[str, ...] = ()
    scope: Scope | None = None
    # The least and the most that a share's non-zero numbers are expected to be, where that is known.
    sizes: tuple[float, float] | None = None

    @property
    def reply_bytes(self) -> int:
        return sum(slot.nbytes for slot in self.slots.values())


@dataclass(frozen=True)
class Survey:
    """Have every site describe its data. The answer maps each site's name to a JSON-like report."""

    question: Report = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    scope: Scope | None = None


T = TypeVar("T")

# A job is a generator: it yields what it wants to know and is sent the answer.
Steps: TypeAlias = Generator[Request | Survey, Any, T]


def site_order(name: str) -> tuple[int, str]:
    """The fixed order in which sums are taken. Length comes first so that agent-2 precedes agent-10."""
    return len(name), name


def zeros(slots: Mapping[str, Slot]) -> Sums:
    return {name: np.zeros(slot.shape, slot.dtype) for name, slot in slots.items()}


def is_finite(array: Array) -> bool:
    if not array.ndim:
        return cmath.isfinite(array.item())
    # One quick pass settles it, unless the squares alone overflow.
    return cmath.isfinite(np.vdot(array, array)) or bool(np.isfinite(array).all())


def check_finite(total: Sums) -> None:
    if not all(map(is_finite, total.values())):
        raise InputError("the sum over the agents overflows double precision: rescale the data")


def add_into(total: Sums, part: Mapping[str, Array]) -> None:
    for name, array in total.items():
        array += part[name]


def relayed(steps: Steps[T], ask: Callable[[Request | Survey], Steps[Any]]) -> Steps[T]:
    """Run `steps`, but hand each query to `ask`, which may change it or ask more before it answers.

    A refusal by the sites is raised inside `steps`, as it would be without `ask`.
    """
    resume: Callable[[Any], Request | Survey] = steps.send
    answer = None
    while True:
        try:
            query = resume(answer)
        except StopIteration as end:
            result: T = end.value
            return result
        try:
            resume, answer = steps.send, (yield from ask(query))
        except SitesError as refusal:
            resume, answer = steps.throw, refusal
