"""How an operation is declared: a computation that each site does on its rows, and that the server adds up.

A function becomes an operation through the decorator `operation`, which also says all that the rest of
fedlsq needs to know about it. Every default is the cautious one, so a new operation that says nothing is
guarded, and is allowed in no job of a study until a kind of job or of model names it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

from fedlsq.solvers.exchange import Array, Request
from fedlsq.solvers.sums.rows import Rows, Weighing

R = TypeVar("R", bound=Rows)


class Shows(Enum):
    """What the sums of an operation tell the server. A job of a study may use only what it needs."""

    # No more than AᴴA, Aᴴb and bᴴb do. Every solve and every fit may ask for this.
    GRAM = auto()
    # The site's own least-squares solution too.
    OWN_SOLUTION = auto()
    # Figures of each site in a place of its own. Masks could not hide those, so a site masks none.
    EACH_SITE = auto()
    # Something else, so a job may use it only if its kind names it.
    MORE = auto()


@dataclass(frozen=True)
class Operation:
    """A declared operation. The decorator `operation` explains the fields."""

    name: str
    compute: Callable[[Any, Request], Mapping[str, Any]]
    works_on: type[Rows]
    shows: Shows
    is_guarded: bool
    weighings: Callable[[Any, Request], Iterator[Weighing]]
    adds_over_parts: bool
    takes_several_sides: bool
    counts_for_pool: Callable[[Any, Request, bool], Array] | None

    def __reduce__(self) -> tuple[Callable[[str, str], "Operation"], tuple[str, str]]:
        """Send an operation to a Dask worker by its name, as a function would be sent."""
        return _declared_in, (self.compute.__module__, self.name)


# Every operation whose module has been imported, by the name that requests use for it.
OPERATIONS: dict[str, Operation] = {}


def _usual_weighings(rows: Rows, request: Request) -> Iterator[Weighing]:
    return rows.weighings(request)


def operation(
    works_on: type[R],
    *,
    shows: Shows = Shows.MORE,
    is_guarded: bool = True,
    weighings: Callable[[R, Request], Iterator[Weighing]] = _usual_weighings,
    adds_over_parts: bool = False,
    takes_several_sides: bool = False,
    counts_for_pool: Callable[[R, Request, bool], Array] | None = None,
) -> Callable[[Callable[[R, Request], Mapping[str, Any]]], Operation]:
    """Declare a function as an operation. Its name is part of the wire protocol, and so never changes.

    Args:
        works_on: The class of rows that it needs. A request on any other rows is refused.
        shows: What its sums tell the server.
        is_guarded: Whether the site first checks that the request's coefficients do not put nearly all
            the weight on one row. Say False only if nothing that the server sends changes the weights.
        weighings: How it weighs the rows, for that check, if not as `Rows.weighings` does.
        adds_over_parts: Whether the results on the parts of a site's rows add up to the site's result.
            If so, it runs on each of Dask's workers. If not, it is given the whole site.
        takes_several_sides: Whether it works where b has several columns.
        counts_for_pool: For an operation that hides small counts: those counts, which the members of
            a pool add up before the round. Its last argument says whether the site judges its own rows
            alone. The operation then finds the others' total in `Rows.pool_counts`.
    """

    def declare(compute: Callable[[R, Request], Mapping[str, Any]]) -> Operation:
        name = compute.__name__
        if name in OPERATIONS:
            raise ValueError(f"there is already an operation named {name}")
        OPERATIONS[name] = Operation(
            name,
            compute,
            works_on,
            shows,
            is_guarded,
            weighings,
            adds_over_parts,
            takes_several_sides,
            counts_for_pool,
        )
        return OPERATIONS[name]

    return declare


def operations_that_show(shows: Shows) -> list[Operation]:
    return [each for each in OPERATIONS.values() if each.shows is shows]


def _declared_in(module: str, name: str) -> Operation:
    __import__(module)
    return OPERATIONS[name]
