"""What a site's operator refuses to compute, whatever the server asks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure import single_rows
from fedlsq.shards.disclosure.allowed_models import AllowedModels
from fedlsq.shards.disclosure.concentration import RoundGuard
from fedlsq.shards.disclosure.grammar import check_plain
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.site.design_rows import DesignRows, count_events
from fedlsq.shards.names import column_key, nearest, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.cox import CoxRows
from fedlsq.solvers.sums.families import COX, FAMILIES


@dataclass(frozen=True)
class Limits:
    """Each field is the flag of the same name. 0 turns a rule off."""

    min_rows: int
    min_level_rows: int
    min_rows_per_parameter: int
    allow_columns: tuple[str, ...] | None = None
    allow_formula: tuple[str, ...] = ()
    grammar: Literal["plain", "any"] = "any"
    max_fit_rounds: int = 0

    def check_rows(self, count: int) -> None:
        if 0 < count < self.min_rows:
            raise RefusalError("min-rows", f"a fit needs at least {self.min_rows:,} complete rows here")

    def check_levels(self, name: str, counts: Iterable[int]) -> None:
        if any(0 < count < self.min_level_rows for count in counts):
            raise self._too_rare(name)

    def check_design(self, rows: DesignRows) -> None:
        """The rules again, on the rows as built: a server need not have asked for the levels first."""
        if not rows.count:
            return
        self.check_rows(rows.count)
        self._check_parameters(rows)
        if (fewest := self.min_level_rows) <= 1:
            return
        self._check_events(rows)
        design, rows = rows.encoder.design, rows.shown
        self.check_levels(
            design.subset or next((each.name for each in design.expressions if each.cut), ""), [rows.outside]
        )
        for search in (single_rows.rare_cells, single_rows.rare_indicators, single_rows.rare_conditions):
            for name in search(rows, fewest):
                raise self._too_rare(name)
        for name in single_rows.singled_out(rows, fewest):
            raise RefusalError(
                "min-level-rows", f"{quoted(name, 80)} singles out a row, alone or with the other columns"
            )

    def guard(self) -> RoundGuard | None:
        checks_weights = self.min_level_rows > 1
        return (
            RoundGuard(self.max_fit_rounds, checks_weights) if checks_weights or self.max_fit_rounds else None
        )

    def _check_events(self, rows: DesignRows) -> None:
        """In rows, since counts and weights could make one patient look like many."""
        family = rows.encoder.design.family
        if family is None:
            return
        events, others = np.sum(rows.each(count_events), axis=0)
        has_two_sides = family == COX or FAMILIES[family].is_bounded
        for name, count in (
            ("events", events),
            ("non-events", others * has_two_sides),
        ):
            if 0 < count < self.min_level_rows:
                response = quoted(rows.encoder.design.parsed_response.name, 80)
                raise RefusalError(
                    "min-level-rows",
                    f"{response} needs at least {self.min_level_rows:,} rows with {name} here, or none",
                )
        if isinstance(rows.summed, CoxRows):
            self.check_rows(int(rows.summed.sorted.is_at_risk.sum()))

    def _check_parameters(self, rows: DesignRows) -> None:
        design = rows.encoder.design
        widths = [
            min(width, 1) if design.is_site_effect(term) else width
            for term, width in zip(design.terms, design.term_widths, strict=True)
        ]
        if sum(widths) * self.min_rows_per_parameter > rows.count:
            rule = (
                f"a model may have at most one parameter for every {self.min_rows_per_parameter:,} rows here"
            )
            if (most := max(widths)) > 1:
                rule += f", and {quoted(design.term_name(design.terms[widths.index(most)]), 80)} has {most:,}"
            raise RefusalError("min-rows-per-parameter", rule)

    def _too_rare(self, name: str) -> RefusalError:
        return RefusalError(
            "min-level-rows",
            f"every level or indicator of {quoted(name, 80)} needs at least "
            f"{self.min_level_rows:,} rows here",
        )


NO_LIMITS = Limits(0, 0, 0)


class Offer:
    """What the limits let a server know of one table and ask of it, before any row is read."""

    def __init__(self, limits: Limits, table: Columns) -> None:
        self._limits = limits
        self._allowed = None if limits.allow_columns is None else set(map(column_key, limits.allow_columns))
        for name in limits.allow_columns or ():
            if column_key(name) not in map(column_key, table.names):
                raise InputError(f"{table.label} has no column {quoted(name)} (given to --allow-columns)")
        self.columns = [
            name for name in table.names if self._allowed is None or column_key(name) in self._allowed
        ]
        self._models = AllowedModels(limits.allow_formula, self.columns) if limits.allow_formula else None
        if self._models is not None and self._allowed is None:
            self.columns = [name for name in self.columns if column_key(name) in self._models.columns]

    def check_columns(self, names: Iterable[str]) -> None:
        for name in names:
            if self._allowed is not None and column_key(name) not in self._allowed:
                hint = "".join(f": did you mean {quoted(near)}?" for near in nearest(name, self.columns))
                raise RefusalError("allow-columns", f"column {quoted(name)} is not on its list{hint}")
            if self._allowed is None and self._models and column_key(name) not in self._models.columns:
                raise RefusalError(
                    "allow-formula", f"column {quoted(name)} is in none of the models on its list"
                )

    def check(self, design: Design) -> None:
        self.check_columns(design.columns)
        if self._models is not None:
            self._models.check(design)
            for cluster in design.role("cluster"):
                if cluster.column is None:
                    raise RefusalError("allow-formula", "a cluster must be a column")
            if design.weights is not None and column_key(design.weights) in self._models.columns:
                raise RefusalError(
                    "allow-formula", f"column {quoted(design.weights)} may not serve as weights"
                )
        elif self._limits.grammar == "plain":
            for expression in design.expressions:
                check_plain(expression)
