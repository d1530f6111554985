"""A job with --ipw as a site sees it: a logistic fit, the balance that it gives, and then the job itself."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fedlsq.shards.jobs.fit import FitAtSite, FitSpec
from fedlsq.shards.jobs.site_half import Consent, SiteHalf
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.jobs.weighting import (
    WEIGH_BY_PROPENSITY,
    WEIGHTS,
    Weighting,
    split_design,
    split_question,
    weighted_query,
)
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Request, Steps, Survey, relayed
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.predictions.propensity import ESTIMANDS, arm_balance


class WeightedParts(NamedTuple):
    """The two jobs that one with --ipw consists of."""

    propensity: FitSpec
    estimand: Any
    # The job without --ipw, and with the computed column as its weights.
    weighted: Spec


def weighted_parts(spec: Spec) -> WeightedParts | None:
    """Split a job with --ipw, or return None for any other. Raises if its options do not go together."""
    choices = spec.chosen()
    if "ipw" not in choices:
        if "estimand" in choices:
            raise InputError('--estimand is for --ipw: give a model such as --ipw "treated ~ age + sex"')
        return None
    if "weights" in choices:
        raise InputError("give --ipw or --weights, not both")
    estimand = choices.get("estimand", ESTIMANDS[0]).lower()
    if estimand not in ESTIMANDS:
        raise InputError(f"there is no estimand {choices['estimand']!r}; choose from {', '.join(ESTIMANDS)}")
    shared = {name: choices.get(name) for name in ("subset", "check")}
    propensity = FitSpec.of({"family": "binomial", **shared}, formula=choices["ipw"])
    return WeightedParts(propensity, estimand, spec.with_computed_weights(WEIGHTS))


class WeightedAtSite(SiteHalf[Spec]):
    """Allows what the propensity model's fit would ask, and under its weights what the job itself would."""

    def __init__(
        self,
        spec: Spec,
        visible_columns: Sequence[str],
        parts: WeightedParts,
        half_of: Callable[[Spec, Sequence[str]], SiteHalf[Any]],
    ) -> None:
        super().__init__(spec, visible_columns)
        self._estimand = parts.estimand
        self._propensity = FitAtSite(parts.propensity, visible_columns)
        self._weighted = half_of(parts.weighted, visible_columns)

    @property
    def needs(self) -> tuple[str, ...]:
        return (WEIGH_BY_PROPENSITY, *self._propensity.needs, *self._weighted.needs)

    @property
    def part_of(self) -> Spec | None:
        return self.spec.model_copy(update={"check": False}) if self._propensity.spec.check else None

    @property
    def shows_own_sums(self) -> bool:
        return self._propensity.shows_own_sums or self._weighted.shows_own_sums

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys([*self._weighted.columns, *self._propensity.columns])
        return [name for name in names if name != WEIGHTS]

    def rehearsal(self) -> Steps[object]:
        from fedlsq.shards.formulas.server.agreement import Agreement

        agreement = yield from self._propensity.rehearsal()
        assert isinstance(agreement, Agreement)
        weighting = Weighting(design=agreement.design.sent(), x=None, estimand=self._estimand)

        def ask(query: Request | Survey) -> Steps[Any]:
            return (yield weighted_query(query, weighting))

        return (yield from relayed(self._weighted.rehearsal(), ask))

    def consent(self, columns: str) -> Consent:
        first, second = self._propensity.consent(columns), self._weighted.consent(columns)
        if not second.sums:
            return second
        sums = (
            f"for a model of who was treated, {first.sums}; for the treated and the untreated, the sums of "
            "its terms, of their squares, and of the weights that it gives; "
            f"and with each row so weighted, {second.sums}"
        )
        own_sums = "; ".join(filter(None, (first.own_sums, second.own_sums)))
        return second._replace(sums=sums, own_sums=own_sums)

    def operations(self) -> list[Operation]:
        of_propensity = self._propensity.operations()
        if of_propensity:
            of_propensity.append(arm_balance)
        return list(dict.fromkeys([*of_propensity, *self._weighted.operations()]))

    def operations_under(self, design: str | None) -> list[Operation]:
        if design is not None and split_design(design)[0] is not None:
            return self._weighted.operations()
        of_propensity = self._propensity.operations()
        return [*of_propensity, arm_balance] if of_propensity else []

    def allows_question(self, question: Report) -> bool:
        weighting, plain = split_question(question)
        if weighting is None:
            return self._propensity.allows_question(plain)
        return self._allows_weighting(weighting) and self._weighted.allows_question(plain)

    def allows_design(self, design: str | None) -> bool:
        if design is None:
            return False
        weighting, plain = split_design(design)
        if weighting is None:
            return self._propensity.allows_design(plain)
        return self._allows_weighting(weighting) and self._weighted.allows_design(plain)

    def _allows_weighting(self, weighting: Weighting) -> bool:
        return weighting.estimand == self._estimand and self._propensity.allows_design(weighting.design)
