"""A fitted model as text for a terminal, and as a table for a notebook."""

import math

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.layout import aligned, as_html, html_table, number
from fedlsq.solvers.models.wald import WaldTest

_ERRORS = {"nonrobust": "classical", "cluster": "clustered by site"}


def summary_text(model: Estimates) -> str:
    lines = [*_heading(model), "", *aligned(_coefficients(model)), "", *_statistics(model), *_warnings(model)]
    return "\n".join(map(printable, lines))


def summary_html(model: Estimates) -> str:
    formula, setting = map(as_html, _heading(model))
    notes = "\n".join(map(as_html, [*_statistics(model), *_warnings(model)]))
    return (
        f"<div><p><b>{formula}</b><br>{setting}</p>{html_table(_coefficients(model))}<pre>{notes}</pre></div>"
    )


def _heading(model: Estimates) -> list[str]:
    choices = [f"{_ERRORS.get(model.cov_type, model.cov_type)} standard errors"]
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


def _warnings(model: Estimates) -> list[str]:
    unconverged = "the solver did not converge, so the figures above are not the least-squares fit"
    return [f"warning: {warning}" for warning in [*model.warnings, *[unconverged] * (not model.converged)]]


def _coefficients(model: Estimates) -> list[list[str]]:
    letter, limits = "t" if model.use_t else "z", model.conf_int()
    rows = [["", "estimate", "std error", letter, f"P>|{letter}|", "[0.025", "0.975]"]]
    columns = model.terms, model.params, model.bse, model.tvalues, model.pvalues, limits[0], limits[1]
    for term, estimate, error, t, p, low, high in zip(*columns, strict=True):
        cells = [number(estimate), number(error), number(t, 4), _p_value(p), number(low), number(high)]
        rows.append([term, *(["aliased", *[""] * 5] if math.isnan(estimate) else cells)])
    return rows


def _statistics(model: Estimates) -> list[str]:
    about_zero = "" if model.has_constant else " (about zero: the model has no constant)"
    dropped = [f"{site} {rows.dropped:,}" for site, rows in model.site_rows.items() if rows.dropped]
    freedom = f" on {model.df_resid:,.8g} degrees of freedom" if math.isfinite(model.df_resid) else ""
    facts = {
        "residual std error": number(math.sqrt(model.scale)) + freedom,
        "R-squared": f"{number(model.rsquared)}, adjusted {number(model.rsquared_adj)}{about_zero}",
        "F": "-" if math.isnan(model.fvalue) else f"{number(model.fvalue)}, p = {_p_value(model.f_pvalue)}",
        "AIC, BIC": f"{number(model.aic, 8)}, {number(model.bic, 8)}",
        "rows used": name_some([f"{site} {rows.used:,}" for site, rows in model.site_rows.items()], 6),
        "rows dropped": name_some(dropped, 20) or "none",
        "  for lack of": name_some(
            [f"{name} {count:,}" for name, count in model.dropped_by_column.items()], 20
        ),
        "solver": f"{model.method} {model.message}",
    }
    lines = [f"{label:<19} {text}" for label, text in facts.items() if text]
    return lines + [f"{'test':<19} {_test(test)}" for test in model.tests]


def _test(test: WaldTest) -> str:
    freedom = f"{test.df_num}" if test.df_denom is None else f"{test.df_num}, {test.df_denom:.8g}"
    result = f"{test.distribution}({freedom}) = {number(test.statistic)}, p = {_p_value(test.p_value)}"
    return f"{test.hypothesis}: {result}"


def _p_value(value: float) -> str:
    return "<1e-300" if value < 1e-300 else number(value, 3)
