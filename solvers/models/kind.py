"""What a kind of model declares about itself. No other part of fedlsq knows one kind from another.

A kind is a subclass of `ModelKind` in `kinds/`, with an instance in `catalogue.py`. The defaults here are
those of a model with a numeric response that is fitted by maximum likelihood.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Protocol

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.models.covariance import COV_TYPES
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.validation.validator import Validator
from fedlsq.solvers.models.wald import WaldTest
from fedlsq.solvers.releases import Ability
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.families import LINKS
from fedlsq.solvers.sums.regression import WeightedRows


@dataclass(frozen=True)
class ResponseRule:
    """What a kind of model takes as its response."""

    # Which values it admits, and the same in words that complete "the response must be". None admits any.
    admits: Callable[[Array], Array] | None = None
    range: str = ""
    # Whether it is yes or no, so that it may be a category with two levels, of which one is the event.
    is_binary: bool = False
    # Whether it may also be a share of successes, whose weight is then the number of trials.
    is_share: bool = False
    # Whether it counts events. A site's limits then need enough rows with an event, or none.
    has_events: bool = False
    # If it is a category whose levels are all modelled, how many it may have, and whether they have an order.
    most_levels: int = 0
    is_ordered: bool = False


class RandomEffects(Enum):
    """What a model's groups have of their own."""

    NONE = "no random effects"
    INTERCEPT = "a random intercept"
    SLOPES = "random slopes"


class Coefficient(NamedTuple):
    """An entry of a model's x, and the column of the design that it belongs to."""

    name: str
    column: int


class PartNames(NamedTuple):
    """What the parts of a fitted model are called, for the heading of its summary."""

    response: str
    # The level of a binary response that is the event.
    event: str
    # The phrase that says which rows have the event, such as "the event is died = yes".
    about_event: str
    # The expressions in each role, such as "stratum", that the formula has.
    roles: Mapping[str, list[str]]


class HeadlineFigure(NamedTuple):
    """A figure of a result that a monitor shows when the fit ends."""

    name: str
    label: str
    # How its number is written, as for `format`.
    style: str = ".6g"


class FittedModel(Protocol):
    """A fitted model, as its kind reads it. It is `fedlsq.Model`, and has the kind's `figures` too."""

    def __getattr__(self, name: str) -> Any: ...


class ModelKind(ABC):
    """One kind of regression: its formula, its sums, its fit, what it discloses and how it is shown."""

    # ---- The formula and the options ----

    # The name in `--family` and in a result. With `random_effects` it tells the kinds apart.
    family: str
    random_effects = RandomEffects.NONE
    # The first is the default.
    links: tuple[str, ...]
    response = ResponseRule()
    # The roles that expressions may have in the formula, beside an offset and a cluster.
    roles: frozenset[str] = frozenset()
    # For a kind that the formula chooses, and not `--family`: the role that chooses it.
    chosen_by_role: str | None = None
    # Whether the model has a baseline for each site, which takes the place of the intercept.
    has_baseline = False
    # Whether its factors only divide the rows into groups, with a column of the design for each group.
    has_groups = False
    needs_intercept = False
    takes_offset = True
    covariances: tuple[str, ...] = COV_TYPES
    # Set if its classical errors take a weight for a number of rows: the errors that it has by default where
    # some weights are not whole. If those are the classical ones after all, it warns.
    cov_for_fractional_weights: str | None = None
    # The solver's options that it takes, beside `tol` and `max_rounds`.
    solver_options: frozenset[str] = frozenset({"x0"})
    # What a site must be able to do. A new kind adds `releases.added_in(...)`.
    needs: tuple[str, ...] = (Ability.MODELS,)

    def own_options(self, link: str) -> frozenset[str]:
        """The options that only some kinds have, such as `firth`, that this one takes with that link."""
        return frozenset()

    def check_covariance(self, cov_type: str, own_options: Mapping[str, Any]) -> None:
        """Raise an error if the model cannot have this kind of standard errors."""
        if cov_type not in self.covariances:
            raise InputError(f"this model's standard errors are one of {', '.join(self.covariances)}")

    def event_coding(self, name: str, levels: list[str], reference: int, shown: str) -> tuple[str, str]:
        """The two levels of a binary response, with the event last, from the levels that the sites have.

        `name` and `shown` are the response and its levels as an error should quote them.
        """
        raise NotImplementedError("only a kind with a binary response has an event")

    def coefficients(self, columns: Sequence[str], levels: Sequence[str]) -> list[Coefficient]:
        """The entries of x, given the names of the design's columns and of the response's levels."""
        return [Coefficient(name, at) for at, name in enumerate(columns)]

    # ---- At a site ----

    @abstractmethod
    def rows(self, source: Any, link: str) -> WeightedRows:
        """The rows that its operations work on. `source` is an `ObservationSource` and `WeightedRows`."""

    @abstractmethod
    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        """The operations that a fit uses, beside those of least squares and of robust errors.

        A site in a study answers no others.
        """

    @abstractmethod
    def disclosure(self) -> str:
        """What its sums show beyond those of least squares, in words for a site's operator.

        They continue "the sums of the model's terms and response, and of their products in pairs".
        """

    def own_sums_by_site(self) -> str:
        """What even a masked total shows of one site, if the model has an effect or a group for each site."""
        return "the sums of each term and of the response"

    def rows_behind_sums(self, rows: WeightedRows) -> int:
        """How many of a site's rows enter the model's sums. The site's limits and masks go by this."""
        return rows.count

    # ---- At the server ----

    @abstractmethod
    def fit(self, fitting: Fitting) -> Steps[Inference]:
        """Ask the sites for sums until the model is fitted."""

    # How `validate` judges its predictions. Without one, neither that nor `margins` takes its models.
    validator: Validator | None = None

    # ---- The fitted model ----

    # The names of the figures that its JSON has, beside those of every model. Each is an attribute too.
    figures: tuple[str, ...] = ()
    # Those of them that a monitor shows.
    headline_figures: tuple[HeadlineFigure, ...] = ()
    # Whether the null model borrows a parameter from the fit. If not, its deviance depends on the rows alone.
    null_model_depends_on_fit = False
    # Whether the errors rest on an estimated variance. Classical tests then refer to t and F.
    estimates_dispersion = False
    # How many parameters AIC and BIC count beside the coefficients and the random effects' covariance.
    extra_parameters = 0
    # What the result of a fit that converged would be.
    best_fit = "best fit"
    # What a column can be aliased with, so that it is left out.
    aliased_with = "earlier terms"

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        """The phrases that say what was fitted, for the second line of the summary."""
        return [f"{self.family}, {model.link} link"]

    @abstractmethod
    def statistics(self, model: FittedModel) -> dict[str, str]:
        """The summary's lines on how well the model fits, each under its label."""

    def tests(self, model: FittedModel) -> list[tuple[str, WaldTest]]:
        """The tests that every summary of this kind shows, each with its label."""
        return []

    def ratio_name(self, link: str) -> str | None:
        """What e to the power of a coefficient is, such as "odds ratio", or None if it is no ratio."""
        return None

    def scale(self, model: FittedModel) -> float:
        """The residual variance, or the dispersion."""
        return math.nan

    def log_likelihood(self, model: FittedModel) -> float:
        return float(model.log_likelihood)

    def variance_of_new_row(self, model: FittedModel, weight: Array | float = 1.0) -> Array | float | None:
        """How far a new response of this weight scatters about its prediction, if it is normal. Else None."""
        return None

    def factor_for_new_row(self, model: FittedModel) -> Any:
        """A square root of the covariance of the coefficients that such a new response has."""
        return model.covariance_factor

    def mean(self, link: str, linear_predictor: Array) -> Array:
        """A prediction on the scale of the response."""
        return LINKS[link].mean(linear_predictor)
