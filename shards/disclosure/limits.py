"""What a site's operator refuses to compute, whatever the server asks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedlsq.shards.disclosure import single_rows
from fedlsq.shards.disclosure.concentration import RoundGuard
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.formulas.site.design_rows import DesignRows, count_events
from fedlsq.shards.names import quoted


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
        self.check_levels(design.row_dropper, [rows.made_missing])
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
        """Refuse too few events or non-events. It counts rows, as a weight could make one look like many."""
        design = rows.encoder.design
        response = design.kind.response
        if response.has_events:
            events, non_events = np.sum(rows.each(count_events), axis=0)
            counts = {"events": events}
            if response.is_binary:
                counts["non-events"] = non_events
            for name, count in counts.items():
                if 0 < count < self.min_level_rows:
                    raise RefusalError(
                        "min-level-rows",
                        f"{quoted(design.parsed_response.name, 80)} needs at least "
                        f"{self.min_level_rows:,} rows with {name} here, or none",
                    )
        self.check_rows(design.kind.rows_behind_sums(rows.summed))

    def _check_parameters(self, rows: DesignRows) -> None:
        design = rows.encoder.design
        widths = [design.width_at_one_site(term) for term in design.terms]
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
