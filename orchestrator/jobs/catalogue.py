"""The server's half of every kind of job: from a spec to the job that runs it, and to the job's result.

Each kind is a module of this folder with the two functions of `ServerHalf`. It is imported only when it is
needed, so that a solve loads no pandas. The sites' halves are listed in `shards/jobs/catalogue.py`.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, Protocol, cast

from fedlsq.messages.events import JobStatus
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.services.job import Job, Outcome
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.jobs.weighted import weighted_parts
from fedlsq.solvers.errors import FederationError, InputError, SitesError

SERVER_HALVES = (
    "solve",
    "fit",
    "describe",
    "survival",
    "validate",
    "margins",
)


class ServerHalf(Protocol):
    """What the module of a kind of job offers."""

    def make_job(self, spec: Any, setting: Setting) -> Job[Any]:
        """The job that a spec asks for. Raises InputError at once if its choices do not go together."""

    def read_result(self, asked: Mapping[str, Any], stored: dict[str, Any]) -> Outcome:
        """The result that a study has stored for a job that `asked` for this."""


def server_half(job_name: object) -> ServerHalf:
    if job_name not in SERVER_HALVES:
        raise InputError(f"this fedlsq does not know the kind of job {job_name!r}: upgrade it")
    return cast(ServerHalf, import_module(f"{__package__}.{job_name}"))


def make_job(spec: Spec, setting: Setting) -> Job[Any]:
    half, parts = server_half(spec.job_name()), weighted_parts(spec)
    if parts is None:
        return half.make_job(spec, setting)
    from fedlsq.orchestrator.jobs.weighted import WeightedJob

    return WeightedJob(parts, half.make_job(parts.weighted, setting), setting)


def outcome_of(job: JobStatus, stored: dict[str, Any]) -> Any:
    """The result of a study's job that has ended, or the error that it would have raised in a single run."""
    if not stored:
        if job.state not in ("refused", "failed"):
            detail = f": {job.message}" if job.message else ""
            raise FederationError(f"job {job.id} is {job.state}{detail}")
        if job.state == "refused":
            raise SitesError._from_line(job.message)
        if job.is_bad_input:
            raise InputError(job.message)
        raise FederationError(job.message)
    try:
        return server_half(job.asked["kind"]).read_result(job.asked, stored)
    except (KeyError, TypeError, ValueError) as error:
        raise FederationError(
            f"cannot read the result of job {job.id}: is the server's release newer?"
        ) from error
