"""Put the report together: the plan's sections with their results, and what is said of the whole."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files

import jinja2

from fedlsq.messages.text import printable
from fedlsq.orchestrator.plans.plan import AnalysisPlan
from fedlsq.orchestrator.plans.report import figures
from fedlsq.orchestrator.plans.report.flow import flow_of
from fedlsq.orchestrator.plans.report.forest import Forest, forests, overviews
from fedlsq.orchestrator.plans.report.tables import JobView, view_of
from fedlsq.orchestrator.plans.result import PlanJob, PlanResult


@dataclass(frozen=True)
class _Section:
    """A heading of the plan, with the results under it."""

    title: str
    jobs: list[JobView]
    forests: list[Forest]


def report_html(plan: AnalysisPlan, result: PlanResult) -> str:
    """The whole report. The template escapes every value, so that users' text stays text."""
    sections = _sections(plan, result.jobs)
    versions = _data_versions(result.jobs)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: files(__package__).joinpath(name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_without_control_characters,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"rows": figures.count, "runs": _runs}
    return environment.get_template("report.html").render(
        name=plan.path.name,
        title=plan.path.stem,
        result=result,
        sections=sections,
        flow=flow_of(result.jobs, list(versions)),
        overviews=overviews(result.jobs, [plot for section in sections for plot in section.forests]),
        unanswered=[job for job in result.jobs if job.state != "done"],
        warnings=_warnings(sections),
        data_versions=versions,
        fedlsq_version=version("fedlsq"),
        earlier_versions=_earlier_versions(result.jobs),
        written=time.strftime("%Y-%m-%d %H:%M %Z"),
    )


def _without_control_characters(value: object) -> object:
    """Spell out what could hide text or turn it round. What the templates have made is left as it is."""
    if isinstance(value, str) and not hasattr(value, "__html__"):
        return printable(value)
    return value


def _sections(plan: AnalysisPlan, jobs: Sequence[PlanJob]) -> list[_Section]:
    starts = [(heading.number, heading.text) for heading in plan.headings]
    if not starts or jobs[0].line < starts[0][0]:
        starts.insert(0, (0, "Results"))
    ends = [*(start for start, _ in starts[1:]), jobs[-1].line + 1]
    sections = []
    for (start, title), end in zip(starts, ends, strict=True):
        own = [job for job in jobs if start < job.line < end]
        sections.append(_Section(title, [view_of(job) for job in own], forests(own)))
    return sections


def _warnings(sections: Sequence[_Section]) -> dict[str, list[int]]:
    """Each different warning, with the places in the plan of the jobs that have it."""
    found: dict[str, list[int]] = {}
    for section in sections:
        for each in section.jobs:
            for warning in each.warnings:
                found.setdefault(warning, []).append(each.job._line.position)
    return found


def _data_versions(jobs: Sequence[PlanJob]) -> dict[str, dict[str, list[int]]]:
    """For each site, the versions of its data, each with the places of the jobs that used it."""
    found: dict[str, dict[str, list[int]]] = {}
    for job in jobs:
        for site, each in job.data_versions.items():
            found.setdefault(site, {}).setdefault(each, []).append(job._line.position)
    return found


def _earlier_versions(jobs: Sequence[PlanJob]) -> dict[str, list[int]]:
    """The other versions of fedlsq from which results were kept, each with the places of those jobs."""
    found: dict[str, list[int]] = {}
    current = version("fedlsq")
    for job in jobs:
        if job._fedlsq_version not in ("", current):
            found.setdefault(job._fedlsq_version, []).append(job._line.position)
    return found


def _runs(positions: Sequence[int]) -> list[tuple[int, int]]:
    """Join rising numbers into runs, each as its first and its last: 1, 2, 3, 5 gives (1, 3) and (5, 5)."""
    runs: list[tuple[int, int]] = []
    for position in positions:
        if runs and position <= runs[-1][1] + 1:
            runs[-1] = runs[-1][0], position
        else:
            runs.append((position, position))
    return runs
