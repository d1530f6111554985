"""The server's side of a survey: ask every site a question, and check the form of each report."""

import re
from collections.abc import Mapping
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from fedlsq.solvers.errors import FederationError, SitesError
from fedlsq.solvers.exchange import Report, Steps, Survey

M = TypeVar("M", bound=BaseModel)

# If a question holds TOLERANT, a site that refuses reports that under REFUSAL, and so the round goes on.
TOLERANT = "tolerant"
REFUSAL = "refusal"
# A question holds under FINAL the design that sums are to follow under, so that each site can judge it first.
FINAL = "final"
# Stands for the report of a site that was to judge the job with others, of which one has refused by itself.
UNDECIDED = "undecided"


def survey(question: Report, model: type[M], needs: tuple[str, ...] = ()) -> Steps[dict[str, M]]:
    """Every site's report, checked against `model`."""
    return _checked((yield Survey(question, needs)), model)


def final_design(question: Report) -> str | None:
    """The design that a question asks a site to judge, if that is what it asks."""
    design = question.get(FINAL)
    if question.get("ask") == "levels" and isinstance(design, str):
        return design
    return None


class Inquiry:
    """A series of surveys that goes on without the sites that refuse, so that all refusals can be heard.

    `typed_names` maps what a site would call a part of the job to what the analyst typed for it.
    """

    def __init__(self, typed_names: Mapping[str, str] | None = None) -> None:
        self._typed_names = typed_names or {}
        # Each site's first reason for refusing.
        self.refusals: dict[str, str] = {}

    def ask(self, question: Report, model: type[M], needs: tuple[str, ...] = ()) -> Steps[dict[str, M]]:
        """The reports of the sites that have not refused, checked against `model`. Raises if all have."""
        reports = yield from self.hear(question, needs)
        if not reports:
            self.raise_refusals()
        return _checked(reports, model)

    def hear(self, question: Report, needs: tuple[str, ...] = ()) -> Steps[dict[str, Report]]:
        """The reports of the sites that have not refused, as they came."""
        reports: dict[str, Report] = yield Survey(question | {TOLERANT: True}, needs)
        for site, report in reports.items():
            if REFUSAL in report:
                self.refusals.setdefault(site, self._as_typed(str(report[REFUSAL])))
        answered = {site: report for site, report in reports.items() if UNDECIDED not in report}
        return {site: report for site, report in answered.items() if site not in self.refusals}

    def _as_typed(self, reason: str) -> str:
        if not self._typed_names:
            return reason
        longest_first = sorted(self._typed_names, key=len, reverse=True)
        return re.sub(
            "|".join(map(re.escape, longest_first)), lambda name: self._typed_names[name[0]], reason
        )

    def raise_refusals(self) -> None:
        if self.refusals:
            raise SitesError({f"agent {site}": reason for site, reason in sorted(self.refusals.items())})


def _checked(reports: Mapping[str, Report], model: type[M]) -> dict[str, M]:
    checked = {}
    for site, report in reports.items():
        try:
            checked[site] = model.model_validate(report)
        except ValidationError as error:
            raise FederationError(f"agent {site} described its data in a form that is not valid") from error
    return checked
