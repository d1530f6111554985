"""A site's end of one job's pool: it steps a joint procedure, with one exchange for each sealed sum."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fedlsq.messages.jobs import JobNote
from fedlsq.services.masking.masking_group import MaskPolicy, check_pinned
from fedlsq.services.masking.pair_secrets import FreshKey
from fedlsq.services.masking.sealed_sums import NOT_AS_SENT, SealedSums
from fedlsq.shards.disclosure.pool import Counts, Pooling, ShareDueError, T
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# All the shares of a step travel in one header, as base64, and a header has at most 16 MiB.
_MOST_NUMBERS = 10 * 2**20 // 8


@dataclass
class _Step:
    """A procedure that waits for the others' total of the `counts` that it has yielded."""

    subject: str
    procedure: Pooling[Any]
    counts: Counts
    share: str


class SitePool:
    """The `Pool` of the members that a job's note lists. `session` is a hash of that note."""

    def __init__(
        self,
        name: str,
        note: JobNote,
        session: bytes,
        key: FreshKey,
        policy: MaskPolicy,
        shows_own_sums: bool,
        row_marks: Callable[[], Array],
    ) -> None:
        _check_members(name, note, policy)
        self.size = len(note.pool)
        self.fewest = max(member.fewest for member in note.pool.values())
        self.judges_total = note.pool[name].judges_total
        self.shows_own_sums = shows_own_sums
        self.row_marks = row_marks
        keys = {site: member.keys for site, member in note.pool.items()}
        self._sums = SealedSums(name, key.pair_secrets(name, keys), session)
        self._waiting: _Step | None = None
        self._finished: tuple[str, Any] | None = None
        # The shares that came with the present query, and the last ones that were opened.
        self._arrived: dict[str, str] = {}
        self._opened: dict[str, str] = {}

    def receive(self, shares: dict[str, str]) -> None:
        """Take the shares that came with a query. A query that is merely repeated brings nothing new."""
        self._arrived = {} if shares == self._opened else shares

    def has_room_for(self, numbers: int) -> bool:
        return numbers * self.size <= _MOST_NUMBERS

    def run(self, subject: str, start: Callable[[], Pooling[T]]) -> T:
        if self._finished is not None and self._finished[0] == subject:
            return cast(T, self._finished[1])
        step, arrived = self._waiting, self._arrived
        if step is not None and step.subject == subject and not arrived:
            raise ShareDueError(step.share)
        self._waiting, self._finished, self._arrived = None, None, {}
        try:
            if not arrived:
                procedure = start()
                counts = next(procedure)
            elif step is not None and step.subject == subject:
                procedure, self._opened = step.procedure, arrived
                counts = procedure.send(_laid_out_like(step.counts, self._sums.others_total(arrived)))
            else:
                raise InputError(NOT_AS_SENT)
        except StopIteration as end:
            self._finished = subject, end.value
            return cast(T, end.value)
        self._waiting = _Step(subject, procedure, counts, self._sealed(subject, counts))
        raise ShareDueError(self._waiting.share)

    def _sealed(self, subject: str, counts: Counts) -> str:
        numbers = np.concatenate([np.ravel(array).astype(np.int64) for array in counts.values()])
        if not self.has_room_for(len(numbers)):
            raise InputError(
                "the job has too many columns or levels for the sites to judge it together: ask for fewer"
            )
        layout = [[name, np.shape(array)] for name, array in counts.items()]
        return self._sums.seal(numbers, json.dumps([subject, layout]).encode())


def _laid_out_like(counts: Counts, numbers: Array) -> Counts:
    ends = np.cumsum([np.size(array) for array in counts.values()])
    parts = np.split(numbers, ends[:-1])
    return {name: part.reshape(np.shape(counts[name])) for name, part in zip(counts, parts, strict=True)}


def _check_members(name: str, note: JobNote, policy: MaskPolicy) -> None:
    """Raise unless the members are enough to hide each other, add to the job's sums, and are who they say."""
    if len(note.pool) < MIN_SITES or not note.pool.keys() <= set(note.spec.sites) or not note.masked:
        raise InputError(f"it adds its counts only to those of {MIN_SITES} or more sites of a masked job")
    if policy.pinned is None:
        return
    agents = {site: key for site, key in policy.pinned.items() if key.role == "agent"}
    for site, member in note.pool.items():
        if site != name:
            check_pinned(site, member.keys.lasting, agents)
