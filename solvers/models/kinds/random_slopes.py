"""A linear model with random slopes for one grouping, by REML or ML, as `lme4::lmer` fits it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.models.covariance import square_root
from fedlsq.solvers.models.covariance_search import CovarianceSearch, SearchState
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, PartNames, RandomEffects
from fedlsq.solvers.models.kinds.mixed import Mixed, each_group
from fedlsq.solvers.models.likelihood import column_list, first_factor, inference_at, stopping_rule
from fedlsq.solvers.models.newton import CautiousAsking
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.mixed.slopes import SlopeRows, slope_sums
from fedlsq.solvers.sums.observations import ObservationSource
from fedlsq.solvers.sums.regression import totals

FIT_RANDOM_SLOPES = added_in("0.3", "fit random slopes")
# The sums grow with the fourth power of the number of effects.
MOST_EFFECTS = 8


class RandomSlopes(Mixed):
    """The linear model y = Ax + Zu + error, where Z is some of A's columns, and u is normal in each group."""

    family = "gaussian"
    random_effects = RandomEffects.SLOPES
    links = ("identity",)
    needs = (FIT_RANDOM_SLOPES, *Mixed.needs)
    figures = ("groups", "random_terms", "group_covariance", "residual_variance", "singular", "reml")
    extra_parameters = 1

    def own_options(self, link: str) -> frozenset[str]:
        return frozenset({"ml"})

    def rows(self, source: ObservationSource, link: str) -> SlopeRows:
        return SlopeRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return slope_sums, totals

    def disclosure(self) -> str:
        return (
            ", and in several rounds of products of the groups' own sums, "
            "which can show the means and the slopes of single groups"
        )

    def own_sums_by_site(self) -> str:
        return "the sums of each term and of the response, and of those times each term with a random slope"

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        problem = fitting.problem
        factor, w = yield from first_factor(fitting)
        columns = [column for block in fitting.random_columns for column in block]
        if aliased := [column for column in columns if column in factor.dependent]:
            names = column_list(fitting, aliased)
            raise InputError(f"{names} is aliased with earlier terms, and so can have no random slope")
        if fitting.rows <= len(factor.kept):
            raise InputError("random slopes cannot be fitted: there are as many parameters as rows")
        is_reml = "ml" not in fitting.own_options
        sizes = [len(block) for block in fitting.random_columns]
        search = CovarianceSearch(
            problem, factor.x, w, factor.kept, sizes, fitting.rows, is_reml, **stopping_rule(fitting.options)
        )
        asking = CautiousAsking()
        state = yield from fitting.journal.run("method", search, asking)
        stop = Stop(str(state.stop))
        if stop is Stop.STALLED and asking.last_refusal is not None:
            raise asking.last_refusal
        if not state.at_zero:
            raise InputError("the terms fit the response exactly, so there is no variance to share out")
        log_weights = (yield problem.request(totals.name, {"log_weight": Slot()}))["log_weight"]

        freedom = search.freedom
        variance = state.squares / freedom
        deviance = min(state.deviance, float(state.at_zero["deviance"]) if state.rounds == 1 else math.inf)
        deviance += freedom * (1 + math.log(2 * math.pi / freedom)) - float(log_weights)
        result = inference_at(state.x, stop, factor, state.rounds, state.size)
        result.solution.residual_norm = math.sqrt(state.squares)
        root = state.basis * np.sqrt(variance * state.variances)
        result.figures = {
            "log_likelihood": -deviance / 2,
            "groups": round(float(state.at_zero["groups"])),
            "random_terms": [fitting.column_names[column] for column in columns],
            "group_covariance": (root @ root.T).tolist(),
            "residual_variance": variance,
            "singular": not state.variances.all(),
            "reml": is_reml,
        }
        if stop is Stop.CONVERGED:
            result.covariance_factor = math.sqrt(variance) * state.w
            result.warnings += _doubts(state)
        elif stop is Stop.DIVERGED:
            result.solution.message += ": the groups' own intercepts and slopes fit the response exactly"
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return [f"random slopes for {each_group(names)}, by {'REML' if model.reml else 'ML'}"]

    def statistics(self, model: FittedModel) -> dict[str, str]:
        names, covariance = model.random_terms, np.array(model.group_covariance)
        variances = covariance.diagonal()
        correlations = [
            f"{names[one]} and {names[other]}: "
            + number(covariance[one, other] / math.sqrt(variances[one] * variances[other]), 3)
            for one, other in itertools.combinations(range(len(names)), 2)
            if covariance[one, other]
        ]
        return {
            "groups": f"{model.groups:,}",
            "group variances": "; ".join(f"{name}: {number(variances[at])}" for at, name in enumerate(names)),
            "correlations": "; ".join(correlations),
            "residual variance": number(model.residual_variance),
            "REML log-likelihood" if model.reml else "log-likelihood": number(model.llf, 8),
        }

    def scale(self, model: FittedModel) -> float:
        return float(model.residual_variance)

    def variance_of_new_row(self, model: FittedModel, weight: Array | float = 1.0) -> Array | float:
        return self.scale(model) / weight

    def factor_for_new_row(self, model: FittedModel) -> Array:
        """The row is taken to be from a new group, whose coefficients differ from the mean ones."""
        covariance = np.array(model.group_covariance)
        scales = np.sqrt(covariance.diagonal())
        scales[scales == 0] = 1
        root = scales[:, None] * square_root(covariance / scales / scales[:, None], len(scales))
        of_group = np.zeros((len(model.terms), root.shape[1]))
        of_group[[model.terms.index(name) for name in model.random_terms]] = root
        return np.hstack([model.covariance_factor, of_group])


def _doubts(state: SearchState) -> list[str]:
    if state.is_flat:
        return [
            "the rows do not determine all the variances and correlations, and others fit as well: "
            "a term with a random slope must vary within the groups, and no fixed term may tell those apart"
        ]
    if not state.variances.all():
        return [
            "the random effects' covariance is singular: a variance is 0, or the effects are perfectly "
            "correlated. This is the best fit, but one with fewer random effects, or with ||, may do as well"
        ]
    return []
