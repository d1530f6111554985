"""Negative binomial regression, for counts that vary more than Poisson's, as R's `MASS::glm.nb` fits it.

The fit starts with the Poisson model. If the counts are overdispersed about it, Newton's method goes on in
the coefficients and log θ together. The rest is the stages of any generalised linear model, at that θ.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums, Survey, T, relayed
from fedlsq.solvers.journal import Progress
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure
from fedlsq.solvers.models.kinds.generalised_linear import Maximum, Start, fit_null_model
from fedlsq.solvers.models.kinds.poisson import Poisson
from fedlsq.solvers.models.likelihood import maximise, stopping_rule
from fedlsq.solvers.models.newton import Newton, NewtonState
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.negative_binomial import (
    THETA,
    NegativeBinomialDistribution,
    negative_binomial_step,
    overdispersion,
)

# One step changes log θ by about this much at most.
_LONGEST_STEP = 2.0


class NegativeBinomial(Poisson):
    """A count with the variance μ + μ²/θ, where θ is estimated too."""

    family = "negative-binomial"
    distribution = NegativeBinomialDistribution()
    needs = (*Poisson.needs, added_in("0.3", "fit a negative binomial model"))
    figures = (*Poisson.figures, "theta", "theta_std_error")
    headline_figures = (*Poisson.headline_figures, HeadlineFigure("theta", "theta"))
    extra_parameters = 1
    null_model_depends_on_fit = True

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return *super().operations(own_options), overdispersion, negative_binomial_step

    def disclosure(self) -> str:
        return (
            super().disclosure() + ", and sums over the counts at several values of theta, "
            "which can show how often each count occurs"
        )

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        start = yield from self.start(fitting)
        poisson = yield from self.climb(fitting, start)
        theta = math.nan
        if poisson.result.solution.stop is Stop.CONVERGED:
            theta = yield from _first_theta(fitting, poisson.result.solution.x)
        if math.isfinite(theta):
            return (yield from self._fit_with_theta(fitting, start, poisson, theta))
        result = yield from self.finish(fitting, start, poisson)
        result.figures |= {"theta": theta, "theta_std_error": math.nan}
        if theta == math.inf:
            result.warnings.append(
                "the counts vary no more than Poisson's, so theta is infinite and this is the Poisson fit: "
                "--family poisson gives the same"
            )
        else:
            # The errors of a Poisson fit would be too small.
            result.covariance_factor = None
            result.warnings.append(
                "theta was not estimated, because the Poisson fit that comes first did not converge: "
                "the figures are those of that fit"
            )
        return result

    def _fit_with_theta(
        self, fitting: Fitting, start: Start, poisson: Maximum, theta: float
    ) -> Steps[Inference]:
        """Climb from the Poisson fit and a first θ to the maximum, and finish the model at its θ."""
        # The errors are about this many times Poisson's, and Newton's method judges its steps by them.
        inflation = math.sqrt(1 + float(start.totals["response"] / start.totals["weight"]) / theta)
        newton = _JointNewton(
            fitting.problem,
            negative_binomial_step.name,
            ("pearson", "saturated", "theta_information"),
            np.append(poisson.result.solution.x, math.log(theta)),
            scipy.linalg.block_diag(inflation * start.newton.w0, 1.0),
            **stopping_rule(fitting.options),
        )
        rounds_so_far = replace(start.factor, rounds=poisson.result.solution.rounds)
        result, state = yield from maximise(fitting, newton, rounds_so_far, can_separate=False, name="theta")
        result.solution.x, theta = result.solution.x[:-1], math.exp(result.solution.x[-1])
        # The climb's deviance is −2·log-likelihood but for a constant, and the model's has `saturated` too.
        sums = state.sums | {"deviance": state.sums["deviance"] + 2 * state.sums["saturated"]}

        null = yield from _at_theta(theta, fit_null_model(fitting, start.totals, name="null at theta"))
        start = start._replace(null_deviance=math.nan if null is None else null.deviance)
        result = yield from _at_theta(theta, self.finish(fitting, start, Maximum(result, sums, poisson.w)))
        result.figures["log_likelihood"] = float(start.totals["constant"] - state.sums["deviance"] / 2)
        result.figures["theta"] = theta
        # As in R, the error of θ takes the coefficients as known, and theirs take θ as known.
        information = float(state.sums["theta_information"])
        result.figures["theta_std_error"] = theta / math.sqrt(information) if information > 0 else math.nan
        return result

    def statistics(self, model: FittedModel) -> dict[str, str]:
        if math.isfinite(model.theta):
            theta = f"{number(model.theta)}, with a standard error of {number(model.theta_std_error, 3)}"
        else:
            theta = "infinite" if model.converged else "-"
        return {"theta": theta} | super().statistics(model)


def _first_theta(fitting: Fitting, poisson_x: Array) -> Steps[float]:
    """Estimate θ from the moments of a Poisson fit. It is infinite if no other θ nearby fits better."""
    slots = {"excess": Slot(), "squared_means": Slot()}
    total = yield fitting.problem.request(overdispersion.name, slots, x=poisson_x)
    if total["excess"] <= 1e-12 * total["squared_means"]:
        return math.inf
    return float(total["squared_means"] / total["excess"])


def _at_theta(theta: float, steps: Steps[T]) -> Steps[T]:
    """The same steps, with θ added to each of their requests."""

    def ask(query: Request | Survey) -> Steps[Any]:
        assert isinstance(query, Request)
        return (yield replace(query, arrays={**query.arrays, THETA: np.array([theta])}))

    return relayed(steps, ask)


class _JointNewton(Newton):
    """Newton's method on the coefficients with log θ as one more. The last row of its W is that of log θ."""

    def evaluation(self, x: Array, w: Array | None) -> Request:
        assert w is not None
        request = super().evaluation(x[:-1], w[:-1])
        slots = {**request.slots, "theta_score": Slot(), "across": Slot((w.shape[1],))}
        return replace(request, slots=slots, arrays={**request.arrays, THETA: np.exp(x[-1:])})

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        if "deviance" in total:
            total = total | _joint_sums(total, theta_row=state.w[-1])
        return super().absorb(state, total)


def _joint_sums(total: Sums, theta_row: Array) -> Sums:
    """The information, the score and the deviance of all the parameters together, in the columns of W."""
    theta_score = float(total["theta_score"])
    # Far from the maximum the likelihood may be flat in log θ, or bend the wrong way.
    curvature = max(float(total["theta_information"]), abs(theta_score) / _LONGEST_STEP)
    apart = total["information"] + curvature * np.outer(theta_row, theta_row)
    across = np.outer(total["across"], theta_row)
    together = apart + across + across.T
    # Where the two are so entangled that the step could lead downhill, each takes a step of its own.
    is_safe = np.linalg.eigvalsh(together - 0.1 * apart)[0] > 0
    return {
        "information": together if is_safe else apart,
        "score": total["score"] + theta_score * theta_row,
        "deviance": total["deviance"] - 2 * total["saturated"],
    }
