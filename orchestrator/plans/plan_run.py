"""One run of a plan: which job is next, what can be kept from earlier runs, and what to do with each answer.

It asks nothing itself. `on_files` and `in_study` take its jobs in turn, and tell it how each one ended.
"""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fedlsq.messages.events import JobState
from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.catalogue import server_half
from fedlsq.orchestrator.jobs.saved_model import with_model
from fedlsq.orchestrator.plans.folder import REPORT, JobRecord, PlanFolder, result_names
from fedlsq.orchestrator.plans.plan import AnalysisPlan, PlanLine
from fedlsq.orchestrator.plans.report.page import report_html
from fedlsq.orchestrator.plans.result import PlanJob, PlanResult
from fedlsq.orchestrator.results.anova import Anova
from fedlsq.orchestrator.results.report import saved_text
from fedlsq.shards.jobs.saved_model import SavedModelSpec
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import FedlsqError, InputError, SitesError, one_line

# For each site, a name for its data that changes whenever the data does.
Versions = Mapping[str, str]


def as_check(spec: Spec) -> Spec | None:
    """The job that says whether `spec` would be refused, and takes no sum. None if its kind has none."""
    return spec.model_copy(update={"check": True}) if "check" in spec.options() else None


def is_of_data(versions: Versions, spec: Spec, present: Versions) -> bool:
    """Whether a result with these versions is of the data that its job would be asked about now."""
    return versions == {site: each for site, each in present.items() if not spec.sites or site in spec.sites}


class PlanRun:
    """The progress of one run. A check is always asked anew, and neither reads nor writes the folder."""

    def __init__(self, plan: AnalysisPlan, out: Path, is_check: bool, log: Callable[[str], None]) -> None:
        self.plan = plan
        self.is_check = is_check
        self.warnings: list[str] = []
        self._folder = PlanFolder(out)
        self._log = log
        self._version = version("fedlsq")
        self._jobs: list[PlanJob] = []
        # The jobs that this run has answered, so that a line which repeats another is not asked again.
        self._answered: list[tuple[Spec, PlanJob]] = []

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder for as long as the block lasts. All else happens inside it."""
        with nullcontext() if self.is_check else self._folder:
            yield

    def specs(self) -> list[Spec]:
        """The plan's jobs. Those that apply the model of an earlier line do not hold that model yet."""
        return [line.spec for line in self.plan.lines if line.spec is not None]

    def record(self, spec: Spec) -> JobRecord:
        return JobRecord() if self.is_check else self._folder.record(spec)

    def jobs_to_ask(self, present: Versions | None) -> Iterator[Spec]:
        """Go through the plan, and yield each job that must be asked. Call `end` before taking the next.

        An earlier result is kept if it is of the `present` data. None keeps it whatever it is of.
        """
        if not self.is_check:
            names = [name for line in self.plan.lines for name in result_names(line)]
            self._folder.start_afresh([REPORT, *names])
        total = len(self.plan.lines)
        for line in self.plan.lines:
            self._log(f"[{line.position:>{len(str(total))}}/{total}] {line.command}")
            try:
                found = self._job_or_spec(line, present)
            except InputError as error:
                found = self._unanswered(error)
            if isinstance(found, PlanJob):
                self._add(found)
            else:
                yield found

    def new_token(self, spec: Spec) -> str:
        """Make the token for a job that is about to be submitted, and record it."""
        token = secrets.token_hex(16)
        if not self.is_check:
            self._folder.keep(spec, self.record(spec).model_copy(update={"token": token}))
        return token

    def end(self, spec: Spec, outcome: Any, versions: Versions) -> None:
        """Record the result of the job that was yielded last."""
        job = self._with_result(outcome, versions, self._version)
        if not self.is_check:
            record = JobRecord()
            if job.state == "done":
                record = JobRecord(
                    result=outcome._stored(), data_versions=dict(versions), fedlsq_version=self._version
                )
            self._folder.keep(spec, record)
        if job.state == "done":
            self._answered.append((spec, job))
        self._add(job)

    def end_unanswered(self, error: FedlsqError, state: JobState | None = None) -> None:
        """Note the error of the job that was yielded last."""
        self._add(self._unanswered(error, state))

    def forget_token(self, spec: Spec) -> None:
        """Record that the job that was submitted for `spec` has ended."""
        if not self.is_check:
            self._folder.keep(spec, self.record(spec).model_copy(update={"token": None}))

    def finish(self) -> PlanResult:
        """Write the report, once every line has had its turn."""
        warnings = [*self.warnings, *self._changes_of_data()]
        if self.is_check:
            return PlanResult(jobs=self._jobs, report=None, warnings=warnings)
        result = PlanResult(jobs=self._jobs, report=self._folder.path / REPORT, warnings=warnings)
        self._folder.write(REPORT, report_html(self.plan, result))
        return result

    @property
    def _line(self) -> PlanLine:
        """The line whose turn it is."""
        return self.plan.lines[len(self._jobs)]

    def _job_or_spec(self, line: PlanLine, present: Versions | None) -> PlanJob | Spec:
        """The line's job if it can be ended without asking the sites, and else what to ask them."""
        inputs = [self._saved_as(name) for name in line.reads]
        if self.is_check:
            check = None if line.spec is None else as_check(line.spec)
            return check or PlanJob(_line=line, state="done", message="not checked: only a run can tell")
        spec = line.spec
        if spec is None:
            return self._anova(inputs)
        if isinstance(spec, SavedModelSpec) and inputs:
            spec = with_model(spec, inputs[0].result)
        for earlier_spec, earlier in self._answered:
            if earlier_spec == spec:
                return replace(earlier, _line=line)
        return self._kept(spec, present) or spec

    def _saved_as(self, name: str) -> PlanJob:
        """The job of this run that saved under `name`. Raises an error if it was not answered."""
        job = next(job for job in self._jobs if job._line.saves == name)
        if job.state != "done":
            raise InputError(f"it needs {name}, and line {job.line}, which saves that, is not answered")
        return job

    def _anova(self, inputs: list[PlanJob]) -> PlanJob:
        one, other = inputs
        return self._with_result(Anova.of(one.result, other.result), one.data_versions, self._version)

    def _kept(self, spec: Spec, present: Versions | None) -> PlanJob | None:
        """The job as an earlier run answered it, if that answer still holds."""
        record = self.record(spec)
        if record.result is None:
            return None
        if present is not None and not is_of_data(record.data_versions, spec, present):
            self._note(
                "the result of an earlier run is not known to be of today's data, so it is asked again"
            )
            return None
        try:
            outcome = server_half(spec.job_name()).read_result(spec.as_asked(), record.result)
        except (KeyError, TypeError, ValueError):
            self._note("the result of an earlier run is damaged, so it is asked again")
            return None
        job = self._with_result(outcome, record.data_versions, record.fedlsq_version)
        return replace(job, _is_kept=True)

    def _with_result(self, outcome: Any, versions: Versions, fedlsq_version: str) -> PlanJob:
        return PlanJob(
            _line=self._line,
            state="refused" if getattr(outcome, "refusals", None) else "done",
            message=outcome.message,
            result=outcome,
            data_versions=dict(versions),
            _fedlsq_version=fedlsq_version,
        )

    def _unanswered(self, error: FedlsqError, state: JobState | None = None) -> PlanJob:
        if state is None:
            state = "refused" if isinstance(error, SitesError) else "failed"
        return PlanJob(_line=self._line, state=state, message=one_line(error), error=error)

    def _add(self, job: PlanJob) -> None:
        """End the current line's turn: save its result, and say how it went unless all is well."""
        if job.result is not None and not self.is_check:
            for name in result_names(job._line):
                self._folder.write(name, saved_text(job.result, name))
        self._jobs.append(job)
        if job.state != "done":
            self._note(job.state)
        elif job.result is None:
            self._note(job.message)
        elif job._is_kept:
            self._note("kept from an earlier run")
        for warning in job.warnings:
            self._note(f"warning: {warning}")

    def _note(self, text: str) -> None:
        self._log(f"    {text}")

    def _changes_of_data(self) -> list[str]:
        """Warn if the results are not all of the same data."""
        seen: dict[str, set[str]] = {}
        for job in self._jobs:
            for site, each in job.data_versions.items():
                seen.setdefault(site, set()).add(each)
        changed = [site for site, versions in seen.items() if len(versions) > 1]
        if not changed:
            return []
        return [
            f"the data at {name_some(changed)} changed while the plan ran, so the results are of different "
            "data: run it again"
        ]
