"""A site's refusal: what the analyst is told of it, and what the site's operator is told."""

from typing import NamedTuple

from fedlsq.solvers.errors import InputError, refused_by

# The rules that are not named after an option of `fedlsq agent`.
MEMORY = "memory"
UPDATE = "update"
SITES = "sites"
# The memory's rule for jobs that differ only through missing values. It has an option.
STRICT_MISSING = "strict-missing"


class Refusal(NamedTuple):
    """One way in which a job breaks one of a site's rules."""

    # The option that sets the rule, such as "min-rows", or one of the rules above.
    rule: str
    # What the rule was broken by. With the rule, it tells this refusal from the job's others.
    subject: str
    # The cause and the remedy, for the analyst. Neither quotes or counts any data.
    cause: str
    remedy: str
    # What the job would show, with the levels and the numbers of patients. It never leaves the site.
    facts: str = ""

    @property
    def key(self) -> str:
        """The name under which an operator's acceptance lifts it."""
        return refusal_key(self.rule, self.subject)

    @property
    def message(self) -> str:
        """The line that the analyst gets."""
        return f"{refused_by(self.rule)}{self.cause}. {self.remedy}"


class RefusalError(InputError):
    """Raised at a site for the first refusal that stands. Its text may leave the site."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.message)
        self.refusal = refusal

    def __reduce__(self) -> tuple[type["RefusalError"], tuple[Refusal]]:
        return RefusalError, (self.refusal,)


class JointRefusalError(InputError):
    """A refusal by all the members of a pool. `own` is this site's objection, if it has one."""

    def __init__(self, message: str, own: Refusal | None) -> None:
        super().__init__(message)
        self.own = own


NO_ROWS_LEFT = Refusal(
    "secure-sum",
    "no rows",
    "the job leaves it no rows, so the total would be of fewer sites",
    "Choose rows that every site has",
    "this job's totals, less those of one that includes this site, would be this site's own sums",
)


def few_patients_refusal(count: int) -> Refusal:
    """A refusal that stands for all that a job with so few patients may yet meet from the limits on rows."""
    return Refusal(
        "min-rows",
        "few patients",
        "the job has few patients here",
        "Ask for more rows",
        f"with only {patients(count)} here, the job may set single patients apart in further ways, which "
        "show only once all the sites take part. Any of their values in its columns might be worked out",
    )


def refusal_key(rule: str, subject: str) -> str:
    return f"{rule} {subject}"


# The key of the refusal of a job that has too few rows at a site.
TOO_FEW_ROWS = refusal_key("min-rows", "rows")


def as_sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}."


def patients(count: int) -> str:
    """Count rows for an operator, who thinks of them as patients."""
    return "1 patient" if count == 1 else f"{count:,} patients"
