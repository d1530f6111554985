"""A fitted model as text for a terminal, and as a table for a notebook."""

import math
from collections.abc import Iterator

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.layout import aligned, as_html, html_table, number
from fedlsq.shards.formulas.grammar.syntax import is_condition
from fedlsq.shards.formulas.grammar.transforms import Scale, Spline
from fedlsq.solvers.models.wald import WaldTest
from fedlsq.solvers.sums.families import COX, FAMILIES, GAUSSIAN

_ERRORS = {"nonrobust": "classical", "cluster": "clustered by site"}


def summary_text(model: Estimates) -> str:
    tables = [line for table in _tables(model) for line in [*aligned(table), ""]]
    lines = [*_heading(model), "", *tables, *_statistics(model), *_warnings(model)]
    return "\n".join(map(printable, lines))


def summary_html(model: Estimates) -> str:
    formula, setting = map(as_html, _heading(model))
    notes = "\n".join(map(as_html, [*_statistics(model), *_warnings(model)]))
    tables = "".join(map(html_table, _tables(model)))
    return f"<div><p><b>{formula}</b><br>{setting}</p>{tables}<pre>{notes}</pre></div>"


def _heading(model: Estimates) -> list[str]:
    errors = f"{_ERRORS.get(model.cov_type, model.cov_type)} standard errors"
    for cluster in model.design.role("cluster"):
        errors = (
            f"standard errors clustered by {cluster.name} ({model.clusters or 0:,} clusters, "
            "each within a site)"
        )
    choices = [*_kind(model), errors]
    if model.design.weights is not None:
        choices.append(f"weights {model.design.weights}")
    if model.design.subset is not None:
        choices.append(f"subset {model.design.subset}")
    if model.ridge:
        choices.append(f"ridge {model.ridge:g}")
    sites = len(model.site_rows)
    return [
        " ".join(model.formula.split()),
        f"{model.nobs:,} rows at {sites:,} site{'s' * (sites != 1)}; {'; '.join(choices)}",
    ]


def _kind(model: Estimates) -> list[str]:
    design, response = model.design, model.design.parsed_response
    if design.is_mixed:
        groups = "site" if design.has_site_intercept else f"{design.role('group')[0].name} within a site"
        return [f"a random intercept for each {groups}, by {'REML' if model.reml else 'ML'}"]
    if model.family == GAUSSIAN:
        return []
    name = response.column or response.text.removeprefix("C(").removesuffix(
        ")" * response.is_wrapped_as_category
    )
    event = (design.outcomes or ("1",))[-1]
    if model.family == COX:
        strata = "".join(f" and {each.name}" for each in design.role("stratum"))
        return [f"Cox model, stratified by site{strata}, with Efron's ties", f"the event is {name} = {event}"]
    parts = [f"{model.family}, {model.link} link{', with the penalty of Firth' * model.firth}"]
    if design.role("failures"):
        parts.append(f"{name} counts the events")
    elif FAMILIES[model.family].is_bounded:
        is_truth = is_condition(response.root) or (name in design.text_columns and not design.outcomes)
        parts.append(f"the event is {name} = {'True' if is_truth else event}")
    return parts


def _warnings(model: Estimates) -> list[str]:
    unconverged = "the solver did not converge, so the figures above are not the "
    unconverged += "least-squares fit" if model._is_least_squares else "best fit"
    return [f"warning: {warning}" for warning in [*model.warnings, *[unconverged] * (not model.converged)]]


def _coefficients(model: Estimates) -> list[list[str]]:
    letter, limits = "t" if model.use_t else "z", model.conf_int()
    rows = [["", "estimate", "std error", letter, f"P>|{letter}|", "[0.025", "0.975]"]]
    columns = model.terms, model.params, model.bse, model.tvalues, model.pvalues, limits[0], limits[1]
    for term, estimate, error, t, p, low, high in zip(*columns, strict=True):
        cells = [number(estimate), number(error), number(t, 4), _p_value(p), number(low), number(high)]
        if term in model.separated:
            cells = ["+infinite" if estimate > 0 else "-infinite", *[""] * 5]
        rows.append([term, *(["aliased", *[""] * 5] if math.isnan(estimate) else cells)])
    return rows


def _tables(model: Estimates) -> list[list[list[str]]]:
    if (
        model._ratio_name is None
        or model.covariance_factor is None
        or (ratios := model.ratios().dropna()).empty
    ):
        return [_coefficients(model)]
    rows = [
        [str(term), *map(number, figures)]
        for term, figures in zip(ratios.index, ratios.to_numpy(), strict=True)
    ]
    return [_coefficients(model), [["", model._ratio_name, "[0.025", "0.975]"], *rows]]


def _goodness(model: Estimates) -> dict[str, str]:
    freedom = f" on {model.df_resid:,.8g} degrees of freedom" if math.isfinite(model.df_resid) else ""
    if model._is_least_squares:
        about_zero = "" if model.has_constant else " (about zero: the model has no constant)"
        return {
            "residual std error": number(math.sqrt(model.scale)) + freedom,
            "R-squared": f"{number(model.rsquared)}, adjusted {number(model.rsquared_adj)}{about_zero}",
            "F": "-"
            if math.isnan(model.fvalue)
            else f"{number(model.fvalue)}, p = {_p_value(model.f_pvalue)}",
        }
    if model.design.is_mixed:
        facts = {
            "group variance": f"{number(model.group_variance)}, among {model.groups:,} groups",
            "residual variance": number(model.residual_variance),
            "intraclass corr.": number(model.icc, 4),
        }
    elif model.family == COX:
        facts = {"events": f"{model.events:,}"}
    else:
        facts = {
            "deviance": number(model.deviance, 8) + freedom,
            "null deviance": number(model.null_deviance, 8),
            "dispersion": number(model.dispersion) * model._has_dispersion,
        }
    return facts | {"log-likelihood": number(model.llf, 8)}


def _statistics(model: Estimates) -> list[str]:
    dropped = [f"{site} {rows.dropped:,}" for site, rows in model.site_rows.items() if rows.dropped]
    facts = _goodness(model) | {
        "AIC, BIC": f"{number(model.aic, 8)}, {number(model.bic, 8)}",
        "rows used": name_some([f"{site} {rows.used:,}" for site, rows in model.site_rows.items()], 6),
        "rows dropped": name_some(dropped, 20) or "none",
        "  for lack of": name_some(
            [f"{name} {count:,}" for name, count in model.dropped_by_column.items()], 20
        ),
        "solver": f"{model.method} {model.message}",
    }
    lines = [f"{label:<19} {text}" for label, text in facts.items() if text]
    lines += [f"{label:<19} {text}" for label, text in _constants(model)]
    lines += [f"{'prop. hazards':<19} {result_of(test)}" for test in model.proportional_hazards]
    return lines + [f"{'test':<19} {result_of(test)}" for test in model.tests]


def _constants(model: Estimates) -> Iterator[tuple[str, str]]:
    """Those that were learned from the rows."""
    for expression in model.design.expressions:
        name = (
            "the response" if expression is model.design.parsed_response else expression.label or "the offset"
        )
        for transform in expression.transforms.values():
            if transform.learned and isinstance(transform, Spline):
                low, *inner, high = (f"{knot:.15g}" for knot in transform.all_knots)
                yield "knots", f"{name}: {', '.join(inner) or 'none'}; boundary {low}, {high}"
            elif transform.learned and isinstance(transform, Scale):
                yield "center, scale", f"{name}: {', '.join(number(each, 8) for each in transform.constants)}"


def result_of(test: WaldTest) -> str:
    freedom = f"{test.df_num}" if test.df_denom is None else f"{test.df_num}, {test.df_denom:.8g}"
    result = f"{test.distribution}({freedom}) = {number(test.statistic)}, p = {_p_value(test.p_value)}"
    return f"{test.hypothesis}: {result}"


def _p_value(value: float) -> str:
    return "<1e-300" if value < 1e-300 else number(value, 3)
