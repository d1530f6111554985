"""The server's half of `margins`: average a saved model's predictions at each value of one column."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.saved_model import AppliedRows, SavedModelCheck, SavedModelJob
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.applied.margins import Contrast, Margins
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.model import Model
from fedlsq.services.job import Job, Tally
from fedlsq.shards.columns import level_text
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.formulas.site.counterfactual import constant_column, settable_spellings
from fedlsq.shards.jobs.margins import MarginsSpec
from fedlsq.shards.names import listed, nearest, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.wald import wald_test
from fedlsq.solvers.sums.predictions.margins import COLUMN, VALUE, mean_prediction, other_values

# Each value takes a round, of which a site answers only so many.
_MOST_VALUES = 100


def make_job(spec: MarginsSpec, setting: Setting) -> Job[Any]:
    return SavedModelCheck(spec, setting) if spec.check else MarginsJob(spec, setting)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Check | Margins:
    return Check._from_stored(stored) if asked.get("check") else Margins._from_stored(stored)


class _Estimate(NamedTuple):
    """A function of the coefficients, with the gradient from which the delta method gives its error."""

    value: float
    gradient: Array


class MarginsJob(SavedModelJob):
    """The job behind `margins`."""

    def __init__(self, spec: MarginsSpec, setting: Setting) -> None:
        super().__init__(spec, setting)
        design = self.model.design
        if self.model.separated:
            raise InputError("some of the model's estimates are infinite, so it has no margins: try --firth")
        self._spellings = settable_spellings(design, str(spec.column))
        self._column = self._spellings[0]
        self._is_text = self._column in design.text_columns
        self._factors = [
            factor
            for factor in design.factors
            if factor.parsed is not None and set(factor.parsed.columns) & set(self._spellings)
        ]
        self._given = [self._read_value(text) for text in spec.values]
        if len(set(self._given)) < len(self._given):
            raise InputError("a --value is given twice")
        for value in self._given:
            self._check_value(value)

    def steps(self, journal: Journal, tally: Tally) -> Steps[Margins]:
        rows = yield from self.agree(tally)
        values = yield from self._values(rows)
        if len(values) > _MOST_VALUES:
            raise InputError(f"margins take at most {_MOST_VALUES} values: choose some with --value")
        means = {}
        slots = {"weight": Slot(), "predicted": Slot(), "gradient": Slot((rows.design.width,))}
        request = rows.problem.request(mean_prediction.name, slots, x=self.model._coefficients)
        for value in values:
            total = yield replace(request, options={COLUMN: self._column, VALUE: value})
            weight = float(total["weight"])
            name = value if isinstance(value, str) else level_text(value)
            means[name] = _Estimate(float(total["predicted"]) / weight, total["gradient"] / weight)
        return self._result(rows, means)

    # ---- The values ----

    def _read_value(self, text: str) -> float | str:
        if self._is_text:
            truths = {"TRUE": "True", "FALSE": "False"}
            is_level = any(text in (factor.levels or ()) for factor in self._factors)
            return text if is_level else self.model.design.level(self._column, truths.get(text, text))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"column {quoted(self._column)} holds numbers, and {quoted(text)} is none")
        return value + 0.0

    def _check_value(self, value: float | str) -> None:
        """Raise an error unless every term of the column can be computed at this value."""
        design = self.model.design
        columns = dict.fromkeys(self._spellings, constant_column(value, 1))
        shown = quoted(value) if isinstance(value, str) else level_text(value)
        for expression in design.predictor_expressions:
            if set(expression.columns) <= columns.keys():
                found = expression.evaluate(columns, design.level)
                is_defined = (
                    not pd.isna(found).any()
                    if isinstance(found, pd.Categorical)
                    else np.isfinite(found).all()
                )
                if not is_defined:
                    raise InputError(
                        f"{quoted(expression.name, 80)} is undefined at {shown}: give another --value"
                    )
        for factor in self._factors:
            if factor.levels is not None and _level_at(design, factor, columns) not in factor.levels:
                raise InputError(
                    f"the model has no coefficient for {shown} in {quoted(factor.name, 80)}, "
                    f"whose levels are {listed(list(factor.levels))}"
                )

    def _values(self, rows: AppliedRows) -> Steps[list[float | str]]:
        """The values that were given, or else the column's levels with the reference first, or 0 and 1."""
        category = next((each for each in self._factors if each.levels and _is_bare(each)), None)
        if category is not None and category.levels is not None:
            levels = [category.levels[category.reference], *category.levels]
            return self._given or [self._read_value(level) for level in dict.fromkeys(levels)]
        if self._is_text:
            return self._among_compared_levels(rows)
        if self._given:
            return self._given
        request = rows.problem.request(other_values.name, {"sites": Slot()})
        if (yield replace(request, options={COLUMN: self._column}))["sites"]:
            raise self._needs_values("holds other numbers than 0 and 1", "--value 50 --value 60")
        return [0.0, 1.0]

    def _among_compared_levels(self, rows: AppliedRows) -> list[float | str]:
        """The values for a column of text that the model only compares, as in I(ward == 'a')."""
        known = merge_levels([report.compared.get(self._column, []) for report in rows.reports.values()])
        known += [level for factor in self._factors for level in factor.levels or () if level not in known]
        if not self._given:
            if not known or any(factor.levels for factor in self._factors):
                raise self._needs_values("is text that the model recodes", "--value a --value b")
            return list(known)
        for value in self._given:
            if value not in known and not any(factor.levels for factor in self._factors):
                hint = "".join(f": did you mean {quoted(near)}?" for near in nearest(str(value), known))
                raise InputError(f"no site names a level {quoted(value)} of {quoted(self._column)}{hint}")
        return self._given

    def _needs_values(self, cause: str, example: str) -> InputError:
        return InputError(f"column {quoted(self._column)} {cause}: say which to set it to, as in {example}")

    # ---- The result ----

    def _result(self, rows: AppliedRows, means: dict[str, _Estimate]) -> Margins:
        model = self.model
        (reference, first), *others = means.items()
        has_ratios = model.link != "identity" or rows.design.kind.response.admits is not None
        contrasts = {name: _contrast(model, first, other, has_ratios) for name, other in others}
        errors = {name: _std_error(model, mean) for name, mean in means.items()}
        only = next(iter(contrasts.values())) if len(contrasts) == 1 else None
        fields: dict[str, Any] = rows.fields | {
            "warnings": [*rows.fields["warnings"], *self._warnings(rows, means)]
        }
        return Margins(
            **fields,
            message=f"averaged over {rows.fields['rows']:,} rows",
            of=self._column,
            is_risk=rows.design.kind.response.is_binary,
            means={name: mean.value for name, mean in means.items()},
            std_errors=errors,
            intervals={name: _interval(model, mean.value, errors[name]) for name, mean in means.items()},
            reference=reference,
            contrasts=contrasts,
            difference=None if only is None else only.difference,
            difference_std_error=None if only is None else only.std_error,
            ratio=None if only is None else only.ratio,
        )

    def _warnings(self, rows: AppliedRows, means: Mapping[str, _Estimate]) -> list[str]:
        model, warnings = self.model, []
        if model.covariance_factor is None:
            warnings.append("there are no intervals, as the model has no standard errors")
        first = next(iter(means.values())).gradient
        changes = np.max([np.abs(mean.gradient - first) for mean in means.values()], axis=0)
        own_terms = [
            at
            for term, columns in zip(model.design.terms, model.design.columns_by_term().values(), strict=True)
            if any(model.design.factors[factor] in self._factors for factor, _ in term)
            for at in columns
        ]
        if lacking := [model.terms[at] for at in own_terms if math.isnan(model.x[at]) and changes[at]]:
            raise InputError(
                f"the model has no estimate for {name_some(lacking)}, which is aliased, so it cannot predict "
                f"every row at every value of {quoted(self._column)}: fit a simpler model"
            )
        if model.aliased:
            warnings.append(
                f"the model left out {name_some(model.aliased)} as aliased: if that depends on "
                f"{quoted(self._column)}, the margins mix the two effects"
            )
        if rows.design.kind.response.is_binary and max(mean.value for mean in means.values()) > 1:
            warnings.append("a mean risk is above 1, as the log link allows: do not rely on it")
        if model.propensity is not None and model.propensity.estimand != "ate":
            warnings.append(
                f"the margins count every row once, and so are not for the model's estimand "
                f"{model.propensity.estimand}. For the treated alone, give them as --subset"
            )
        return warnings


def _is_bare(factor: Factor) -> bool:
    return factor.parsed is not None and factor.parsed.column is not None


def _level_at(design: Design, factor: Factor, columns: dict[str, Any]) -> str:
    """The level that a category has in a row with these columns."""
    assert factor.parsed is not None
    return level_text(np.asarray(factor.parsed.evaluate(columns, design.level))[0])


def _std_error(model: Model, estimate: _Estimate) -> float | None:
    if model.covariance_factor is None:
        return None
    return float(np.linalg.norm(estimate.gradient @ model.covariance_factor))


def _interval(model: Model, value: float, std_error: float | None) -> tuple[float, float] | None:
    if std_error is None:
        return None
    reach = model._quantile(0.05) * std_error
    return value - reach, value + reach


def _contrast(model: Model, first: _Estimate, other: _Estimate, has_ratio: bool) -> Contrast:
    """Compare a mean with the first. The interval of their ratio is made on the log scale."""
    difference = _Estimate(other.value - first.value, other.gradient - first.gradient)
    std_error, p_value = _std_error(model, difference), None
    if std_error:
        freedom = model._df_tests if model.use_t else None
        p_value = wald_test("", (difference.value / std_error) ** 2, 1, freedom).p_value
    ratio = ratio_interval = None
    if has_ratio and min(first.value, other.value) > 0:
        ratio = other.value / first.value
        logarithm = _Estimate(math.log(ratio), other.gradient / other.value - first.gradient / first.value)
        ends = _interval(model, logarithm.value, _std_error(model, logarithm))
        if ends is not None and ends[1] < math.log(np.finfo(float).max):
            ratio_interval = math.exp(ends[0]), math.exp(ends[1])
    return Contrast(
        difference=difference.value,
        std_error=std_error,
        interval=_interval(model, difference.value, std_error),
        p_value=p_value,
        ratio=ratio,
        ratio_interval=ratio_interval,
    )
