"""A study site's memory of the sets of rows that it has answered for.

If the sums over two sets differ by one or two patients, the difference is those patients' values. So each
set of a job is compared with every earlier one, by a rule that does not depend on which came first.

With --pool-limits, a set is kept with a sketch of its rows at the other sites. Two sets that differ by a few
rows here are then fine if, with the rows by which they differ there, that makes enough.
"""

import hashlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.text import job_title
from fedlsq.services.agent.cohorts import Cohort, Cohorts, as_number, unzipped, zipped
from fedlsq.services.folder import Database
from fedlsq.shards.disclosure.refusal import MEMORY, STRICT_MISSING, UPDATE, Refusal, patients
from fedlsq.shards.disclosure.row_sets import RowSet, row_sets
from fedlsq.shards.disclosure.sketches import Elsewhere, fewest_rows_in
from fedlsq.shards.disclosure.statement import Shown, Statement

# A job's title is kept with each of its sets, and quoted in refusals, up to this length.
_TITLE_LENGTH = 160


class _Asked(NamedTuple):
    """The job that a set was first stated for. Sets from fedlsq 0.2 have no analyst and no title."""

    job: int
    analyst: str | None
    title: str | None


class _Standing(Enum):
    """On what grounds a set that a pool has judged was answered for."""

    # Only the total over the pool passed this site's limits.
    ON_TOTAL = auto()
    # This site's own rows passed them too.
    PASSES_ALONE = auto()
    # They had to, since the job showed this site's own sums.
    OWN_SUMS = auto()


class _InPool(NamedTuple):
    """What is known of a set at the other members of a pool."""

    # Names the members. Sketches can be compared only within one pool.
    pool: str
    sketch: bytes
    standing: _Standing

    def fewest_rows(self, other: "_InPool | None" = None) -> int:
        """At least how many rows the set has at the others, or by how many it differs from another there."""
        words = np.frombuffer(self.sketch, "<i8")
        return fewest_rows_in(words if other is None else words - np.frombuffer(other.sketch, "<i8"))


class _KnownSet(NamedTuple):
    """A set of rows, in the form that `cohorts.py` explains. `RowSet` explains the fields."""

    members: int
    lacking: int
    kept_despite_gap: int
    shows: Shown
    cohort: Cohort
    asked: _Asked
    in_pool: _InPool | None
    # Its place in the order in which sets were remembered. None for a set of the job being judged.
    id: int | None = None


class _Difference(Enum):
    """Why two sets differ by only a few rows."""

    # The analyst's choice of rows makes at least one of them differ.
    CHOSEN = auto()
    # Otherwise: an update of the table has added, removed or changed at least one of them.
    UPDATED = auto()
    # Otherwise: each of them lacks a value that one of the two jobs needs.
    MISSING = auto()


class _NewSet(NamedTuple):
    """A set as it is to be stored."""

    digest: bytes
    size: int
    members: bytes
    lacking: bytes
    kept_despite_gap: bytes
    shows: Shown
    decides_rows: bool
    in_pool: _InPool | None
    # Whether it is near to no earlier set, and so needs no second look when it is asked for again.
    is_clear: bool


@dataclass
class Verdict:
    """What the memory finds in one statement."""

    refusals: list[Refusal] = field(default_factory=list)
    new_sets: list[_NewSet] = field(default_factory=list)
    # The earlier jobs from which it differs by a few rows through missing values alone.
    near_jobs: set[int] = field(default_factory=set)
    # Whether the choice of its rows is near to an earlier one here, though not over the whole pool.
    is_count_near: bool = False


@dataclass
class Earlier:
    """The sets that a statement is compared with, as far as they have been needed."""

    # The digests of the sets that have been judged.
    seen: set[bytes] = field(default_factory=set)
    # The sets of each size: those in the store, and then those that have been judged.
    by_size: dict[int, list[_KnownSet]] = field(default_factory=dict)


class Memory:
    """The memory, for one version of the table. Sets are near if they differ by fewer than `fewest` rows."""

    def __init__(self, database: Database, cohorts: Cohorts, fewest: int) -> None:
        self._database = database
        self.cohorts = cohorts
        self._fewest = fewest

    def judge(
        self,
        statement: Statement,
        note: JobNote,
        is_strict: bool,
        elsewhere: Elsewhere | None,
        earlier: Earlier | None = None,
    ) -> Verdict:
        """Compare a job's sets with the earlier ones, and with each other. Nothing is remembered yet.

        With `is_strict`, even a difference through missing values is refused. Jobs that are judged with the
        same `earlier` are compared with each other too.
        """
        if earlier is None:
            earlier = Earlier()
        verdict = Verdict()
        asked = _asked(note)
        seen, by_size = earlier.seen, earlier.by_size
        for row_set in row_sets(statement, self._fewest, elsewhere):
            new = self._new_set(row_set, None if elsewhere is None else _in_pool(row_set, note, elsewhere))
            if new.digest in seen:
                continue
            seen.add(new.digest)
            stored = self._database.read("SELECT * FROM row_sets WHERE digest = ?", new.digest)
            if stored and stored[0]["is_clear"]:
                continue
            if stored:
                own = self._known_set(stored[0])
            else:
                masks = map(as_number, (new.members, new.lacking, new.kept_despite_gap))
                members, lacking, kept_despite_gap = masks
                own = _KnownSet(
                    members, lacking, kept_despite_gap, new.shows, self.cohorts.current, asked, new.in_pool
                )
            is_clear = True
            for other in self._sets_of_like_size(new.size, by_size):
                # A set that was remembered after this one has been judged against it already.
                if own.id is None or (other.id is not None and other.id < own.id):
                    is_clear &= self._compare(row_set, own, other, note, is_strict, verdict)
            if not stored:
                by_size[new.size].append(own)
                verdict.new_sets.append(new._replace(is_clear=is_clear))
        if verdict.new_sets:
            verdict.refusals += self._unrecognised_update()
        # The job's own refusals come first, since they would still stand once an update is accepted.
        verdict.refusals.sort(key=lambda refusal: refusal.rule == UPDATE)
        return verdict

    def remember(self, note: JobNote, verdicts: list[Verdict], only_choices: bool) -> None:
        """Store the new sets of a job's verdicts: all of them, or only the conditions that chose its rows."""
        sets = [each for verdict in verdicts for each in verdict.new_sets]
        if only_choices:
            sets = [each for each in sets if each.shows is Shown.CHOICE and each.decides_rows]
        if not sets:
            return
        with self._database.writing() as connection:
            cohort, asked = self.cohorts.store_current(), _asked(note)
            for each in sets:
                masks = map(zipped, (each.members, each.lacking, each.kept_despite_gap))
                values = [each.digest, each.size, *masks, each.is_clear, each.shows.name, cohort, *asked]
                if each.in_pool is None:
                    values += [None, None, None]
                else:
                    values += [each.in_pool.pool, each.in_pool.sketch, each.in_pool.standing.name]
                connection.execute(
                    "INSERT OR IGNORE INTO row_sets (digest, size, members, lacking, kept_despite_gap, "
                    "is_clear, shows, cohort, job, analyst, title, pool, sketch, standing) "
                    f"VALUES ({', '.join('?' * len(values))})",
                    values,
                )

    def _new_set(self, row_set: RowSet, in_pool: _InPool | None) -> _NewSet:
        masks = (row_set.members, row_set.lacking, row_set.kept_despite_gap)
        members, lacking, kept_despite_gap = map(self.cohorts.packed, masks)
        shows = row_set.shows
        if shows is Shown.ONE_COLUMN and not lacking:
            shows = Shown.SUMS
        # The usual set has the digest that fedlsq 0.2 gave it.
        identity = members + b"/" + lacking
        if kept_despite_gap or shows is not Shown.SUMS:
            identity = repr((members, lacking, kept_despite_gap, shows.name)).encode()
        if in_pool is not None:
            identity += repr((in_pool.pool, in_pool.sketch, in_pool.standing.name)).encode()
        size = as_number(members).bit_count()
        digest = hashlib.sha256(identity).digest()
        return _NewSet(
            digest, size, members, lacking, kept_despite_gap, shows, row_set.decides_rows, in_pool, True
        )

    def _sets_of_like_size(self, size: int, by_size: dict[int, list[_KnownSet]]) -> Iterator[_KnownSet]:
        reach = max(self._fewest - 1, 0)
        for near_size in range(size - reach, size + reach + 1):
            if near_size not in by_size:
                rows = self._database.read("SELECT * FROM row_sets WHERE size = ? ORDER BY id", near_size)
                by_size[near_size] = list(map(self._known_set, rows))
            yield from by_size[near_size]

    def _known_set(self, row: sqlite3.Row) -> _KnownSet:
        in_pool = None
        if row["pool"] is not None:
            in_pool = _InPool(row["pool"], row["sketch"], _Standing[row["standing"]])
        return _KnownSet(
            members=unzipped(row["members"]),
            lacking=unzipped(row["lacking"]),
            kept_despite_gap=unzipped(row["kept_despite_gap"]),
            shows=Shown[row["shows"]],
            cohort=self.cohorts.stored(row["cohort"]),
            asked=_Asked(row["job"], row["analyst"], row["title"]),
            in_pool=in_pool,
            id=row["id"],
        )

    def _compare(
        self,
        row_set: RowSet,
        own: _KnownSet,
        other: _KnownSet,
        note: JobNote,
        is_strict: bool,
        verdict: Verdict,
    ) -> bool:
        """Add to the verdict what a pair of sets would show, and return whether that is nothing."""
        count = _patients_between(own, other)
        if not 0 < count < self._fewest:
            return True
        if self._is_shown_as_it_is(own) and self._is_shown_as_it_is(other):
            return True
        difference = _why_different(own, other)
        if difference is None or (difference is _Difference.MISSING and _is_of_same_job(own, other)):
            return True
        if difference is not _Difference.UPDATED and count + _rows_elsewhere(own, other) >= self._fewest:
            is_counted = row_set.decides_rows or not row_set.subject
            if is_counted and (difference is _Difference.CHOSEN or is_strict):
                verdict.is_count_near = True
                return False
            return True
        if difference is _Difference.UPDATED:
            facts = f"{_for_operator(row_set)} and {_earlier(own, other, None)} differ by {patients(count)}"
            verdict.refusals.append(_update_refusal(own.cohort, facts))
        elif difference is _Difference.CHOSEN:
            verdict.refusals.append(self._too_near(MEMORY, row_set, own, other, note))
        elif is_strict:
            verdict.refusals.append(self._too_near(STRICT_MISSING, row_set, own, other, note))
        else:
            verdict.near_jobs.add(other.asked.job)
        return False

    def _is_shown_as_it_is(self, known: _KnownSet) -> bool:
        """Whether a set has so few rows here that the operator must have agreed to show them."""
        size = known.members.bit_count()
        if size and known.in_pool is not None and known.in_pool.standing is _Standing.ON_TOTAL:
            size += known.in_pool.fewest_rows()
        return size < self._fewest

    def _too_near(
        self, rule: str, row_set: RowSet, own: _KnownSet, other: _KnownSet, note: JobNote
    ) -> Refusal:
        rows = (
            f"the rows that {row_set.subject} picks out" if row_set.subject else "the rows that this job uses"
        )
        differing = own.members ^ other.members
        return Refusal(
            rule,
            # To accept it is to accept that the job shows just these patients, by whichever pair of sets.
            hashlib.sha256(f"{differing:x}".encode()).hexdigest()[:16],
            f"{rows} differ from {_earlier(own, other, note.analyst)} by fewer than {self._fewest:,}, "
            "so the two would give away the difference",
            "Choose the same rows as there, or rows that differ more",
            f"{_for_operator(row_set)} and {_earlier(own, other, None)} differ by "
            f"{patients(_patients_between(own, other))}, whose values would follow by subtraction",
        )

    def _unrecognised_update(self) -> Iterator[Refusal]:
        """Refuse where a patient or two may have come or gone unseen, among rows that all look different.

        That happens when a column is renumbered or corrected in the same update.
        """
        now = self.cohorts.current
        for earlier in self.cohorts.earlier[-1:]:
            change = abs(now.rows.bit_count() - earlier.rows.bit_count())
            new_rows, lost_rows = now.rows & ~earlier.rows, earlier.rows & ~now.rows
            if 0 < change < self._fewest and new_rows and lost_rows:
                facts = (
                    f"if the changed rows are the same patients, the table differs by just {patients(change)}"
                )
                yield _update_refusal(now, facts)


def _patients_between(one: _KnownSet, other: _KnownSet) -> int:
    """Count the patients by whom two sets differ. A corrected row leaves one cohort and joins the next."""
    differing = one.members ^ other.members
    if one.cohort is other.cohort:
        return differing.bit_count()
    updated = differing & (one.cohort.rows ^ other.cohort.rows)
    by_update = max((updated & one.members).bit_count(), (updated & other.members).bit_count())
    return (differing & ~updated).bit_count() + by_update


def _in_pool(row_set: RowSet, note: JobNote, elsewhere: Elsewhere) -> _InPool:
    members = sorted((site, member.marks) for site, member in note.pool.items())
    standing = _Standing.ON_TOTAL
    if elsewhere.shows_own_sums:
        standing = _Standing.OWN_SUMS
    elif elsewhere.passes_alone:
        standing = _Standing.PASSES_ALONE
    pool = hashlib.sha256(repr(members).encode()).hexdigest()[:16]
    return _InPool(pool, row_set.sketch.astype("<i8").tobytes(), standing)


def _rows_elsewhere(one: _KnownSet, other: _KnownSet) -> int:
    """At least how many rows of other sites are in any difference of the two sets' sums."""
    if one.in_pool is None or other.in_pool is None or one.in_pool.pool != other.in_pool.pool:
        return 0
    if one.in_pool.standing is other.in_pool.standing is _Standing.OWN_SUMS:
        return 0
    return one.in_pool.fewest_rows(other.in_pool)


def _why_different(one: _KnownSet, other: _KnownSet) -> _Difference | None:
    """Say why two near sets differ, or return None if no subtraction could make use of it."""
    if (one.shows is Shown.CHOICE) != (other.shows is Shown.CHOICE):
        return None
    for each, partner in ((one, other), (other, one)):
        # A job that had summed this one's column would have had to leave out every row that lacks it.
        if each.shows is Shown.ONE_COLUMN and each.lacking & partner.cohort.rows & ~partner.lacking:
            return None
    differing = one.members ^ other.members
    updated = differing & (one.cohort.rows ^ other.cohort.rows)
    # A row whose gap the analyst's own condition has seen to is not missing by accident.
    accidental = (one.lacking | other.lacking) & ~(one.kept_despite_gap | other.kept_despite_gap)
    if differing & ~updated & ~accidental:
        return _Difference.CHOSEN
    if one.shows is Shown.CHOICE:
        return None
    if updated:
        return _Difference.UPDATED
    return _Difference.MISSING


def _update_refusal(cohort: Cohort, facts: str) -> Refusal:
    cause = "its data has been updated, and old and new results would differ by very few patients"
    return Refusal(
        UPDATE,
        cohort.digest,
        cause,
        "Ask the site's operator, who has one request for the whole update",
        facts,
    )


def _asked(note: JobNote) -> _Asked:
    title = job_title({name: value for name, value in note.spec.as_asked().items() if name != "sites"})
    if len(title) > _TITLE_LENGTH:
        title = title[:_TITLE_LENGTH] + "..."
    return _Asked(note.id, note.analyst, title)


def _is_of_same_job(own: _KnownSet, other: _KnownSet) -> bool:
    return other.id is None and other.asked == own.asked


def _earlier(own: _KnownSet, other: _KnownSet, reader: str | None) -> str:
    """Name a set by its job, for an analyst or for the operator (None). Analysts see only their own jobs."""
    job, analyst, title = other.asked
    if _is_of_same_job(own, other):
        return "others that the same job picks out"
    if other.id is None:
        return f"those of another job of the plan ({title})"
    if title is None:
        return f"those of job {job}"
    if reader is None:
        return f"those of job {job} ({analyst}: {title})"
    return f"those of job {job} ({title if reader == analyst else 'by another analyst'})"


def _for_operator(row_set: RowSet) -> str:
    if not row_set.subject:
        return "the patients whom it uses"
    return f"under {row_set.subject}, the patients {row_set.label}".rstrip()
