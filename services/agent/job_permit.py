"""What one job of a study lets the server ask of a site, and the same in words for the site's operator."""

from collections.abc import Sequence
from functools import cached_property

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.masked import NEW_KEY, PEERS, PLAN, TRAITS
from fedlsq.messages.text import name_some
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.survey import FINAL, final_design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Request, Survey

# Starts the part of a request's words that the list of a plan's jobs shows too.
IN_SPITE_OF_MASKS = "In spite of the masks,"


class JobPermit:
    """Holds the server to the job that it announced.

    The rules about masks are the same for every job, and are here. All else is for the job's kind to allow.
    """

    def __init__(self, note: JobNote, visible_columns: Sequence[str]) -> None:
        self._note = note
        self.job = site_half(note.spec, visible_columns)
        # Every round repeats its design, which need be judged only once. Each has its operations' names.
        self._allowed_designs: dict[str | None, set[str]] = {}

    def check(self, query: Request | Survey) -> None:
        """Raise an error if a request or a question is no part of the job."""
        if isinstance(query, Request):
            is_allowed = self._allows_sum(query)
        else:
            is_allowed = self._allows_question(query.question)
        if not is_allowed:
            raise self._no_part_of_job()

    def check_operation(self, name: str) -> None:
        """Raise an error if the job has no use for an operation."""
        if name not in self._operation_names:
            raise self._no_part_of_job()

    def words(self) -> str:
        """What would leave the site, for its operator to accept or deny."""
        reports, sums, own_sums, caveat = self.job.consent(name_some(self.job.columns, 200))
        if not sums:
            return f"The server would learn {reports}. No sums would leave."
        if not self._note.masked:
            return f"The server would learn {reports}; and, for this site alone and not masked, {sums}."
        sites = name_some(self._note.spec.sites, 20)
        if own_sums or caveat:
            shown = [f"this site's own sums show: {own_sums}"] if own_sums else []
            shown += [caveat] if caveat else []
            return (
                f"The server would learn {reports}. Masked, and added up over {sites}: {sums}. "
                f"{IN_SPITE_OF_MASKS} {'; and '.join(shown)}."
            )
        return (
            f"The server would learn {reports}. Masked, so that it reads the total over {sites}: {sums}. "
            "For a level that no other site has, that total is this site's own sum."
        )

    def _no_part_of_job(self) -> InputError:
        return InputError(f"the server asked for something that is no part of job {self._note.id}")

    @cached_property
    def _operation_names(self) -> set[str]:
        return {operation.name for operation in self.job.operations()}

    def _allows_sum(self, request: Request) -> bool:
        if self._note.masked and PLAN not in request.options:
            return False
        if request.operation not in self._operation_names or not self._allows_design(request.design):
            return False
        return request.operation in self._allowed_designs[request.design]

    def _allows_question(self, question: Report) -> bool:
        if NEW_KEY in question:
            return self._allows_design(question.get(TRAITS))
        if PEERS in question:
            return self._allows_masking_group(question[PEERS], question.get(TRAITS))
        if FINAL in question:
            design = final_design(question)
            return design is not None and self._allows_design(design)
        return self.job.allows_question(question)

    def _allows_masking_group(self, peers: object, roll: object) -> bool:
        """Whether the sites to mask with are exactly the job's, and their design is the job's too."""
        keys = peers.get("keys") if isinstance(peers, dict) else None
        if not isinstance(keys, dict) or keys.keys() != set(self._note.spec.sites):
            return False
        return isinstance(roll, dict) and self._allows_design(roll.get("design"))

    def _allows_design(self, design: object) -> bool:
        if not isinstance(design, str | None):
            return False
        if design not in self._allowed_designs:
            if not self.job.allows_design(design):
                return False
            self._allowed_designs[design] = {each.name for each in self.job.operations_under(design)}
        return True
