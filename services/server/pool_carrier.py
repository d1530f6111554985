"""The server's part in limits on the total: it passes the sites' sealed shares around, and can read none."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from fedlsq.messages.pool import POOL, PREPARED, RESTARTED, Passing, Round
from fedlsq.shards.survey import REFUSAL, UNDECIDED, final_design
from fedlsq.solvers.errors import FederationError, SitesError
from fedlsq.solvers.exchange import Report, Request, Steps, Survey

# No question takes the sites nearly so many sums.
_MOST_STEPS = 60


class PoolLostError(Exception):
    """A member has restarted and lost its key, so the job must be offered again."""


class PoolCarrier:
    """Stands between a job and the sites. Where the `members` answer with shares, it hands all to each."""

    def __init__(self, members: Collection[str]) -> None:
        self._members = set(members)
        # The question on the final design. It is asked again to carry a round for the members to prepare,
        # since a site that is no member answers it too.
        self._carrier_of_rounds = Survey()
        self._prepared_operations: set[str] = set()
        self._last_round: Round | None = None

    def ask(self, query: Request | Survey) -> Steps[dict[str, Any]]:
        try:
            if isinstance(query, Survey):
                return (yield from self._survey(query))
            return (yield from self._request(query))
        except SitesError as refusal:
            _check_no_restart(refusal.reasons.values())
            raise

    def _survey(self, survey: Survey) -> Steps[dict[str, Report]]:
        reports = yield from _asked(survey)
        for _ in range(_MOST_STEPS):
            shares = _shares_in(reports)
            if shares.keys() != self._members:
                break
            reports = yield from _asked(survey, Passing(shares=shares))
        if shares and not any(REFUSAL in report for report in reports.values()):
            raise FederationError("the sites did not come to a verdict together: use one version of fedlsq")
        if final_design(survey.question) is not None:
            self._carrier_of_rounds, self._last_round = survey, None
            self._prepared_operations = {
                str(name) for each in reports.values() for name in each.get(PREPARED, ())
            }
        return reports | {site: {UNDECIDED: True} for site in shares}

    def _request(self, request: Request) -> Steps[dict[str, Any]]:
        if request.operation in self._prepared_operations:
            coming = Round.of(request)
            # Masks may repeat a request, and the members are still prepared for it then.
            if coming != self._last_round:
                reports = yield from _asked(self._carrier_of_rounds, Passing(round=coming))
                refusals = {site: report[REFUSAL] for site, report in reports.items() if REFUSAL in report}
                if refusals:
                    raise SitesError({f"agent {site}": str(reason) for site, reason in refusals.items()})
                self._last_round = coming
                passing = Passing(shares=_shares_in(reports))
                request = replace(request, options={**request.options, POOL: passing.model_dump_json()})
        total: dict[str, Any] = yield request
        return total


def _asked(survey: Survey, passing: Passing | None = None) -> Steps[dict[str, Report]]:
    if passing is not None:
        survey = replace(survey, question=survey.question | {POOL: passing.model_dump()})
    reports: dict[str, Report] = yield survey
    _check_no_restart(report.get(REFUSAL) for report in reports.values())
    return reports


def _shares_in(reports: dict[str, Report]) -> dict[str, str]:
    return {site: str(report[POOL]) for site, report in reports.items() if POOL in report}


def _check_no_restart(reasons: Iterable[object]) -> None:
    if any(RESTARTED in str(reason) for reason in reasons):
        raise PoolLostError
