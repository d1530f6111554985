"""Cox's partial likelihood with Efron's ties, from the sites' sums over the risk sets of a grid of times."""

import numpy as np

from fedlsq.solvers.exchange import Array, Sums


class RiskSetSums:
    """The total of `grid_risk_sums` at one x, at the times that have events.

    The k-th of d tied events competes with all who are at risk, less k/d of those who fail with it.

    Attributes:
        times: The numbers of the times that have events. The other arrays have an entry for each.
        deviance: Minus twice the log partial likelihood.
        scores, informations: Each time's part of the score and of the information.
        magnitudes: For each column, the sum of squares of which its information is what remains.
        hazards: Each time's baseline hazard, and then that hazard times the mean of each column of Q.
        spared: The part of `hazards` that a row does not face if it fails at that time.
        means: 1, and then the mean of Q with which an event at that time competes.
        hazard_variances: The variance of each time's hazard, if the coefficients were known.
    """

    def __init__(self, total: Sums, failing: Array) -> None:
        """`failing` has, for each time of the grid, the number of events and their weight."""
        self.times = np.flatnonzero(failing[:, 0] > 0.5)
        ties = failing[self.times, 0].round().astype(np.intp)
        starts = np.cumsum(ties) - ties
        time_of = np.repeat(np.arange(len(ties)), ties)
        gone = (np.arange(len(time_of)) - starts[time_of]) / ties[time_of]
        weight = (failing[self.times, 1] / ties)[time_of]
        size = total["observed"].shape[1]
        at_risk, tied = (total[name][self.times].reshape(-1, size, size) for name in ("at_risk", "failing"))
        competing = at_risk[time_of, 0, 0] - gone * tied[time_of, 0, 0]

        def by_time(of_events: Array) -> Array:
            return np.asarray(np.add.reduceat(of_events, starts)[:, None, None])

        def moments(factor: Array) -> Array:
            """By time, the sum over its events of `factor` times the mean of qqᵀ that each competes with."""
            return np.asarray(
                by_time(factor / competing) * at_risk - by_time(factor * gone / competing) * tied
            )

        def products(one: Array, other: Array, power: int) -> Array:
            outer = one[:, 0, :, None] * other[:, 0, None, :]
            return np.asarray(by_time(weight * gone**power / competing**2) * outer)

        self.deviance = float(-2 * (total["predictors"] - weight @ np.log(competing)))
        self.means = moments(1 / ties[time_of])[:, 0]
        self.hazards = moments(weight / competing)[:, 0]
        self.spared = moments(weight * gone / competing)[:, 0]
        self.hazard_variances = by_time(weight / competing**2).ravel()
        expected = moments(weight)
        self.scores = (total["observed"][self.times] - expected[:, 0])[:, 1:]
        squared_means = (
            products(at_risk, at_risk, 0)
            - products(at_risk, tied, 1)
            - products(tied, at_risk, 1)
            + products(tied, tied, 2)
        )
        self.informations = (expected - squared_means)[:, 1:, 1:]
        self.magnitudes = expected.sum(axis=0).diagonal()[1:]

    def on_whole_grid(self, table: Array, times: int) -> Array:
        """Spread a table over all the times of the grid, with zeros where there is no event."""
        whole = np.zeros((times, table.shape[1]))
        whole[self.times] = table
        return whole
