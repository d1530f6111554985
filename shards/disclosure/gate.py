"""The one place at which a refusal takes effect, unless the site's operator has lifted it."""

from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple

from fedlsq.shards.disclosure.refusal import Refusal, RefusalError, few_patients_refusal

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.sketches import Elsewhere
    from fedlsq.shards.disclosure.statement import Statement

FEW_PATIENTS_KEY = few_patients_refusal(0).key


class Recollection(NamedTuple):
    """What a study's memory finds when it compares a job's statement with those of earlier jobs."""

    refusals: list[Refusal]
    # Whether this site's own count of rows, beside an earlier one, could show a few of its patients.
    is_count_near: bool
    # To be called once the statement has passed, so that it is remembered when the job's answers leave.
    keep: Callable[[], None]


ConsultMemory = Callable[["Statement", "Elsewhere | None"], Recollection]


class Gate:
    """Stops one job at the first of its refusals whose key is not among the `lifted` ones.

    Only the first is raised. The list of all of them would tell the analyst more about the rows.
    """

    def __init__(self, lifted: Collection[str] = (), consult_memory: ConsultMemory | None = None) -> None:
        self.lifted = lifted
        self.consult_memory = consult_memory

    def lets_through(self, key: str) -> bool:
        return key in self.lifted or (FEW_PATIENTS_KEY in self.lifted and key.startswith("min-"))

    def enforce(self, refusals: Iterable[Refusal]) -> None:
        for refusal in refusals:
            if not self.lets_through(refusal.key):
                raise RefusalError(refusal)


class OpenGate(Gate):
    """Stops nothing, for a job whose limits are all set aside."""

    def lets_through(self, key: str) -> bool:
        return True


class RehearsalGate(OpenGate):
    """Stops nothing, and collects every refusal that is not lifted, so that the operator sees them at once.

    Nothing that is computed behind it may leave the site.
    """

    def __init__(self, lifted: Collection[str], consult_memory: ConsultMemory | None) -> None:
        super().__init__(lifted, consult_memory)
        self.found: dict[str, Refusal] = {}

    def enforce(self, refusals: Iterable[Refusal]) -> None:
        for refusal in refusals:
            if not Gate.lets_through(self, refusal.key):
                self.found.setdefault(refusal.key, refusal)
