"""Run a plan in a study, one job after another, so that a run that was killed can go on.

Each job's token is recorded before the job is submitted. The next run submits it with the same token, and
the server then gives it the job that it already has, whether that is still open or has ended since.
"""

from typing import Any

from fedlsq.messages.events import JobStatus
from fedlsq.messages.jobs import spec_text
from fedlsq.orchestrator.jobs.catalogue import outcome_of
from fedlsq.orchestrator.plans.plan_run import PlanRun, Versions, as_check, is_of_data
from fedlsq.orchestrator.plans.result import PlanResult
from fedlsq.services.analyst import Analyst
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError
from fedlsq.solvers.releases import upgrade_to

# The server's words for a job that has waited in vain for a site.
_SITE_IS_AWAY = " did not connect within "
# The words in which a server of 0.2 declines a job that comes with a plan.
_SERVER_KNOWS_NO_PLANS = "(plan: extra_forbidden)"


class _PlanSender:
    """Submits each job together with its whole plan, so that a site's operator gets one request for all."""

    def __init__(self, analyst: Analyst, specs: list[Spec]) -> None:
        self._analyst = analyst
        self._plan = list(dict.fromkeys(spec_text(spec.for_sites()) for spec in specs))

    async def run(self, spec: Spec, token: str | None = None) -> tuple[JobStatus, dict[str, Any]]:
        try:
            return await self._analyst.run(spec.model_copy(update={"plan": self._plan}), token=token)
        except InputError as error:
            if not self._plan or _SERVER_KNOWS_NO_PLANS not in str(error):
                raise
        self._plan = []
        return await self._analyst.run(spec, token=token)


async def run_in_study(run: PlanRun, connected: Analyst) -> PlanResult:
    """Run the plan to its end. If the study cannot be reached at all, that is an error."""
    await connected.greet()
    analyst = _PlanSender(connected, run.specs())
    with run.opened():
        present = await _before_first_job(run, analyst)
        # Once the server or a site is gone, every further job that needs it would wait as long, and fail.
        server_gone = site_gone = ""
        for spec in run.jobs_to_ask(present):
            if server_gone or (site_gone and not spec.sites):
                run.end_unanswered(FederationError(f"it was not asked: {server_gone or site_gone}"))
                continue
            try:
                job, stored = await _ask(run, analyst, spec, present)
            except FedlsqError as error:
                if isinstance(error, FederationError):
                    server_gone = str(error)
                run.end_unanswered(error)
            else:
                _end(run, spec, job, stored)
                if _was_broken_off(job) and _SITE_IS_AWAY in job.message:
                    site_gone = job.message
        return run.finish()


async def _before_first_job(run: PlanRun, analyst: _PlanSender) -> Versions | None:
    """Do what comes before the plan's first job, and return the present version of each site's data.

    Sites tell those only in answer to a job. So if there are results of earlier runs, one of those jobs is
    asked again as a check, which takes no sum. If that fails there are no versions, and all is asked again.
    None means that none of those jobs has a check.
    """
    records = [(spec, run.record(spec)) for spec in run.specs()]
    earlier = [spec for spec, record in records if record.result is not None]
    earlier += [spec for spec, record in records if record.token is not None]
    if not earlier:
        return {}
    # The best check is of all the sites, and one that older sites can answer as they did the job itself.
    earlier.sort(key=lambda spec: (bool(spec.sites), _check_needs_more(spec)))
    check = next(filter(None, map(as_check, earlier)), None)
    if check is None:
        run.warnings.append(
            "results of an earlier run are kept, though these kinds of job cannot tell whether the sites' "
            "data has changed since: to ask them again, give another --out"
        )
        return None
    sites = []
    if all(spec.sites for spec in earlier):
        sites = sorted({site for spec in earlier for site in spec.sites})
    try:
        job, stored = await analyst.run(check.model_copy(update={"sites": sites}))
    except InputError:
        # The server may be too old for the check, or no longer have one of the sites.
        return {}
    if _was_broken_off(job) and upgrade_to("0.3") not in job.message:
        raise FederationError(f"cannot find out whether the sites' data has changed: {job.message}")
    return _versions(stored)


def _check_needs_more(spec: Spec) -> bool:
    return site_half(as_check(spec) or spec).needs != site_half(spec).needs


async def _ask(
    run: PlanRun, analyst: _PlanSender, spec: Spec, present: Versions | None
) -> tuple[JobStatus, dict[str, Any]]:
    """Return a job's last status and its result. The job of a run that was killed is taken up first."""
    token = run.record(spec).token
    if token is not None:
        job, stored = await analyst.run(spec, token=token)
        if job.state == "done" and (present is None or is_of_data(_versions(stored), spec, present)):
            return job, stored
    return await analyst.run(spec, token=run.new_token(spec))


def _end(run: PlanRun, spec: Spec, job: JobStatus, stored: dict[str, Any]) -> None:
    try:
        outcome = outcome_of(job, stored)
    except FedlsqError as error:
        run.forget_token(spec)
        # A job that is done has an error too, if this release cannot read its result.
        run.end_unanswered(error, "failed" if job.state == "done" else job.state)
    else:
        run.end(spec, outcome, _versions(stored))


def _versions(stored: dict[str, Any]) -> Versions:
    return dict(stored.get("data_versions", {}))


def _was_broken_off(job: JobStatus) -> bool:
    """Whether a job ended for a reason other than what it asked, such as a site that was lost."""
    return job.state == "cancelled" or (job.state == "failed" and not job.is_bad_input)
