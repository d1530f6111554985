"""A model's adjusted means at each value of one column, with their differences and ratios."""

import pandas as pd
from pydantic import BaseModel

from fedlsq.orchestrator.results.applied.applied_model import AppliedModel, Interval, Writer, interval_text


class Contrast(BaseModel, frozen=True):
    """One value's mean against that of the reference. All but the difference may be None."""

    difference: float
    """Its mean less the reference's. For a yes-or-no outcome, this is the risk difference."""
    std_error: float | None
    """The standard error of the difference."""
    interval: Interval | None
    """The difference's 95% interval."""
    p_value: float | None
    """The p-value for a difference of zero."""
    ratio: float | None
    """Its mean divided by the reference's, such as the risk ratio. A linear model has none."""
    ratio_interval: Interval | None
    """The ratio's 95% interval."""


class Margins(AppliedModel, frozen=True):
    """The result of `margins`: the mean prediction if every row had each value of a column."""

    of: str
    """The column that was set."""
    is_risk: bool
    """Whether the means are risks of a yes-or-no outcome."""
    means: dict[str, float]
    """The mean prediction at each value."""
    std_errors: dict[str, float | None]
    """Their standard errors, by the delta method from the model's covariance."""
    intervals: dict[str, Interval | None]
    """Their 95% intervals."""
    reference: str
    """The first value, which the others are compared with."""
    contrasts: dict[str, Contrast]
    """The comparison of each other value with the reference."""
    difference: float | None
    """Where there are two values, the second mean less the first. Otherwise see `contrasts`."""
    difference_std_error: float | None
    """The standard error of `difference`."""
    ratio: float | None
    """Where there are two values, the second mean divided by the first."""

    def frame(self) -> pd.DataFrame:
        """A row for each value, with its mean, its standard error, and the ends of its interval."""
        rows = [
            (mean, self.std_errors[name], *(self.intervals[name] or (None, None)))
            for name, mean in self.means.items()
        ]
        index = pd.Index(list(self.means), name=self.of)
        return pd.DataFrame(rows, index, ["mean", "std_error", "low", "high"], dtype=float)

    def _tables(self, write: Writer, write_p: Writer) -> list[list[list[str]]]:
        means = [[self.of, "adjusted risk" if self.is_risk else "adjusted mean", "std error", "95% CI"]]
        for name, mean in self.means.items():
            error = self.std_errors[name]
            cells = [
                write(mean),
                "" if error is None else write(error),
                interval_text(self.intervals[name], write),
            ]
            means.append([name, *cells])
        if not self.contrasts:
            return [means]
        of_what = "risk " if self.is_risk else ""
        has_ratios = any(each.ratio is not None for each in self.contrasts.values())
        contrasts = [[f"against {self.reference}", f"{of_what}difference", "95% CI", "p"]]
        if has_ratios:
            contrasts[0] += [f"{of_what}ratio", "95% CI"]
        for name, own in self.contrasts.items():
            row = [name, write(own.difference), interval_text(own.interval, write)]
            row.append("" if own.p_value is None else write_p(own.p_value))
            if has_ratios:
                row += [
                    "undefined" if own.ratio is None else write(own.ratio),
                    interval_text(own.ratio_interval, write),
                ]
            contrasts.append(row)
        return [means, contrasts]
