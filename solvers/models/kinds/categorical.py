"""What the models whose response is one of several levels share: their fit, and their predictions."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.models.covariance import CLASSICAL, add_sandwich
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure, ModelKind
from fedlsq.solvers.models.likelihood import first_factor, has_errors, maximise, stopping_rule
from fedlsq.solvers.models.newton import Newton
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.models.wald import ALL_TERMS, wald_test
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.categorical.categories import LevelProbabilities, level_totals
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.rows import Matrix


class NullStart(NamedTuple):
    """The fit of the model that has no terms, from which the climb starts."""

    x: Array
    # A factor of the inverse information near x, for all the coefficients that are not aliased.
    w: Array
    deviance: float


class Categorical(ModelKind):
    """A logistic model of a response with several levels. A site's rows need not have all of them."""

    links = ("logit",)
    needs_intercept = True
    covariances = (CLASSICAL, "HC0", "HC1", "cluster")
    cov_for_fractional_weights = CLASSICAL
    solver_options = frozenset()
    needs = (added_in("0.3", "fit an ordinal or a multinomial model"), *ModelKind.needs)
    figures: tuple[str, ...] = (
        "family",
        "link",
        "levels",
        "separated",
        "deviance",
        "null_deviance",
        "null_test",
    )
    headline_figures = (HeadlineFigure("deviance", "deviance", ".8g"),)
    # The operation that sums the information, the score and the deviance.
    step: Operation

    @abstractmethod
    def null_start(self, fitting: Fitting, totals: Sums, w: Array) -> Steps[NullStart]:
        """Fit the null model, given the sums of `level_totals` and the factor W of least squares."""

    @abstractmethod
    def probabilities(self, a: Matrix, offset: Array, x: Array, w: Array) -> LevelProbabilities: ...

    @abstractmethod
    def linear_predictors(self, levels: Sequence[str], columns: int) -> dict[str, Array]:
        """Each linear predictor's name, and the matrix that turns x into its coefficient for each column."""

    def disclosure(self) -> str:
        return (
            ", in several rounds with the rows weighted by the fit so far, "
            "and for each level of the response its count and the sum of each term"
        )

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        result, _ = yield from self.climb(fitting)
        return result

    def climb(self, fitting: Fitting) -> Steps[tuple[Inference, FactoredState]]:
        """Find the coefficients and their covariance. Returns those, and the factor of least squares."""
        coefficients = self.coefficients(fitting.column_names, fitting.levels)
        problem, count = fitting.problem, len(coefficients)
        if not replace(problem, columns=count).fits_matrices:
            raise InputError(f"{count:,} coefficients are too many for this kind of model")
        slots = {"weights": Slot((len(fitting.levels),)), "offset": Slot()}
        totals = yield problem.request(level_totals.name, slots)
        factor, w = yield from first_factor(fitting)
        null = yield from self.null_start(fitting, totals, w)
        newton = self.newton(fitting, null.x, null.w, float(totals["weights"].sum()))
        by_coefficient = replace(fitting, column_names=[each.name for each in coefficients])
        result, state = yield from maximise(by_coefficient, newton, factor, can_separate=True)
        dependent = set(factor.dependent)
        result.aliased = [at for at, each in enumerate(coefficients) if each.column in dependent]
        result.parameters = count - len(result.aliased)

        deviance = max(float(state.sums["deviance"]), 0.0)
        result.solution.residual_norm = math.sqrt(deviance)
        result.figures = {"deviance": deviance, "null_deviance": null.deviance}
        result.figures["log_likelihood"] = -deviance / 2
        slopes = round(result.parameters) - (len(fitting.levels) - 1)
        if slopes and result.is_at_top and math.isfinite(null.deviance):
            gain = max(null.deviance - deviance, 0.0)
            result.figures["null_test"] = wald_test(ALL_TERMS, gain, slopes, None)
        if has_errors(result, state.w) and fitting.cov_type != CLASSICAL:
            yield from add_sandwich(fitting, result, state.w)
        elif has_errors(result, state.w):
            result.covariance_factor = state.w
        return result, factor

    def newton(self, fitting: Fitting, x: Array, w: Array, weight: float) -> Newton:
        """Newton's method from x, in the directions that W has. `weight` is that of all the rows."""
        unit = weight / fitting.rows
        return Newton(
            fitting.problem, self.step.name, (), x, w, unit, settled=1e-5, **stopping_rule(fitting.options)
        )

    def log_odds(self, a: Matrix, offset: Array, x: Array, factor: Array) -> tuple[Array, Array]:
        """The log-odds of each level against all the others in each row, and their standard errors.

        The product of `factor` with its transpose is the covariance of x.
        """
        logarithms, gradients = self.probabilities(a, offset, x, factor)
        log_odds, errors = np.empty((2, *logarithms.shape))
        for level, own in enumerate(logarithms.T):
            others = logarithms.copy()
            others[:, level] = -np.inf
            rest = scipy.special.logsumexp(others, axis=1)
            rest_gradient = np.einsum("nk,knr->nr", np.exp(others - rest[:, None]), gradients)
            log_odds[:, level] = own - rest
            errors[:, level] = np.linalg.norm(gradients[level] - rest_gradient, axis=1)
        return log_odds, errors

    def statistics(self, model: FittedModel) -> dict[str, str]:
        return {
            "deviance": number(model.deviance, 8),
            "null deviance": number(model.null_deviance, 8),
            "log-likelihood": number(model.llf, 8),
        }

    def ratio_name(self, link: str) -> str | None:
        return "odds ratio"


def deviance_of_shares(weights: Array) -> float:
    """The deviance if each level's probability is its share of the weight."""
    return float(-2 * weights @ np.log(weights / weights.sum()))
