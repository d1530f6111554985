"""Logistic regression and its relatives: a yes-or-no response, or a share of successes."""

import math
from collections.abc import Mapping
from typing import Any

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps, Sums
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.firth import fit_firth
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.models.kind import FittedModel, PartNames, ResponseRule
from fedlsq.solvers.models.kinds.generalised_linear import GeneralisedLinear, Maximum, Start, fraction_doubts
from fedlsq.solvers.models.validation.risks import BY_RISKS
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.families import BinomialDistribution
from fedlsq.solvers.sums.glm import firth_step


class _Shares(GeneralisedLinear):
    """What the binomial family and its quasi family have in common."""

    distribution = BinomialDistribution()
    links = ("logit", "probit", "cloglog", "log")
    response = ResponseRule(
        admits=lambda y: (y >= 0) & (y <= 1),
        range="from 0 to 1: for two other codes write C(column), and for counts cbind(successes, failures)",
        is_binary=True,
        is_share=True,
        has_events=True,
    )
    roles = frozenset({"failures"})
    ratio_under_log_link = "risk ratio"
    validator = BY_RISKS

    def event_coding(self, name: str, levels: list[str], reference: int, shown: str) -> tuple[str, str]:
        if len(levels) != 2:
            raise InputError(f"the response {name} must have two levels, but has {shown}")
        return levels[reference], levels[1 - reference]

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        model_words = f"{self.family}, {model.link} link"
        if model.firth:
            model_words += ", with the penalty of Firth"
        if "failures" in names.roles:
            return [model_words, f"{names.response} counts the events"]
        return [model_words, names.about_event]


class Binomial(_Shares):
    """The binomial family. Under the logit link it may take Firth's penalty."""

    family = "binomial"

    def own_options(self, link: str) -> frozenset[str]:
        if link == "logit":
            return frozenset({"firth"})
        return frozenset()

    def check_covariance(self, cov_type: str, own_options: Mapping[str, Any]) -> None:
        if "firth" in own_options and cov_type != CLASSICAL:
            raise InputError("a fit with --firth has classical standard errors only")

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        usual = super().operations(own_options)
        if "firth" in own_options:
            return (*usual, firth_step)
        return usual

    def climb(self, fitting: Fitting, start: Start) -> Steps[Maximum]:
        if "firth" not in fitting.own_options:
            maximum = yield from super().climb(fitting, start)
            if maximum.result.separated:
                remedy = "--firth" if fitting.link == "logit" else "--firth with the logit link"
                maximum.result.solution.message += f"; {remedy} gives finite ones"
            return maximum
        result, sums, w = yield from fit_firth(start.newton, start.factor, fitting.journal)
        result.figures["firth"] = True
        return Maximum(result, sums, w)

    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        return float(totals["constant"]) - deviance / 2

    def doubts(self, totals: Sums) -> list[str]:
        return fraction_doubts(totals, QuasiBinomial.family)


class QuasiBinomial(_Shares):
    """The binomial family's mean, with a dispersion that is estimated. It has no likelihood."""

    family = "quasibinomial"
    estimates_dispersion = True

    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        return math.nan
