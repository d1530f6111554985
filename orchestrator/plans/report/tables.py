"""What the report shows of one job's result. A kind of result that has no table here shows its summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fedlsq.orchestrator.plans.report import effects, figures
from fedlsq.orchestrator.plans.report.calibration import CalibrationDrawing
from fedlsq.orchestrator.plans.report.curves import CurveDrawing
from fedlsq.orchestrator.plans.report.forest import Forest, forest_by_site
from fedlsq.orchestrator.plans.result import PlanJob
from fedlsq.orchestrator.results.anova import Anova
from fedlsq.orchestrator.results.applied.applied_model import AppliedModel
from fedlsq.orchestrator.results.applied.validation import Validation
from fedlsq.orchestrator.results.description import Description
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.heterogeneity import heterogeneity_table
from fedlsq.orchestrator.results.summary import all_warnings, heading, labelled_statistics, result_of
from fedlsq.orchestrator.results.survival import Survival

# The report has its own places for rows and tests. How the solver went is of interest only if it went badly.
_LEFT_OUT = ("rows used", "rows dropped", "for lack of", "solver", "test")


class BalanceView(NamedTuple):
    """What a job's propensity weights are, and how well they balance the groups."""

    caption: str
    table: Sequence[Sequence[str]]


@dataclass(frozen=True, kw_only=True)
class JobView:
    """The parts of one job in the report."""

    job: PlanJob
    # The line under the command.
    caption: str = ""
    # Rows of cells, of which the first is the header. A row whose label starts with a space is a detail.
    table: Sequence[Sequence[str]] = ()
    further_tables: Sequence[Sequence[Sequence[str]]] = ()
    curves: CurveDrawing | None = None
    forest: Forest | None = None
    calibration: CalibrationDrawing | None = None
    balance: BalanceView | None = None
    # The tests that the analyst asked for, each on a line.
    tests: Sequence[str] = ()
    # Labelled lines under the table.
    notes: Sequence[tuple[str, str]] = ()
    text: str = ""
    warnings: Sequence[str] = ()


def view_of(job: PlanJob) -> JobView:
    view = _view_of_result(job)
    propensity = getattr(job.result, "propensity", None)
    if propensity is None:
        return view
    return replace(view, balance=BalanceView(propensity._caption(), propensity._table(figures.figure)))


def _view_of_result(job: PlanJob) -> JobView:
    result = job.result
    if job.state != "done":
        return JobView(job=job)
    if isinstance(result, Estimates):
        return JobView(
            job=job,
            caption=heading(result)[1],
            table=_model_table(result),
            further_tables=_heterogeneity_tables(result),
            forest=forest_by_site(job),
            tests=[result_of(test) for test in result.tests],
            notes=_model_notes(result),
            warnings=all_warnings(result),
        )
    if isinstance(result, Description):
        table = result._table()
        notes = [("note", " ".join(result._notes()).removesuffix("."))] if result._notes() else []
        return JobView(
            job=job, caption=result._caption(table), table=table, notes=notes, warnings=job.warnings
        )
    if isinstance(result, Survival):
        return JobView(
            job=job,
            caption=result._caption(),
            curves=CurveDrawing(result._figure()),
            table=result._groups_table(),
            further_tables=result._times_tables(),
            notes=result._notes(),
            warnings=job.warnings,
        )
    if isinstance(result, AppliedModel):
        points = result._points() if isinstance(result, Validation) else []
        return JobView(
            job=job,
            caption=f"{' '.join(result.formula.split())}; {result._caption()}",
            calibration=CalibrationDrawing(points) if points else None,
            further_tables=result._tables(figures.figure, figures.p_value),
            notes=[(label.strip(), text) for label, text in result._notes()],
            warnings=job.warnings,
        )
    if isinstance(result, Anova):
        return JobView(
            job=job, caption="; ".join(result.tests()), table=result.table(), warnings=job.warnings
        )
    lines = [line for line in result.summary().split("\n") if not line.startswith("warning: ")]
    return JobView(job=job, text="\n".join(lines).strip("\n"), warnings=job.warnings)


def _heterogeneity_tables(model: Estimates) -> list[list[list[str]]]:
    if not model.heterogeneity:
        return []
    header, *rows = heterogeneity_table(model.heterogeneity, figures.figure, figures.p_value)
    return [[["heterogeneity between sites", *header[1:]], *rows]]


def _model_notes(model: Estimates) -> list[tuple[str, str]]:
    references = effects.reference_levels(model.design, range(len(model.design.factors)))
    used = [
        f"{site}: {figures.count(None if rows is None else rows.used)}"
        for site, rows in model.site_rows.items()
    ]
    notes = [
        ("reference", ", ".join(f"{name} = {level}" for name, level in references.items())),
        ("rows used", ", ".join(used)),
        *(note for note in labelled_statistics(model) if note[0].strip() not in _LEFT_OUT),
        ("solver", "" if model.converged else f"{model.method} {model.message}"),
    ]
    return [(label, text) for label, text in notes if text]


def _model_table(model: Estimates) -> list[list[str]]:
    """A row for each term. Where there are ratios, the interval is theirs."""
    if not model.terms:
        return []
    ratios = effects.ratios(model)
    header = ["term", "estimate", "std error", *([str(model._ratio_name)] if ratios else []), "95% CI", "p"]
    rows = [header]
    for (term, own), error in zip(effects.coefficients(model).items(), model.bse, strict=True):
        if math.isnan(own.value):
            cells = ["aliased"]
        elif term in model.separated:
            cells = ["+infinite" if own.value > 0 else "−infinite"]
        else:
            cells = [own.value_text, figures.figure(error)]
            if term in ratios:
                cells += [ratios[term].value_text, ratios[term].interval_text]
            elif ratios:
                cells += ["", ""]
            else:
                cells += [own.interval_text]
            cells.append(figures.p_value(own.p_value))
        rows.append([term, *cells, *[""] * (len(header) - 1 - len(cells))])
    return rows
