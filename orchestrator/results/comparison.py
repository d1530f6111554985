"""The likelihood-ratio test between two nested models of the same rows."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results import nesting
from fedlsq.orchestrator.results.estimates import Estimates, SiteRows, rows_by_site
from fedlsq.shards.formulas.design import INTERCEPT
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.wald import WaldTest, wald_test


class Comparison(NamedTuple):
    """The test of a smaller model against a larger one, with any reasons to doubt it."""

    test: WaldTest
    warnings: list[str]


def compare_models(one: Estimates, other: Estimates) -> Comparison:
    """Test the model with fewer parameters against the other, or raise an error that says why not.

    Twice the gain in log-likelihood is referred to χ². For a generalised linear model that estimates its
    dispersion, the gain in deviance is referred to F instead.
    """
    small, large = sorted((one, other), key=_parameter_count)
    _check_fits(small, large)
    _check_same_kind(small, large)
    _check_same_rows(small, large)
    _check_nested(small, large)
    if large.design.kind.estimates_dispersion and math.isfinite(large.deviance):
        statistic = (small.deviance - large.deviance) / large.dispersion
        df_denom = large.df_resid
    else:
        statistic = 2 * (large.llf - small.llf)
        df_denom = None
    if not statistic > -1e-6:
        raise _refusal("the larger fits worse, so it does not hold the smaller")
    added = [term for term in large.terms if term not in small.terms]
    added += sorted(map(_random_effect_in_words, _added_covariances(small, large)))
    freedom = round(_parameter_count(large) - _parameter_count(small))
    test = wald_test(name_some(added, 20), max(statistic, 0.0), freedom, df_denom)
    return Comparison(test, _doubts(small, large))


def f_test(one: Estimates, other: Estimates, ratio_test: WaldTest) -> WaldTest | None:
    """The F test of two linear models with classical errors, given their `ratio_test`. Others have none."""
    small, large = sorted((one, other), key=_parameter_count)
    is_least_squares = large.design.kind.variance_of_new_row(large) is not None and not large.design.is_mixed
    if not is_least_squares or {small.cov_type, large.cov_type} != {CLASSICAL} or not large.scale > 0:
        return None
    statistic = max(small.ssr - large.ssr, 0.0) / large.scale
    return wald_test(ratio_test.hypothesis, statistic, ratio_test.df_num, large.df_resid)


def _refusal(cause: str) -> InputError:
    return InputError(f"the two models cannot be compared: {cause}")


def _parameter_count(model: Estimates) -> float:
    """How many coefficients were estimated, with the variances and covariances of the random effects."""
    return model.nobs - model.df_resid + len(model.design.random_covariances())


def _added_covariances(small: Estimates, large: Estimates) -> set[frozenset[str]]:
    return large.design.random_covariances() - small.design.random_covariances()


def _random_effect_in_words(columns: frozenset[str]) -> str:
    if columns == {INTERCEPT}:
        return "the random intercept"
    if len(columns) == 1:
        return f"the random slope of {min(columns)}"
    return f"the correlation of {min(columns)} and {max(columns)}"


def _check_fits(small: Estimates, large: Estimates) -> None:
    """Raise an error unless each model is at the maximum of a plain likelihood."""
    if not (small.converged and large.converged):
        raise _refusal("one of them did not converge")
    if small.ridge or large.ridge or small.firth or large.firth:
        raise _refusal("a fit with --ridge or --firth does not maximise the likelihood")
    if small.propensity or large.propensity:
        raise _refusal("a fit with --ipw has no true likelihood: test its terms with --test")
    if small.reml or large.reml:
        raise _refusal("REML likelihoods depend on the terms: fit both with --ml")


def _check_same_kind(small: Estimates, large: Estimates) -> None:
    """Raise an error unless the two likelihoods are the same function of a linear predictor."""
    if (small.family, small.link) != (large.family, large.link):
        raise _refusal("they have different families or links")
    if _response(small) != _response(large):
        raise _refusal("they have different responses")
    if column_key(small.design.weights or "") != column_key(large.design.weights or ""):
        raise _refusal("they have different weights, and so are not nested")
    if small.design.grid != large.design.grid:
        raise _refusal("they do not have the same --every, and so are not nested")
    if _meanings(small, "stratum") != _meanings(large, "stratum"):
        raise _refusal("they have different strata, and so are not nested")


def _response(model: Estimates) -> object:
    """All that makes up a model's response, such as the times and the status in Surv()."""
    design = model.design
    others = [_meanings(model, role) for role in ("failures", "start", "stop")]
    return meaning_of(design.parsed_response), design.outcomes, others


def _meanings(model: Estimates, role: str) -> set[Hashable]:
    return {meaning_of(expression) for expression in model.design.role(role)}


def _check_same_rows(small: Estimates, large: Estimates) -> None:
    """Raise an error if the models' counts of rows, versions of the data or null models differ."""
    if small.nobs != large.nobs or _differ_at_a_site(small, large):
        if small.nobs == large.nobs:
            raise _refusal(f"they are of different rows: both have {small.nobs:,}, but not at the same sites")
        counts = f"{small.nobs:,} and {large.nobs:,}"
        raise _refusal(f"they are of different rows ({counts}): {_remedy_for_rows(small, large)}")
    if small.data_versions and large.data_versions and small.data_versions != large.data_versions:
        raise _refusal("they are of different data")
    for one, other in _null_figures(small, large):
        if math.isfinite(one + other) and abs(one - other) > 1e-7 * abs(one):
            if nesting.one_holds_the_others_rows(small.design, large.design):
                raise _refusal("they are of different data")
            raise _refusal(f"they are of different rows, though as many: {_remedy_for_rows(small, large)}")


def _differ_at_a_site(one: Estimates, other: Estimates) -> bool:
    """Whether a site that withholds neither count has more rows in one model than in the other."""
    for site in {*one.site_rows, *other.site_rows}:
        here, there = (model.site_rows.get(site, SiteRows(0, 0)) for model in (one, other))
        if here is not None and there is not None and here.used != there.used:
            return True
    return False


def _remedy_for_rows(small: Estimates, large: Estimates) -> str:
    """Say which subset would give each model the rows that they have in common."""
    steps = []
    for model, other in ((small, large), (large, small)):
        # It goes in single quotes, because a shell would expand the ! within double ones.
        condition = _condition_for_complete_rows(model, other)
        again = f"fit {quoted(model.formula, 80)} again with"
        if condition and model.design.subset is None:
            steps.append(f"{again} --subset '{condition}'")
        elif condition:
            steps.append(f"{again} '{condition}' as a further condition of its --subset")
    if not steps or any(nesting.terms_that_drop_rows(model.design) for model in (small, large)):
        return "fit both at the same sites, with a --subset that leaves out the same rows"
    return ", and ".join(steps)


def _condition_for_complete_rows(model: Estimates, other: Estimates) -> str:
    """The condition that a row has each column for whose lack `other` dropped rows, and `model` did not."""
    own = nesting.required_columns(model.design)
    incomplete = set(map(column_key, other.dropped_by_column))
    names = [
        name if name.isidentifier() else backquoted(name)
        for key, name in nesting.required_columns(other.design).items()
        if key in incomplete and key not in own
    ]
    return " & ".join(f"!is.na({name})" for name in names)


def _null_figures(small: Estimates, large: Estimates) -> list[tuple[float, float]]:
    """Pairs of figures that do not depend on the terms, and so are equal if the rows are."""
    if not nesting.have_same_offset(small.design, large.design):
        return []
    pairs = [(small.null_log_likelihood, large.null_log_likelihood)]
    if small.has_constant == large.has_constant:
        pairs.append((small.total_squares, large.total_squares))
    have_intercepts = small.design.intercept_names() and large.design.intercept_names()
    if have_intercepts and not large.design.kind.null_model_depends_on_fit:
        pairs.append((small.null_deviance, large.null_deviance))
    return pairs


def _check_nested(small: Estimates, large: Estimates) -> None:
    """Raise an error if the designs show that the smaller model is no special case of the larger."""
    has_constant = large.has_constant or large.design.kind.has_baseline
    if not nesting.makes_up_for_offsets(large.design, small.design, has_constant):
        raise _refusal(
            "they have different offsets, and so are not nested: give both the same offset, "
            "or make it a term of the larger"
        )
    if small.design.is_mixed and _groups(small) != _groups(large):
        raise _refusal("only the smaller has a random intercept, or theirs differ")
    if _added_covariances(large, small):
        raise _refusal("the smaller has a random effect or a correlation that the larger lacks")
    if round(_parameter_count(large) - _parameter_count(small)) == 0:
        raise _refusal("they have as many parameters as each other")


def _groups(model: Estimates) -> object:
    return model.design.has_site_intercept, _meanings(model, "group")


def _doubts(small: Estimates, large: Estimates) -> list[str]:
    """Warn of what the test assumes, where the saved models cannot show that it holds."""
    doubts = []
    if not set(small.terms) <= set(large.terms):
        doubts.append(
            "the smaller model has terms that the larger lacks: the test holds only if the larger spans them"
        )
    if not nesting.one_holds_the_others_rows(small.design, large.design) and _drops_rows(large):
        doubts.append(
            "the two models choose their rows differently, though they have as many at each site: "
            "the test holds only if those are the same rows"
        )
    if small.cov_type != CLASSICAL or large.cov_type != CLASSICAL:
        doubts.append("the test takes no account of robust or clustered errors")
    added = _added_covariances(small, large)
    if len(added) == 1 and len(*added) == 1:
        doubts.append(
            "a variance cannot be below zero, so the p-value is too large: by half, "
            "if that is all that differs"
        )
    elif any(len(columns) == 1 for columns in added):
        doubts.append("a variance cannot be below zero, so the p-value is somewhat too large")
    return doubts


def _drops_rows(model: Estimates) -> bool:
    counts = rows_by_site(model.site_rows, model.withheld_rows).values()
    return model.design.subset is not None or any(rows.dropped for rows in counts)
