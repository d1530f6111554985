"""The likelihood-ratio test between two models of the same rows."""

import math
from typing import NamedTuple

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.wald import WaldTest, wald_test


class Comparison(NamedTuple):
    test: WaldTest
    warnings: list[str]


def compare_models(one: Estimates, other: Estimates) -> Comparison:
    """Chi-square, or F on the deviances where the family has a dispersion."""
    small, large = sorted((one, other), key=_size)
    if cause := _objection(small, large):
        raise InputError(f"the two models cannot be compared: {cause}")
    freedom = round(_size(large) - _size(small))
    added = [term for term in large.terms if term not in small.terms]
    is_new_intercept = large.design.is_mixed and not small.design.is_mixed
    hypothesis = name_some([*added, *["the random intercept"] * is_new_intercept], 20)
    if large.design.kind.estimates_dispersion and math.isfinite(large.deviance):
        statistic, df_denom = (small.deviance - large.deviance) / large.dispersion, large.df_resid
    else:
        statistic, df_denom = 2 * (large.llf - small.llf), None
    if not statistic > -1e-6:
        raise InputError(
            "the two models cannot be compared: the larger fits worse, so it does not hold the smaller"
        )
    doubts = {
        "the smaller model has terms that the larger lacks: the test holds only if the larger spans them": (
            not {*small.terms} <= {*large.terms}
        ),
        "the test takes no account of robust or clustered errors": {small.cov_type, large.cov_type}
        != {"nonrobust"},
        (
            "a variance cannot be below zero, so the p-value is too large: by half, "
            "if that is all that differs"
        ): (is_new_intercept),
    }
    return Comparison(
        wald_test(hypothesis, max(statistic, 0.0), freedom, df_denom), [*filter(doubts.get, doubts)]
    )


def _size(model: Estimates) -> float:
    return model.nobs - model.df_resid + model.design.is_mixed


def _objection(small: Estimates, large: Estimates) -> str | None:
    def outcome(model: Estimates) -> object:
        design = model.design
        roles = {
            (role, meaning_of(each))
            for role, each in design.parsed_roles
            if role not in ("offset", "group", "cluster")
        }
        return meaning_of(design.parsed_response), design.outcomes, design.weights, roles

    def rows(model: Estimates) -> object:
        return {site: rows.used for site, rows in model.site_rows.items()}, meaning_of(
            model.design.parsed_subset
        )

    # These depend on the rows alone, where the two models agree on what else they depend on.
    marks = [(small.total_squares, large.total_squares), (small.null_deviance, large.null_deviance)]
    marks += [(small.null_log_likelihood, large.null_log_likelihood)]
    is_alike = (
        small.has_constant == large.has_constant
        and not large.design.kind.null_model_depends_on_fit
        and small.design.role("offset") == large.design.role("offset") == []
    )
    versions = small.data_versions, large.data_versions
    causes = {
        "one of them did not converge": not (small.converged and large.converged),
        "they have different families or links": (small.family, small.link) != (large.family, large.link),
        "they have different responses, weights or strata": outcome(small) != outcome(large),
        (
            f"they are of different rows ({small.nobs:,} and {large.nobs:,}): "
            "use --subset to leave out the same"
        ): (rows(small) != rows(large)),
        "they are of different data": (all(versions) and versions[0] != versions[1])
        or (is_alike and any(abs(a - b) > 1e-7 * abs(a) for a, b in marks if math.isfinite(a + b))),
        "a penalty is no likelihood": any((small.ridge, large.ridge, small.firth, large.firth)),
        "REML likelihoods depend on the terms: fit both with --ml": small.reml or large.reml,
        "only the smaller has a random intercept, or theirs differ": small.design.is_mixed
        and _groups(small) != _groups(large),
        "they have as many parameters as each other": round(_size(large) - _size(small)) == 0,
    }
    return next(filter(causes.get, causes), None)


def _groups(model: Estimates) -> object:
    return model.design.has_site_intercept, [*map(meaning_of, model.design.role("group"))]
