"""The result of `anova`: two nested models, and the test of one against the other."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.comparison import compare_models, f_test
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.layout import aligned
from fedlsq.orchestrator.results.result import jsonable
from fedlsq.orchestrator.results.summary import result_of
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.models.wald import WaldTest

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Anova:
    """A likelihood-ratio test between two models, with any reasons to doubt it."""

    models: tuple[Estimates, Estimates]
    test: WaldTest
    warnings: list[str]

    @classmethod
    def of(cls, one: Estimates, other: Estimates) -> Self:
        """Compare two models, or raise an error that says why they cannot be compared."""
        return cls((one, other), *compare_models(one, other))

    @property
    def message(self) -> str:
        return f"test of {result_of(self.test)}"

    def tests(self) -> list[str]:
        """A line for the likelihood-ratio test, and for linear models one for the F test that R gives."""
        exact = f_test(*self.models, self.test)
        return [self.message] if exact is None else [self.message, f"F test of {result_of(exact)}"]

    def table(self) -> list[list[str]]:
        """A header, and a row of figures for each model."""
        rows = [["", "log-likelihood", "AIC", "BIC"]]
        for model in self.models:
            rows.append([model.formula, number(model.llf, 8), number(model.aic, 8), number(model.bic, 8)])
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        figures = {name: jsonable(value) for name, value in asdict(self.test).items()}
        return {"format_version": FORMAT_VERSION, **figures, "warnings": self.warnings}

    def summary(self) -> str:
        """The text that the command prints."""
        warnings = [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, [*aligned(self.table()), "", *self.tests(), *warnings]))
