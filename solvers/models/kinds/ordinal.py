"""Ordinal logistic regression with proportional odds, as R's `MASS::polr` fits it, and a test of that."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from fedlsq.solvers.errors import SitesError, one_line
from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import Coefficient, FittedModel, PartNames, ResponseRule
from fedlsq.solvers.models.kinds.categorical import Categorical, NullStart, deviance_of_shares
from fedlsq.solvers.models.newton import CautiousAsking
from fedlsq.solvers.models.wald import ALL_TERMS, WaldTest, wald_test
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.categorical.categories import LevelProbabilities, level_totals
from fedlsq.solvers.sums.categorical.ordinal import (
    OrdinalRows,
    level_probabilities,
    ordinal_step,
    proportional_odds_score,
    with_zero_intercept,
)
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.observations import ObservationSource
from fedlsq.solvers.sums.rows import Matrix

# The test of proportional odds is left out if its wider model has more coefficients than this.
_MOST_TESTED = 600
_NO_TEST = "the test of proportional odds is left out"


class Ordinal(Categorical):
    """The model logit P(level ≤ k) = k-th threshold − Ax. A positive slope favours the higher levels."""

    family = "ordinal"
    response = ResponseRule(most_levels=100, is_ordered=True)
    figures = (*Categorical.figures, "proportional_odds")
    step = ordinal_step

    def coefficients(self, columns: Sequence[str], levels: Sequence[str]) -> list[Coefficient]:
        """The thresholds take the place of the intercept, and come last."""
        thresholds = [Coefficient(f"{low}|{high}", 0) for low, high in itertools.pairwise(levels)]
        return super().coefficients(columns, levels)[1:] + thresholds

    def rows(self, source: ObservationSource, link: str) -> OrdinalRows:
        return OrdinalRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return level_totals, ordinal_step, proportional_odds_score

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        result, factor = yield from self.climb(fitting)
        has_assumption = len(fitting.levels) > 2 and len(factor.kept) > 1
        if has_assumption and result.solution.stop is Stop.CONVERGED:
            yield from _add_tests_of_proportional_odds(fitting, result, factor)
        return result

    def null_start(self, fitting: Fitting, totals: Sums, w: Array) -> Steps[NullStart]:
        weights = totals["weights"]
        weight, slopes = float(weights.sum()), len(w) - 1
        below, above = np.cumsum(weights)[:-1], np.cumsum(weights[::-1])[-2::-1]
        x = np.concatenate([np.zeros(slopes), np.log(below / above) + totals["offset"] / weight])
        # The intercept moves all the thresholds together. The gaps between them have directions of their own.
        count = len(below)
        gap_errors = np.diff(x[slopes:]) / np.sqrt(weights[1:-1])
        of_gaps = np.vstack([np.zeros((slopes, count - 1)), np.tri(count, count - 1, -1) * gap_errors])
        of_columns = np.vstack([w[1:], np.tile(-w[0], (count, 1))])
        start = NullStart(x, np.hstack([math.sqrt(3) * of_columns, of_gaps]), deviance_of_shares(weights))
        if not fitting.has_offset:
            return start
        of_thresholds = np.eye(len(x))[:, slopes:] / math.sqrt(weight)
        newton = self.newton(fitting, x, of_thresholds, weight)
        newton = replace(newton, tol=1e-6, is_start_informative=False, is_shown=False)
        state = yield from fitting.journal.run("null", newton, CautiousAsking())
        if state.stop != Stop.CONVERGED:
            return start._replace(deviance=math.nan)
        return start._replace(x=state.x, deviance=float(state.sums["deviance"]))

    def probabilities(self, a: Matrix, offset: Array, x: Array, w: Array) -> LevelProbabilities:
        return level_probabilities(a, offset, x, w)

    def linear_predictors(self, levels: Sequence[str], columns: int) -> dict[str, Array]:
        return {"prediction": with_zero_intercept(np.eye(columns + len(levels) - 2), columns)}

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return ["ordinal, proportional odds", f"the order is {' < '.join(model.levels)}"]

    def tests(self, model: FittedModel) -> list[tuple[str, WaldTest]]:
        return [("prop. odds", test) for test in model.proportional_odds]


def _add_tests_of_proportional_odds(
    fitting: Fitting, result: Inference, factor: FactoredState
) -> Steps[None]:
    """Add score tests against slopes that differ among the thresholds: for each term, and then for all."""
    assert factor.w is not None
    count, rank = len(fitting.levels) - 1, len(factor.kept)
    if count * rank > _MOST_TESTED:
        result.warnings.append(f"{_NO_TEST}: the model has too many levels and terms for it")
        return
    x = result.solution.x
    slots = {"blocks": Slot(((2 * count - 1) * rank, rank)), "score": Slot((count, rank))}
    try:
        total = yield fitting.problem.request(proportional_odds_score.name, slots, x=x, basis=factor.w)
        root = scipy.linalg.cholesky(_block_tridiagonal(total["blocks"].reshape(-1, rank, rank)))
    except SitesError as refusal:
        result.warnings.append(f"{_NO_TEST}: {one_line(refusal)}")
        return
    except np.linalg.LinAlgError:
        result.warnings.append(f"{_NO_TEST}: the rows say too little about some of the thresholds")
        return
    score = scipy.linalg.solve_triangular(root, total["score"].ravel(), trans="T")

    # For each column of the design that is not aliased, how the basis makes it up.
    made_up = dict(zip(factor.kept.tolist(), np.linalg.inv(factor.w[factor.kept]).T, strict=True))
    common = np.kron(np.ones((count, 1)), np.eye(rank))

    def test(name: str, columns: list[int]) -> WaldTest:
        own = np.linalg.qr(np.column_stack([made_up[at] for at in (0, *columns)]))[0]
        directions = np.hstack([common, np.kron(np.eye(count)[:, 1:], own)])
        projection = np.linalg.qr(root @ directions)[0].T @ score
        return wald_test(name, float(projection @ projection), (count - 1) * len(columns), None)

    by_term = {
        name: kept
        for name, columns in fitting.columns_by_term.items()
        if (kept := [at for at in columns if at and at in made_up])
    }
    tests = [test(name, columns) for name, columns in by_term.items()]
    result.figures["proportional_odds"] = [*tests, test(ALL_TERMS, list(made_up)[1:])]


def _block_tridiagonal(blocks: Array) -> Array:
    """The information, from the blocks on its diagonal and then the negatives of those beside that."""
    count = (len(blocks) + 1) // 2
    beside = scipy.linalg.block_diag(*blocks[count:])
    rank = blocks.shape[1]
    information: Array = scipy.linalg.block_diag(*blocks[:count])
    information[:-rank, rank:] -= beside
    information[rank:, :-rank] -= beside
    return information
