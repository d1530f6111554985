"""The rates and bounds of Chakrabarti, Gupta and Chopra, and of the methods that they compare with.

`smallest` and `largest` are the extreme eigenvalues of AᵀA, which the paper calls γ and λ. A rate is
the factor by which the error shrinks each round, in the long run.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


class Tuning(NamedTuple):
    """A method's best parameters, named as `fedlsq.solve` names them, and the rate that they give."""

    parameters: dict[str, float]
    """The parameters by name, such as `delta` for the step size."""
    rate: float
    """The factor by which each round multiplies the error in the long run."""


def best_dgd(smallest: float, largest: float) -> Tuning:
    """Return the best step size for gradient descent. Its rate is the paper's ρ_GD."""
    _check_spectrum(smallest, largest)
    return Tuning({"delta": 2 / (largest + smallest)}, (largest - smallest) / (largest + smallest))


def best_heavy_ball(smallest: float, largest: float) -> Tuning:
    """Return the best step size and momentum for Polyak's heavy ball."""
    _check_spectrum(smallest, largest)
    low, high = math.sqrt(smallest), math.sqrt(largest)
    rate = (high - low) / (high + low)
    return Tuning({"beta": rate**2, "delta": 4 / (high + low) ** 2}, rate)


def best_nesterov(smallest: float, largest: float) -> Tuning:
    """Return the best step size and momentum for Nesterov's method on a quadratic cost."""
    _check_spectrum(smallest, largest)
    root = math.sqrt(3 * largest / smallest + 1)
    return Tuning({"beta": (root - 2) / (root + 2), "delta": 4 / (3 * largest + smallest)}, 1 - 2 / root)


def best_apc(smallest: float, largest: float) -> Tuning:
    """Return the best γ and η for accelerated projection-based consensus (APC).

    Here the eigenvalues are those of the mean over the sites of Aᵢ⁺Aᵢ, so they are at most 1.
    """
    ball = best_heavy_ball(smallest, largest)
    if largest > 1 + 1e-9:
        raise InputError(f"a mean of projections has no eigenvalue above 1, unlike {largest!r}")
    # APC is the heavy ball on that mean, with the step γη and the momentum (γ − 1)(η − 1).
    product = ball.parameters["delta"]
    half_sum = (1 + product - ball.parameters["beta"]) / 2
    eta = half_sum + math.sqrt(max(half_sum**2 - product, 0.0))
    return Tuning({"gamma": product / eta, "eta": eta}, ball.rate)


def best_ipg(smallest: float, largest: float, beta: float) -> Tuning:
    """Return the parameters that are best for IPG once its preconditioner K has converged.

    Their rate is the paper's ρ*_β. They are not safe from the first round: x may overflow while K is still
    far off.
    """
    limit = best_dgd(*preconditioned_spectrum(smallest, largest, beta))
    alpha = 2 / (largest + smallest + 2 * beta)
    return Tuning({"alpha": alpha, "beta": beta} | limit.parameters, limit.rate)


def preconditioner_rate(smallest: float, largest: float, beta: float, alpha: float | None = None) -> float:
    """Return the rate at which IPG's preconditioner K converges (the paper's Lemma 1).

    Each round, each column of K nears that of K* = (AᵀA + βI)⁻¹ by this factor. If `alpha` is left out, the
    best one is taken, which gives the paper's ρ*_K.
    """
    _check_spectrum(smallest, largest)
    _check_numbers(beta=beta, alpha=alpha)
    if alpha is None:
        return (largest - smallest) / (largest + smallest + 2 * beta)
    return max(abs(1 - alpha * (value + beta)) for value in (smallest, largest))


def preconditioned_spectrum(smallest: float, largest: float, beta: float) -> tuple[float, float]:
    """Return the smallest and the largest eigenvalue of K*AᵀA, with K* = (AᵀA + βI)⁻¹ (Lemma 2)."""
    _check_spectrum(smallest, largest)
    _check_numbers(beta=beta)
    low, high = smallest / (smallest + beta), largest / (largest + beta)
    return low, max(low, high)


class IpgBound(NamedTuple):
    """A bound on how much each round of IPG shrinks the error (Proposition 1). `ipg_bound` makes one.

    It says that ‖x(t+1) − x*‖ ≤ (rate + sigma·k_rate^(t+1))·‖x(t) − x*‖.
    """

    rate: float
    """The factor of a round once the preconditioner has reached its limit."""
    sigma: float
    """What the first preconditioner's distance from its limit adds to that factor."""
    k_rate: float
    """The factor by which each round shrinks the preconditioner's distance from its limit."""

    def factor(self, t: int) -> float:
        """Return the most by which the step from x(t) to x(t+1) can multiply the error."""
        return float(self.rate + self.sigma * np.float64(self.k_rate) ** (t + 1))


def ipg_bound(
    smallest: float,
    largest: float,
    beta: float,
    k_distance: float,
    *,
    alpha: float | None = None,
    delta: float | None = None,
) -> IpgBound:
    """Return the bound on IPG's error for these parameters (Proposition 1).

    `k_distance` is ‖K(−1) − K*‖_F, the distance of the first preconditioner from its limit. `alpha` and
    `delta` default to their best values.
    """
    _check_numbers(k_distance=k_distance, delta=delta)
    spectrum = preconditioned_spectrum(smallest, largest, beta)
    delta = 2 / sum(spectrum) if delta is None else delta
    rate = max(abs(1 - delta * value) for value in spectrum)
    return IpgBound(rate, delta * largest * k_distance, preconditioner_rate(smallest, largest, beta, alpha))


def switch_round(bound: IpgBound, dgd_rate: float) -> int | None:
    """Return the round after which IPG's error bound stays under gradient descent's (Theorem 1).

    Both start from the same x(0). After t rounds, IPG's bound is the product of the first t values of
    `bound.factor`, and that of gradient descent is dgd_rate^t. None means that there is no such round.
    """
    _check_numbers(dgd_rate=dgd_rate, **bound._asdict())
    if bound.rate >= dgd_rate or bound.k_rate >= 1:
        return None
    # The factors fall, so the log of the ratio of the bounds is concave, and crosses zero once.
    low, high = 0, 1
    while _log_ratio(bound, dgd_rate, high) >= 0:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        if _log_ratio(bound, dgd_rate, middle) >= 0:
            low = middle
        else:
            high = middle
    return low


_MOST_TERMS = 2**16


def _log_ratio(bound: IpgBound, dgd_rate: float, rounds: int) -> float:
    """Return the log of IPG's error bound over gradient descent's, after this many rounds.

    That is Σ log(factor(t)/dgd_rate) over t < rounds. Long runs of terms that hardly differ are taken
    together, so that billions of rounds stay cheap.
    """
    if bound.k_rate == 0 or bound.sigma == 0:
        return rounds * math.log(bound.rate / dgd_rate) if bound.rate else -math.inf
    decay = -math.log(bound.k_rate)
    stride = max(1, min(rounds // _MOST_TERMS, int(1e-3 / decay)))
    # Past this round the factor equals the rate to the last bit.
    settled = (math.log(bound.sigma / bound.rate) + 40) / decay if bound.rate else math.inf
    varying = max(0, math.ceil(min(rounds, settled)))
    starts = np.arange(0.0, varying, stride)
    counts: Array = np.minimum(stride, varying - starts)
    transient = math.log(bound.sigma) - decay * (starts + (counts + 1) / 2)
    floor = math.log(bound.rate) if bound.rate else -math.inf
    total = float(counts @ (np.logaddexp(floor, transient) - math.log(dgd_rate)))
    if rounds > varying:
        total += (rounds - varying) * (floor - math.log(dgd_rate))
    return total


def _check_spectrum(smallest: float, largest: float) -> None:
    _check_numbers(smallest=smallest, largest=largest)
    if not 0 < smallest <= largest:
        raise InputError(
            f"the eigenvalues must have 0 < smallest ≤ largest, unlike {smallest:g} and {largest:g}"
        )


def _check_numbers(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}")
