"""Convert between a job's queries and the messages that carry them, and pack, check and add the replies.

A share is one child's part of a sum. If one of its arrays is mostly zero, only the non-zero values travel,
with their flat positions in a second array whose name ends in "@".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedlsq.messages.codec import MAX_PAYLOAD_BYTES, BadMessageError
from fedlsq.messages.models import Ask, Question, Reply, Task, Ticket
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Scattered, Slot, Sums, Survey

_SMALLEST_TO_PACK = 4096
_SAMPLE_STRIDE = 61


def to_task(query: Request | Survey, ticket: Ticket, dropped: Sequence[str]) -> Task:
    """Return the message that puts a job's query to the children, in the round with this ticket."""
    if isinstance(query, Survey):
        return Question(
            ticket=ticket,
            dropped=list(dropped),
            needs=list(query.needs),
            scope=query.scope,
            question=query.question,
        )
    _check_size(sum(array.nbytes for array in query.arrays.values()))
    _check_size(query.reply_bytes)
    return Ask(
        ticket=ticket,
        dropped=list(dropped),
        needs=list(query.needs),
        scope=query.scope,
        operation=query.operation,
        slots=dict(query.slots),
        options=dict(query.options),
        design=query.design,
        arrays=dict(query.arrays),
    )


def to_query(task: Task) -> Request | Survey:
    """Return the query that a received task carries. This undoes `to_task`."""
    if isinstance(task, Question):
        return Survey(task.question, tuple(task.needs), task.scope)
    request = Request(
        task.operation, task.slots, task.arrays, task.options, task.design, tuple(task.needs), task.scope
    )
    _check_size(request.reply_bytes)
    return request


def _check_size(count: int) -> None:
    if count > MAX_PAYLOAD_BYTES:
        limit = MAX_PAYLOAD_BYTES // 2**20
        raise InputError(f"a message would take {count / 2**20:,.0f} MiB, over the limit of {limit:,} MiB")


def pack_share(share: Mapping[str, Array]) -> dict[str, Array]:
    """Replace each large array that is mostly zero by its non-zero values and their positions."""
    packed = dict(share)
    for name, array in share.items():
        if array.size < _SMALLEST_TO_PACK:
            continue
        flat = array.reshape(-1)
        # A sample rules out most dense arrays without a pass over all their values.
        sample = flat[::_SAMPLE_STRIDE]
        if np.count_nonzero(sample) < len(sample) / 3:
            positions = np.flatnonzero(flat != 0)
            if len(positions) < len(flat) / 2:
                packed[name] = flat[positions]
                packed[f"{name}@"] = positions.astype(np.uint32)
    return packed


def check_share(packed: Mapping[str, Array], slots: Mapping[str, Slot]) -> None:
    """Raise BadMessageError unless a received share holds exactly the arrays that `slots` describes."""
    is_dense = packed.keys() == slots.keys()
    if not is_dense:
        allowed_names = {*slots, *(f"{name}@" for name in slots)}
        if not slots.keys() <= packed.keys() <= allowed_names:
            raise BadMessageError("the reply does not hold the arrays that were asked for")
    for name, slot in slots.items():
        values = packed[name]
        positions = None if is_dense else packed.get(f"{name}@")
        expected_shape = slot.shape if positions is None else positions.shape
        if values.dtype != slot.dtype or values.shape != expected_shape:
            raise BadMessageError(f"the reply's {name} has the wrong shape or dtype")
        if positions is not None and not _are_positions(positions, slot.nbytes // values.itemsize):
            raise BadMessageError(f"the reply's {name} has positions out of order or out of range")


def _are_positions(positions: Array, size: int) -> bool:
    """Whether these are strictly rising positions within an array of `size` values."""
    if positions.dtype != np.uint32 or positions.ndim != 1:
        return False
    return not positions.size or bool(positions[-1] < size and (positions[1:] > positions[:-1]).all())


@np.errstate(all="ignore")
def add_share(total: Sums, packed: Mapping[str, Array | Scattered]) -> None:
    """Add a share, packed or not, to `total` in place. The caller checks the total for overflow."""
    for name, array in total.items():
        part = packed[name]
        positions = packed.get(f"{name}@")
        if isinstance(part, Scattered):
            array[part.rows] += part.values
        elif positions is None:
            array += part
        else:
            np.add.at(array.reshape(-1), np.asarray(positions), part)


def to_reply(task: Task, share: dict[str, Any], sites: int = 1) -> Reply:
    """Return the Reply to a task. `share` holds the arrays for an Ask, or the reports for a Question."""
    if task.type == "question":
        return Reply(ticket=task.ticket, sites=sites, reports=share)
    return Reply(ticket=task.ticket, sites=sites, arrays=pack_share(share))
