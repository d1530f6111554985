"""A job as the data that an analyst sends to a study, and back. A solve imports no pandas."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from fedlsq.messages.events import JobStatus
from fedlsq.messages.study import DescribeSpec, FitSpec, PackedArray, SolveSpec, Spec
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.job import Job
from fedlsq.solvers.errors import FederationError, InputError
from fedlsq.solvers.methods.ipg_sparse import Factors
from fedlsq.solvers.options import DEFAULT_MAX_ROUNDS, Options

if TYPE_CHECKING:
    from fedlsq.orchestrator.jobs.fit import FitJob

_OPTIONS = {field.name for field in fields(Options)}
_FIT_CHOICES = FitSpec.model_fields.keys() - _OPTIONS - {"kind", "sites", "check"}


def solve_spec(job: SolveJob) -> SolveSpec:
    arrays = {
        name: PackedArray.of(value)
        for name, value in vars(job.options).items()
        if isinstance(value, np.ndarray)
    }
    return SolveSpec.model_validate(_plain(job.options) | {"kind": "solve", "arrays": arrays})


def fit_spec(job: "FitJob", check: bool) -> FitSpec:
    choices = {name: getattr(job, name) for name in _FIT_CHOICES} | {"tests": list(job.tests)}
    try:
        return FitSpec.model_validate(
            _plain(job.options) | choices | {"kind": "fit", "check": check}, strict=False
        )
    except ValidationError as error:
        raise InputError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg'].lower()}") from None


def make_job(spec: Spec, is_masked: bool, factors: Factors | None = None) -> Job[Any]:
    if isinstance(spec, DescribeSpec):
        from fedlsq.orchestrator.jobs.describe import DescribeJob

        return DescribeJob(tuple(spec.columns), spec.by, is_masked)
    values = spec.model_dump(include=_OPTIONS, exclude_none=True)
    if isinstance(spec, SolveSpec):
        values |= {name: array.unpacked() for name, array in spec.arrays.items()}
        return SolveJob(Options(**values), factors)
    from fedlsq.orchestrator.jobs.check import CheckJob
    from fedlsq.orchestrator.jobs.fit import FitJob

    choices: dict[str, Any] = spec.model_dump(include=_FIT_CHOICES) | {"tests": tuple(spec.tests)}
    job = FitJob(options=Options(**values), confirms=True, **choices)
    return CheckJob(job) if spec.check else job


def outcome_of(job: JobStatus, stored: dict[str, Any]) -> Any:
    """The result of a job that has ended, or the error that it would have raised in a single run."""
    if not stored:
        if job.state in ("refused", "failed"):
            raise InputError(job.message) if job.is_bad_input else FederationError(job.message)
        raise FederationError(f"job {job.id} is {job.state}{f': {job.message}' if job.message else ''}")
    try:
        return _kind_of_result(job)._from_stored(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise FederationError(
            f"cannot read the result of job {job.id}: is the server's release newer?"
        ) from error


def _kind_of_result(job: JobStatus) -> Any:
    if job.asked["kind"] == "solve":
        return Result
    from fedlsq.orchestrator.results.check import Check
    from fedlsq.orchestrator.results.description import Description
    from fedlsq.orchestrator.results.model import Model

    return Description if job.asked["kind"] == "describe" else Check if job.asked.get("check") else Model


def _plain(options: Options) -> dict[str, Any]:
    values = {
        name: value for name, value in vars(options).items() if not isinstance(value, np.ndarray | None)
    }
    rounds = int(values.pop("max_rounds"))
    numbers = {name: value if name == "method" else float(value) for name, value in values.items()}
    return numbers | ({} if rounds == DEFAULT_MAX_ROUNDS else {"max_rounds": rounds})
