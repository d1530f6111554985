"""Play a job through on a site's own table, so that its operator sees all of its refusals at once."""

from collections.abc import Collection

import numpy as np

from fedlsq.messages.jobs import JobNote
from fedlsq.services.agent.memory import Earlier
from fedlsq.services.agent.site_data import SiteData
from fedlsq.shards.disclosure.gate import Recollection, RehearsalGate
from fedlsq.shards.disclosure.refusal import NO_ROWS_LEFT, Refusal, few_patients_refusal
from fedlsq.shards.disclosure.sketches import Elsewhere
from fedlsq.shards.disclosure.statement import Statement
from fedlsq.shards.jobs.site_half import SiteHalf
from fedlsq.shards.jobs.spec import Spec


class Rehearsal:
    """Rehearses jobs one after another. The memory compares each with those before it, and keeps none."""

    def __init__(self, site_data: SiteData, is_strict: bool) -> None:
        self._site_data = site_data
        self._is_strict = is_strict
        self._earlier = Earlier()

    def refusals(
        self, note: JobNote, job: SiteHalf[Spec], lifted: Collection[str], few_patients: int
    ) -> dict[str, Refusal]:
        """Return the refusals that a job would meet on this site's rows, by their keys.

        A rehearsal lacks the other sites' levels and knots, and the rounds of a fit. With fewer than
        `few_patients` here, those are likely to bring more refusals, so one is added that stands for them.
        """
        table_site, memory = self._site_data.table_site, self._site_data.memory
        if table_site is None or memory is None:
            return {}

        def consult_memory(statement: Statement, elsewhere: Elsewhere | None) -> Recollection:
            rows = statement.whole()
            used = int(np.count_nonzero(rows.used))
            if 0 < used < few_patients:
                foreseen.append(few_patients_refusal(used))
            adds_nothing = not used or statement.rows_behind_sums == 0
            if note.masked and adds_nothing and (~rows.used & ~rows.lacking).any():
                foreseen.append(NO_ROWS_LEFT)
            verdict = memory.judge(statement, note, self._is_strict, None, self._earlier)
            return Recollection(verdict.refusals, False, lambda: None)

        foreseen: list[Refusal] = []
        gate = RehearsalGate(lifted, consult_memory)
        table_site.rehearse(job, gate)
        gate.enforce(foreseen)
        return gate.found
