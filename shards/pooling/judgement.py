"""Judge a job's statement together with the other members of a pool.

The rules are those of `disclosure/rules.py` and of the memory. A site still answers only for its own
patients: it objects if a set that holds some of them is too small, with the other members' rows counted in.
A site whose own rows pass its limits has no objection to the sizes or the quantities.

The steps are:
1. the sizes and the sketches of the job's sets;
2. objections to those, and, readable only if there are none, the job's totals and its quantities;
3. objections to the quantities.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure import rules
from fedlsq.shards.disclosure.gate import Recollection
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Counts, Pool, Pooling
from fedlsq.shards.disclosure.refusal import UPDATE, Refusal
from fedlsq.shards.disclosure.rules import Sizes
from fedlsq.shards.disclosure.sketches import Elsewhere, sketches_of
from fedlsq.shards.disclosure.statement import UNNAMED, Shown, Statement
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.pooling import encodings, quantities
from fedlsq.shards.pooling.naming import Naming
from fedlsq.shards.pooling.objections import Objection, unless_objection
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array

_ASK_THE_OPERATORS = "or ask the operators: those whose patients it concerns have a request"
# A count of rows has at most so many binary digits.
_COUNT_BITS = 64
# These objections come after those to the sizes of sets.
_RANK_OF_MEMORY, _RANK_OF_FAULTS = 2**20, 2**21


class Totals(NamedTuple):
    """Counts of a job that may be added up and published, if the job passes."""

    size: int
    # This is not called at a site that objects, since an error from it could say something about the rows.
    own: Callable[[], Array]


_NO_TOTALS = Totals(0, lambda: np.zeros(0, np.int64))


class JointVerdict(NamedTuple):
    """What a member knows once a statement has passed."""

    # Whether this site relied on the others. If so, nothing that depends on its own few rows may leave it.
    is_on_total: bool
    # Whether it must keep its counts of rows to itself.
    withholds_counts: bool
    # Whether the job has turned out to show some member's own sums, so that each has judged its own rows.
    shows_own_sums: bool
    # The sum of all the members' `totals`.
    totals: Array
    # For each of the statement's `unnamed_levels`, those that have turned out to have enough rows overall.
    named_levels: dict[str, list[str]]


def passes_alone(guarded: GuardedTable, statement: Statement) -> bool:
    """Whether the site's own rows meet its limits, but for refusals that its operator has lifted."""
    return _first_standing(guarded, [rules.broken_rules(statement, guarded.limits)]) is None


def may_show_own_sums(guarded: GuardedTable, statement: Statement) -> bool:
    """Whether a member's rows pass its limits and its memory by themselves. If so, they are remembered so.

    Nothing is refused, and the other members have no part in it.
    """
    assert guarded.pool is not None
    if not passes_alone(guarded, statement):
        return False
    if guarded.gate.consult_memory is None:
        return True
    no_rows = np.zeros_like(sketches_of(statement.whole(), guarded.pool.row_marks()))
    recollection = guarded.gate.consult_memory(statement, Elsewhere(no_rows, True, True))
    if _first_standing(guarded, [recollection.refusals]) is not None:
        return False
    recollection.keep()
    return True


def judge_together(
    guarded: GuardedTable,
    own_statement: Statement,
    shared_statement: Statement,
    totals: Totals = _NO_TOTALS,
    is_draft: bool = False,
) -> Pooling[JointVerdict]:
    """Raise unless a job passes. Every member must call this at the same point of the job.

    Both statements are of this site's rows. In the shared one, every member has the same groupings with the
    same labels. A draft will be followed by a statement of the whole job, and so need not pass what only sums
    could break.
    """
    assert guarded.pool is not None
    return _Judgement(guarded, guarded.pool, own_statement, shared_statement).steps(totals, is_draft)


class _Judgement:
    """One member's part in judging one statement."""

    def __init__(self, guarded: GuardedTable, pool: Pool, own: Statement, shared: Statement) -> None:
        self._guarded = guarded
        self._limits = guarded.limits
        self._pool = pool
        self._own = own
        self._shared = shared
        self._sizes = rules.sizes_of(shared)
        self._shows_own_sums = pool.shows_own_sums or shared.shows_own_sums
        # All the rows of the table, used or not. The first step counts them.
        self._table_rows = 0
        self._naming = Naming(shared.unnamed_levels, {}, pool)
        if not pool.judges_total:
            guarded.judge(lambda: own)
        self._passes_alone = not pool.judges_total or passes_alone(guarded, own)

    def steps(self, totals: Totals, is_draft: bool) -> Pooling[JointVerdict]:
        """Go through the steps that this module's docstring lists."""
        sizes, stated = self._sizes, self._shared.quantities
        first_of_others = yield self._first_counts()
        others = sizes.like(first_of_others["rows"], first_of_others["sets"])
        # These two have the same sets, but count sites: those with rows in a set, and those wholly in it.
        sites_with_each = sizes.like(
            first_of_others["rows"], first_of_others["sites"] + (sizes.of_sets() > 0)
        )
        whole_sites = sizes.like(
            first_of_others["rows"], first_of_others["whole_sites"] + sizes.of_whole_groupings()
        )
        sites_with_rows = int(first_of_others["has_rows"]) + self._has_rows
        recollection = self._recollection(first_of_others["sketches"])
        own_second = self._counts_for_withholding(recollection)
        if "rare_levels" in first_of_others:
            own_second["names"] = self._naming.names(first_of_others["rare_levels"])
        objection = self._objection_to_sets(others, sites_with_each, recollection)

        own_second["totals"] = np.zeros(totals.size, np.int64)
        if objection is None:
            try:
                own_second["totals"] = totals.own()
            except PrivateInputError as fault:
                objection = self._objection_to_fault(fault)
        own_second["marked"] = encodings.capped(
            np.array(self._is_marked_out(sites_with_each, whole_sites)), 1
        )
        if stated is not None and sites_with_rows >= MIN_SITES:
            own_second |= quantities.counts_of(stated, sizes.used, self._pool)
        second_of_others = yield from unless_objection(objection, own_second)
        if 0 < sites_with_rows < MIN_SITES:
            raise InputError(
                f"with --pool-limits, {MIN_SITES} sites must add rows, or for Cox events, and fewer do: "
                "their total would give away their own sums"
            )
        withholds_counts = self._withholds_counts(own_second, second_of_others)
        if "names" in own_second:
            self._naming.read(second_of_others["names"])

        newly_shows_own_sums = (
            bool(own_second["marked"] + second_of_others["marked"]) and not self._shows_own_sums
        )
        if not is_draft and (stated is not None or newly_shows_own_sums):
            if newly_shows_own_sums:
                self._shows_own_sums = True
                recollection = self._recollection(first_of_others["sketches"])
            yield from unless_objection(self._last_objection(own_second, second_of_others, recollection), {})
        recollection.keep()
        is_on_total = self._pool.judges_total and not self._shows_own_sums
        if not is_draft:
            self._guarded.relies_on_pool = is_on_total
        return JointVerdict(
            is_on_total=is_on_total,
            withholds_counts=withholds_counts,
            shows_own_sums=self._shows_own_sums,
            totals=own_second["totals"] + second_of_others["totals"],
            named_levels={each: self._naming.levels_of(each) for each in self._shared.unnamed_levels},
        )

    @property
    def _has_rows(self) -> bool:
        return self._sizes.behind_sums > 0

    def _first_counts(self) -> Counts:
        of_sets, table = self._sizes.of_sets(), self._shared.whole()
        self._table_rows = len(table.used)
        counts = {
            "rows": self._sizes.of_rows(),
            "has_rows": np.array(self._has_rows, np.int64),
            "sets": encodings.capped(of_sets, self._pool.fewest),
            "sites": (of_sets > 0).astype(np.int64),
            "whole_sites": self._sizes.of_whole_groupings(),
            "sketches": sketches_of(table, self._pool.row_marks()),
        }
        if self._shared.unnamed_levels:
            counts["rare_levels"] = self._naming.counts()
        return counts

    def _recollection(self, sketches: Array) -> Recollection:
        """Compare the job with earlier ones. A site that judges its own rows has done that already."""
        consult_memory = self._guarded.gate.consult_memory
        if consult_memory is None or not self._pool.judges_total:
            return Recollection([], False, lambda: None)
        return consult_memory(self._shared, Elsewhere(sketches, self._shows_own_sums, self._passes_alone))

    # ---- Objections ----

    def _objection_to_sets(
        self, others: Sizes, sites_with_each: Sizes, recollection: Recollection
    ) -> Objection | None:
        checks: list[Iterable[Refusal]] = []
        if self._shows_own_sums and not self._passes_alone:
            checks += self._checks_on_own_rows()
        elif not self._passes_alone:
            size_checks = rules.size_checks(self._shared, self._sizes, others, self._limits)
            checks += [map(_over_all_sites, check) for check in size_checks]
            checks += [self._unnamed_levels(), self._sets_of_a_small_site(sites_with_each)]
        objection = _first_standing(self._guarded, checks)
        return objection or self._objection_of_memory(recollection)

    def _objection_of_memory(self, recollection: Recollection) -> Objection | None:
        objection = _first_standing(self._guarded, [recollection.refusals], first_rank=_RANK_OF_MEMORY)
        if objection is not None and objection.refusal is not None and objection.refusal.rule == UPDATE:
            # Every result says whose data has changed, and the analyst needs to know whom to ask.
            self._guarded.gate.enforce([objection.refusal])
        return objection

    def _objection_to_fault(self, fault: PrivateInputError) -> Objection:
        """Turn an error in the rows, such as the log of zero, into an objection that names no site.

        An analyst can make a term undefined for just one patient, and would otherwise learn where she is.
        """
        if not self._pool.judges_total:
            raise fault
        if self._guarded.log is not None:
            self._guarded.log(str(fault))
        return Objection(_RANK_OF_FAULTS, f"at one of the sites, {fault.public}", None)

    def _last_objection(self, own: Counts, others: Counts, recollection: Recollection) -> Objection | None:
        stated, fewest = self._shared.quantities, self._limits.min_level_rows
        checks: list[Iterable[Refusal]] = []
        if not self._passes_alone:
            if self._shows_own_sums:
                checks += self._checks_on_own_rows()
            elif stated is not None and self._sizes.used and fewest > 1 and "bits" in own:
                checks.append(map(_over_all_sites, quantities.refusals(stated, fewest, own, others)))
        return _first_standing(self._guarded, checks) or self._objection_of_memory(recollection)

    def _checks_on_own_rows(self) -> list[Iterable[Refusal]]:
        """List the checks of this site's rows alone, for a job that shows each site's own sums.

        A check's place in the list is the rank of its objection, and must mean the same at every member.
        Their own groupings differ, so the count of rows comes first and all the other rules share one place.
        """
        of_rows = rules.too_few_rows(self._own, self._sizes.used, 0, self._limits)
        return [map(_at_each_site, each) for each in (of_rows, rules.broken_rules(self._own, self._limits))]

    def _unnamed_levels(self) -> Iterator[Refusal]:
        """Refuse a level that no site has named, unless the pool is about to."""
        for key, sizes in self._sizes.groups.items():
            topic, levels = key.topic, self._shared.unnamed_levels.get(key.topic.subject)
            will_be_named = levels and all(self._naming.will_name(topic.subject, each) for each in levels)
            if sizes[UNNAMED] and not will_be_named:
                refusal = rules.small_group_refusal(
                    topic, self._limits, f"{topic.subject} has a rare level here"
                )
                yield _over_all_sites(refusal)

    def _sets_of_a_small_site(self, sites_with_each: Sizes) -> Iterator[Refusal]:
        """Refuse a group that no other site has, if this site has too few rows to show sums of its own."""
        for key, sizes in self._shown_groups():
            if any(size and sites_with_each.groups[key][label] == 1 for label, size in sizes.items()):
                for refusal in rules.too_few_rows(self._shared, sum(sizes.values()), 0, self._limits):
                    cause = (
                        f"{key.topic.subject} has a value that only one site has, and that site is too small"
                    )
                    yield refusal._replace(
                        cause=cause, remedy="Merge that value with others, or leave it out"
                    )

    # ---- Sums that are a site's own ----

    def _shown_groups(self) -> Iterator[tuple[rules.GroupingKey, dict[str, int]]]:
        """Yield each grouping with its sizes, except one that shows only the size of a single group."""
        for key, sizes in self._sizes.groups.items():
            if key.topic.shows is not Shown.SIZE or len(sizes) > 1:
                yield key, sizes

    def _is_marked_out(self, sites_with_each: Sizes, whole_sites: Sizes) -> bool:
        """Whether a grouping picks out this whole site, as the hospital's name does."""
        for key, sizes in self._shown_groups():
            own = [label for label, size in sizes.items() if size]
            sharing = [sites_with_each.groups[key][label] for label in own]
            if own and not key.topic.is_by_time and max(sharing) < MIN_SITES:
                # A small site's few patients may fall into rare groups by chance. Whole sites hardly do.
                is_of_whole_sites = sharing == [whole_sites.groups[key][label] for label in own]
                if is_of_whole_sites or sum(sizes.values()) >= self._limits.min_rows:
                    return True
        return False

    # ---- The counts of rows ----

    def _counts_for_withholding(self, recollection: Recollection) -> Counts:
        """Say whether this site's count is under its limits, and if it is not, roughly how large it is."""
        is_under_limits = False
        magnitudes = np.zeros(_COUNT_BITS, np.int64)
        # That a table has no complete row at all says nothing about whom the job chooses.
        has_only_incomplete_rows = not self._sizes.complete and self._table_rows >= self._limits.min_rows
        if self._pool.judges_total and not self._shows_own_sums and not has_only_incomplete_rows:
            checks = rules.checks_on_choice_of_rows(self._shared, self._sizes, Sizes(), self._limits)
            used, left_out = self._sizes.used, self._sizes.complete - self._sizes.used
            # The count of a subset, less that of all rows, is the count of the opposite subset.
            has_small_rest = 0 < left_out < self._limits.min_rows
            is_under_limits = any(chain(*checks)) or recollection.is_count_near or not used or has_small_rest
            magnitudes[self._sizes.used.bit_length()] = not is_under_limits
        return {"under_limits": np.array(is_under_limits, np.int64), "magnitudes": magnitudes}

    def _withholds_counts(self, own: Counts, others: Counts) -> bool:
        """Whether this site must keep its counts of rows to itself.

        It must if they are under its limits. What such sites have between them follows from the total, and
        may be a single patient. So the smallest of the remaining sites, by the binary digits of their counts,
        withhold too.
        """
        if own["under_limits"]:
            return True
        if not others["under_limits"] or not own["magnitudes"].any():
            return False
        return not others["magnitudes"][: own["magnitudes"].argmax()].any()


def _first_standing(
    guarded: GuardedTable, checks: Iterable[Iterable[Refusal]], first_rank: int = 0
) -> Objection | None:
    """Return the first refusal that the operator has not lifted, with the rank of its check."""
    for rank, refusals in enumerate(checks, first_rank):
        for refusal in refusals:
            if not guarded.gate.lets_through(refusal.key):
                return Objection(rank, f"{refusal.message}, {_ASK_THE_OPERATORS}", refusal)
    return None


def _over_all_sites(refusal: Refusal) -> Refusal:
    return refusal._replace(cause=_with_place(refusal.cause, "over all the sites"))


def _at_each_site(refusal: Refusal) -> Refusal:
    cause = _with_place(refusal.cause, "at each site")
    remedy = "Do without effects, groups or clusters for the sites, and without terms that tell them apart"
    return refusal._replace(cause=f"the job shows each site's own sums, so {cause}", remedy=remedy)


def _with_place(cause: str, place: str) -> str:
    """Reword a rule that speaks of the rows "here"."""
    return re.sub(r"(?<=\w) here\b(?=$|[,:])", f" {place}", cause)
