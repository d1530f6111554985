"""The likelihood-ratio test between two models of the same rows."""

import math
from typing import NamedTuple

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.wald import WaldTest, wald_test


class Comparison(NamedTuple):
    """The test of a smaller model against a larger one, with any reasons to doubt it."""

    test: WaldTest
    warnings: list[str]


def compare_models(one: Estimates, other: Estimates) -> Comparison:
    """Test the smaller of two models against the larger.

    The test is chi-square on the likelihoods, or F on the deviances if the family estimates a dispersion.
    """
    small, large = sorted((one, other), key=_size)
    if cause := _objection(small, large):
        raise InputError(f"the two models cannot be compared: {cause}")
    freedom = round(_size(large) - _size(small))
    added = [term for term in large.terms if term not in small.terms]
    is_new_intercept = large.design.is_mixed and not small.design.is_mixed
    if is_new_intercept:
        added.append("the random intercept")
    if large.design.kind.estimates_dispersion and math.isfinite(large.deviance):
        statistic, df_denom = (small.deviance - large.deviance) / large.dispersion, large.df_resid
    else:
        statistic, df_denom = 2 * (large.llf - small.llf), None
    if not statistic > -1e-6:
        raise InputError(
            "the two models cannot be compared: the larger fits worse, so it does not hold the smaller"
        )

    warnings = []
    if not set(small.terms) <= set(large.terms):
        warnings.append(
            "the smaller model has terms that the larger lacks: the test holds only if the larger spans them"
        )
    if {small.cov_type, large.cov_type} != {"nonrobust"}:
        warnings.append("the test takes no account of robust or clustered errors")
    if is_new_intercept:
        warnings.append(
            "a variance cannot be below zero, so the p-value is too large: by half, "
            "if that is all that differs"
        )
    return Comparison(wald_test(name_some(added, 20), max(statistic, 0.0), freedom, df_denom), warnings)


def _size(model: Estimates) -> float:
    """Count a model's parameters, with one for the variance of a random intercept."""
    return model.nobs - model.df_resid + model.design.is_mixed


def _objection(small: Estimates, large: Estimates) -> str | None:
    """Say why the two models' likelihoods cannot be compared, or return None if they can."""
    if not (small.converged and large.converged):
        return "one of them did not converge"
    if (small.family, small.link) != (large.family, large.link):
        return "they have different families or links"
    if _outcome(small) != _outcome(large):
        return "they have different responses, weights or strata"
    if _rows(small) != _rows(large):
        return (
            f"they are of different rows ({small.nobs:,} and {large.nobs:,}): "
            "use --subset to leave out the same"
        )
    if _are_of_different_data(small, large):
        return "they are of different data"
    if small.ridge or large.ridge or small.firth or large.firth:
        return "a penalty is no likelihood"
    if small.reml or large.reml:
        return "REML likelihoods depend on the terms: fit both with --ml"
    if small.design.is_mixed and _groups(small) != _groups(large):
        return "only the smaller has a random intercept, or theirs differ"
    if round(_size(large) - _size(small)) == 0:
        return "they have as many parameters as each other"
    return None


def _outcome(model: Estimates) -> object:
    """Return a model's response, weights and strata, in a form that can be compared."""
    design = model.design
    roles = {
        (role, meaning_of(each))
        for role, each in design.parsed_roles
        if role not in ("offset", "group", "cluster")
    }
    return meaning_of(design.parsed_response), design.outcomes, design.weights, roles


def _rows(model: Estimates) -> object:
    """Return how many rows a model used at each site, and its subset, in a form that can be compared."""
    counts = {site: rows.used for site, rows in model.site_rows.items()}
    return counts, meaning_of(model.design.parsed_subset)


def _are_of_different_data(small: Estimates, large: Estimates) -> bool:
    """Whether the sites' data changed between the fits, as its versions or the null models show."""
    if small.data_versions and large.data_versions and small.data_versions != large.data_versions:
        return True
    have_one_null_model = (
        small.has_constant == large.has_constant
        and not large.design.kind.null_model_depends_on_fit
        and small.design.role("offset") == large.design.role("offset") == []
    )
    if not have_one_null_model:
        return False
    # The figures of one null model depend on the rows alone.
    pairs = [
        (small.total_squares, large.total_squares),
        (small.null_deviance, large.null_deviance),
        (small.null_log_likelihood, large.null_log_likelihood),
    ]
    return any(abs(a - b) > 1e-7 * abs(a) for a, b in pairs if math.isfinite(a + b))


def _groups(model: Estimates) -> object:
    """Return what a model's random intercept is grouped by, in a form that can be compared."""
    return model.design.has_site_intercept, [*map(meaning_of, model.design.role("group"))]
