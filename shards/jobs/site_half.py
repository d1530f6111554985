"""What a kind of job declares for the sites: what it may ask, what that shows, and who answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from fedlsq.shards.disclosure.traits import Exposure, Traits
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.exchange import Report, Steps
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.rows import Rows

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.guarded_table import GuardedTable

S = TypeVar("S", bound=Spec)


class Consent(NamedTuple):
    """What a job would show of a site, in words for its operator."""

    # What the site's reports tell. It completes "The server would learn".
    reports: str
    # Which sums leave, or nothing if none does.
    sums: str
    # Which of those are this site's own even under masks, if the job's options say that any are.
    own_sums: str = ""
    # Anything else about this site that masks may not hide. It completes "In spite of the masks,".
    caveat: str = ""


class TableAnswers(Protocol):
    """One table's answers to one kind of job. Each method raises where the site's limits refuse.

    A `design` is the text, sent with every request, that says how the table becomes rows. Before anything
    about the rows leaves, the kind must give `GuardedTable.judge` a statement of all that it would show.
    """

    def answer(self, question: Report) -> Report | None:
        """The report for one of the kind's `questions`, or None if the question is malformed."""

    def rows(self, design: str) -> Rows:
        """The rows that the design's operations work on."""

    def traits(self, design: str) -> Traits:
        """What sets those rows apart from other sites', for judging whether masks hide them."""


class SiteHalf(ABC, Generic[S]):
    """A site's half of one kind of job.

    The class says how a table answers such jobs. An instance is one job of a study, and says what the
    server may ask for it. Whatever it does not allow is refused.
    """

    spec_type: type[S]
    # False for a job on a matrix.
    needs_table: ClassVar[bool] = True
    # The values of "ask" in the questions that this kind's `TableAnswers` answers.
    questions: ClassVar[tuple[str, ...]] = ()
    # A field that this kind's designs have and no other kind's do, by which a site tells them apart.
    design_field: ClassVar[str | None] = None

    def __init__(self, spec: S, visible_columns: Sequence[str] = ()) -> None:
        self.spec = spec
        self.visible_columns = visible_columns

    @staticmethod
    def table_answers(table: "GuardedTable") -> TableAnswers:
        """The answers of one table. A kind that has `questions` or a `design_field` must give them."""
        raise NotImplementedError

    @staticmethod
    def exposures(design: str, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
        """The ways in which a design's masked totals would show the own sums of `site`."""
        raise NotImplementedError

    @property
    def needs(self) -> tuple[str, ...]:
        """What a site must be able to do to take up this job at all. A new kind uses `releases.added_in`."""
        return ()

    @property
    def part_of(self) -> S | None:
        """Another job that shows all that this one does. An acceptance of that job holds for this one."""
        return None

    @property
    def shows_own_sums(self) -> bool:
        """Whether the job shows each site's own sums in spite of masks, so that no total can excuse them."""
        return bool(self.consent("").own_sums)

    def rehearsal(self) -> Steps[object]:
        """The questions that the job asks before its first sum, as if this site were the only one.

        A site that refuses the job plays them through, to show its operator every refusal at once.
        """
        yield from ()
        return None

    @property
    def columns(self) -> list[str]:
        """The table's columns that the job reads."""
        return []

    @abstractmethod
    def consent(self, columns: str) -> Consent:
        """What the job would show. `columns` is the list of its columns, as text."""

    @abstractmethod
    def operations(self) -> list[Operation]:
        """The operations that the job may ask for."""

    def operations_under(self, design: str | None) -> list[Operation]:
        """Those of the `operations` that go with one design, for a job that has designs of several kinds."""
        return self.operations()

    @abstractmethod
    def allows_question(self, question: Report) -> bool:
        """Whether a question about the data belongs to the job."""

    @abstractmethod
    def allows_design(self, design: str | None) -> bool:
        """Whether the job may take sums under this design."""
