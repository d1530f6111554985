"""Multinomial logistic regression, for a response whose levels have no order, as `nnet::multinom` fits it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedlsq.solvers.exchange import Array, Steps, Sums
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.models.kind import Coefficient, FittedModel, PartNames, ResponseRule
from fedlsq.solvers.models.kinds.categorical import Categorical, NullStart, deviance_of_shares
from fedlsq.solvers.sums.categorical.categories import LevelProbabilities, level_totals
from fedlsq.solvers.sums.categorical.multinomial import MultinomialRows, level_probabilities, multinomial_step
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.observations import ObservationSource
from fedlsq.solvers.sums.rows import Matrix


class Multinomial(Categorical):
    """The model log(P(level) / P(first level)) = Ax, with an x of its own for each further level."""

    family = "multinomial"
    response = ResponseRule(most_levels=20)
    takes_offset = False
    step = multinomial_step

    def coefficients(self, columns: Sequence[str], levels: Sequence[str]) -> list[Coefficient]:
        return [Coefficient(f"{level}:{name}", at) for level in levels[1:] for at, name in enumerate(columns)]

    def rows(self, source: ObservationSource, link: str) -> MultinomialRows:
        return MultinomialRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return level_totals, multinomial_step

    def null_start(self, fitting: Fitting, totals: Sums, w: Array) -> Steps[NullStart]:
        # The null model has a closed form, and needs no round.
        yield from ()
        shares = totals["weights"] / totals["weights"].sum()
        x = np.zeros((len(shares) - 1, len(w)))
        x[:, 0] = np.log(shares[1:] / shares[0])
        among_levels = np.linalg.cholesky(np.diag(1 / shares[1:]) + 1 / shares[0])
        return NullStart(x.ravel(), np.kron(among_levels, w), deviance_of_shares(totals["weights"]))

    def probabilities(self, a: Matrix, offset: Array, x: Array, w: Array) -> LevelProbabilities:
        return level_probabilities(a, x, w)

    def linear_predictors(self, levels: Sequence[str], columns: int) -> dict[str, Array]:
        parts = np.split(np.eye((len(levels) - 1) * columns), len(levels) - 1)
        return {f"log odds({level})": part for level, part in zip(levels[1:], parts, strict=True)}

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return [
            "multinomial, logit link",
            f"each level is compared with {names.response} = {model.levels[0]}",
        ]
