"""A fitted model as text for a terminal, and as a table for a notebook."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import Estimates, rows_by_site
from fedlsq.orchestrator.results.heterogeneity import heterogeneity_lines
from fedlsq.orchestrator.results.layout import aligned, as_html, html_table, labelled_count
from fedlsq.orchestrator.results.propensity import propensity_lines
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import is_condition
from fedlsq.shards.formulas.grammar.transforms import Scale, Spline
from fedlsq.shards.formulas.grammar.wording import spoken_name, spoken_part
from fedlsq.shards.formulas.specials import is_always_one
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.kind import PartNames
from fedlsq.solvers.models.number_format import interval_end, number, p_value, stated_p_value
from fedlsq.solvers.models.wald import ALL_TERMS, WaldTest, wald_statistic, wald_test

# Rows of cells, of which the first is the header.
Table: TypeAlias = list[list[str]]

_ERRORS = {"nonrobust": "classical", "cluster": "clustered by site"}


def summary_text(model: Estimates) -> str:
    lines = [*heading(model), ""]
    for table in _tables(model):
        lines += [*aligned(table), ""]
    lines += below_tables(model)
    return "\n".join(map(printable, lines))


def summary_html(model: Estimates) -> str:
    formula, setting = map(as_html, heading(model))
    notes = "\n".join(map(as_html, below_tables(model)))
    tables = "".join(map(html_table, _tables(model)))
    return f"<div><p><b>{formula}</b><br>{setting}</p>{tables}<pre>{notes}</pre></div>"


def below_tables(model: Estimates) -> list[str]:
    """The lines of a summary that follow its coefficients and ratios."""
    further = [*heterogeneity_lines(model.heterogeneity), *propensity_lines(model.propensity)]
    return [*_statistics(model), *further, *_warnings(model)]


def result_of(test: WaldTest) -> str:
    """A test on one line, such as "ward: chi2(2) = 7.1, p = 0.029"."""
    freedom = f"{test.df_num}" if test.df_denom is None else f"{test.df_num}, {test.df_denom:.8g}"
    result = f"{test.distribution}({freedom}) = {number(test.statistic)}, {stated_p_value(test.p_value)}"
    return f"{test.hypothesis}: {result}"


def heading(model: Estimates) -> list[str]:
    """Two lines: the formula, and then the rows and the choices that it was fitted with."""
    design = model.design
    choices = [*design.kind.heading(model, part_names(design)), _errors(model)]
    if model.propensity is not None:
        choices.append("propensity weights")
    elif design.weights is not None:
        choices.append(f"weights {design.weights}")
    if design.subset is not None:
        subset = Expression(design.subset)
        choices.append(f"subset {spoken_part(subset, subset.root)}")
    if model.ridge:
        choices.append(f"ridge {model.ridge:g}")
    sites = "1 site" if len(model.site_rows) == 1 else f"{len(model.site_rows):,} sites"
    return [" ".join(model.formula.split()), f"{model.nobs:,} rows at {sites}; {'; '.join(choices)}"]


def _errors(model: Estimates) -> str:
    """Which standard errors the model has, in words."""
    clusters = model.design.role("cluster")
    if clusters:
        count = model.clusters or 0
        return f"standard errors clustered by {clusters[0].name} ({count:,} clusters, each within a site)"
    return f"{_ERRORS.get(model.cov_type, model.cov_type)} standard errors"


def part_names(design: Design) -> PartNames:
    """What the response, its event and the other parts of a design are called."""
    response = design.parsed_response
    name = spoken_part(response, response.root)
    if design.outcomes:
        event = design.outcomes[-1]
    elif is_condition(response.root) or name in design.text_columns:
        event = "True"
    else:
        event = "1"
    roles: dict[str, list[str]] = defaultdict(list)
    for role, expression in design.parsed_roles:
        roles[role].append(spoken_name(expression))
    if is_always_one(response.root):
        about_event = "no time is censored"
    elif is_condition(response.root) and event == "True":
        about_event = f"the event is {name}"
    else:
        about_event = f"the event is {name} = {event}"
    return PartNames(name, event, about_event, dict(roles))


def _tables(model: Estimates) -> list[Table]:
    """The coefficients, and their ratios where the link gives those a meaning."""
    if not model.terms:
        return []
    tables = [_coefficient_table(model)]
    if model._ratio_name is not None and model.covariance_factor is not None:
        ratios = model.ratios().dropna()
        rows = [
            [str(term), number(ratio), interval_end(low), interval_end(high)]
            for term, (ratio, low, high) in zip(ratios.index, ratios.to_numpy(), strict=True)
        ]
        if rows:
            tables.append([["", model._ratio_name, "[0.025", "0.975]"], *rows])
    return tables


def _coefficient_table(model: Estimates) -> Table:
    letter = "t" if model.use_t else "z"
    limits = model.conf_int()
    rows = [["", "estimate", "std error", letter, f"P>|{letter}|", "[0.025", "0.975]"]]
    no_figures = [""] * 5
    columns = model.terms, model.params, model.bse, model.tvalues, model.pvalues, limits[0], limits[1]
    for term, estimate, error, t, p, low, high in zip(*columns, strict=True):
        if math.isnan(estimate):
            cells = ["aliased", *no_figures]
        elif term in model.separated:
            cells = ["+infinite" if estimate > 0 else "-infinite", *no_figures]
        else:
            cells = [number(estimate), number(error), number(t, 4), p_value(p), number(low), number(high)]
        rows.append([term, *cells])
    return rows


def _statistics(model: Estimates) -> list[str]:
    return [f"{label:<19} {text}" for label, text in labelled_statistics(model)]


def labelled_statistics(model: Estimates) -> list[tuple[str, str]]:
    """The lines under the tables, each with a label."""
    kind = model.design.kind
    counts = rows_by_site(model.site_rows, model.withheld_rows)
    used = [labelled_count(site, f"{rows.used:,}") for site, rows in counts.items()]
    dropped = [labelled_count(site, f"{rows.dropped:,}") for site, rows in counts.items() if rows.dropped]
    lacking = [labelled_count(name, f"{count:,}") for name, count in model.dropped_by_column.items()]
    lines = [
        *kind.statistics(model).items(),
        *_tests_against_null(model),
        ("AIC, BIC", f"{number(model.aic, 8)}, {number(model.bic, 8)}"),
        ("rows used", name_some(used, 6)),
        ("rows dropped", name_some(dropped, 20) or "none"),
        ("  for lack of", name_some(lacking, 20)),
        ("solver", f"{model.method} {model.message}"),
        *_learned_constants(model.design),
        *((label, result_of(test)) for label, test in kind.tests(model)),
        *(("test", result_of(test)) for test in model.tests),
    ]
    if model.propensity is not None:
        lines = [(label, text) for label, text in lines if label not in ("log-likelihood", "AIC, BIC")]
    return [(label, text) for label, text in lines if text]


def _tests_against_null(model: Estimates) -> Iterator[tuple[str, str]]:
    """The likelihood-ratio test. It knows nothing of robust errors, so with those Wald's test follows."""
    if model.null_test is not None and model.cov_type == CLASSICAL:
        yield "likelihood ratio", result_of(model.null_test)
        return
    if model.null_test is not None:
        yield "likelihood ratio", f"{result_of(model.null_test)}, which ignores the robust errors"
    elif model.propensity is None or model.covariance_factor is None or math.isfinite(model.f_statistic):
        return
    if model.separated or not model.df_model:
        return
    contrasts = np.eye(len(model.x))[~np.isin(model.terms, [*model.design.intercept_names(), *model.aliased])]
    statistic = wald_statistic(contrasts, contrasts @ model._coefficients, model.covariance_factor)
    if not math.isnan(statistic):
        yield "robust Wald", result_of(wald_test(ALL_TERMS, statistic, len(contrasts), model.df_robust))


def _learned_constants(design: Design) -> Iterator[tuple[str, str]]:
    """A labelled line for each spline's knots and each scale() that was learned from the rows."""
    for expression in design.expressions:
        name = "the response" if expression is design.parsed_response else expression.label or "the offset"
        for transform in expression.transforms.values():
            if transform.learned and isinstance(transform, Spline):
                low, *inner, high = (f"{knot:.15g}" for knot in transform.all_knots)
                yield "knots", f"{name}: {', '.join(inner) or 'none'}; boundary {low}, {high}"
            elif transform.learned and isinstance(transform, Scale):
                yield "center, scale", f"{name}: {', '.join(number(each, 8) for each in transform.constants)}"


def _warnings(model: Estimates) -> list[str]:
    return [f"warning: {warning}" for warning in all_warnings(model)]


def all_warnings(model: Estimates) -> list[str]:
    """A model's warnings, with what its reader must know if it did not converge."""
    warnings = list(model.warnings)
    if model.separated and model.covariance_factor is not None:
        warnings.append(
            "the terms that are marked infinite have no best fit: "
            "the others' figures are those that they settle on as these grow"
        )
    elif not model.converged:
        best_fit = model.design.kind.best_fit
        warnings.append(f"the solver did not converge, so the figures above are not the {best_fit}")
    return warnings
