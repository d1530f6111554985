"""A fitted model as JSON: what `fit --json` prints, `save` writes and a study keeps."""

import json
import math
from dataclasses import asdict, fields
from itertools import compress
from typing import Any

import numpy as np

from fedlsq.orchestrator.results.estimates import FIELD_NAMES, Estimates
from fedlsq.orchestrator.results.result import Result, jsonable, restored_fields
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.catalogue import MODEL_KINDS
from fedlsq.solvers.models.covariance import square_root
from fedlsq.solvers.models.kind import RandomEffects
from fedlsq.solvers.models.on_grid import KINDS_ON_GRID
from fedlsq.solvers.models.survival.baseline import Baseline
from fedlsq.solvers.models.wald import WaldTest

_OF_SOME_KINDS = {name for kind in (*MODEL_KINDS, *KINDS_ON_GRID.values()) for name in kind.figures}
# The fields that every model has in its JSON, beside those of a Result.
_OF_ALL_KINDS = [
    field.name
    for field in fields(Estimates)[len(fields(Result)) :]
    if field.name
    not in {
        "covariance_factor",
        "extra_figures",
        "withheld_rows",
        "propensity",
        "heterogeneity",
        *_OF_SOME_KINDS,
    }
]


def model_json(model: Estimates) -> dict[str, Any]:
    """The fields that a model's JSON has beyond those of a Result."""
    kind = model.design.kind
    values = {name: getattr(model, name) for name in (*_OF_ALL_KINDS, *kind.figures)}
    has_normal_errors = kind.variance_of_new_row(model) is not None
    values |= {
        "site_rows": {site: rows and asdict(rows) for site, rows in model.site_rows.items()},
        "design": model.design.saved(),
        "format_version": _format_version(model),
        "aliased": model.aliased,
        "std_errors": model.bse.to_numpy(),
        "t_values": model.tvalues.to_numpy(),
        "p_values": model.pvalues.to_numpy(),
        "conf_int": model.conf_int().to_numpy(),
        "rows": model.nobs,
        "df_model": model.df_model,
        "r_squared": model.rsquared,
        "adj_r_squared": model.rsquared_adj,
        "residual_std_error": math.sqrt(model.scale) if has_normal_errors else None,
        "log_likelihood": model.llf,
        "aic": model.aic,
        "bic": model.bic,
        "covariance": None if model.covariance_factor is None else model.cov_params().to_numpy(),
    }
    if model.withheld_rows is not None:
        values["withheld_rows"] = asdict(model.withheld_rows)
    if model.propensity is not None:
        values["propensity"] = model.propensity.model_dump(mode="json")
    if model.heterogeneity is not None:
        values["heterogeneity"] = {term: asdict(own) for term, own in model.heterogeneity.items()}
    return {name: _as_json(value) for name, value in values.items()}


def model_arguments(saved: dict[str, Any]) -> dict[str, Any]:
    """The arguments that make a model again from its JSON, each of them checked."""
    design = read_design(json.dumps(saved["design"]))
    x = np.array(saved["x"], np.float64)
    if x.shape != (len(design.coefficients),) or saved["terms"] != design.coefficient_names():
        raise InputError("its coefficients do not match its design")
    # A null counts as 0 in a prediction, which is right for an aliased term alone.
    if np.isinf(x).any() or list(compress(saved["terms"], np.isnan(x))) != saved["aliased"]:
        raise InputError("a coefficient is missing or not finite")
    _check_random_effects(saved, design)
    extra_figures = {
        name: math.nan if saved.get(name) is None else float(saved[name])
        for name in design.kind.figures
        if name not in FIELD_NAMES and not hasattr(Estimates, name)
    }
    known = {
        "design": design,
        "x": x,
        "covariance_factor": _covariance_factor(saved, len(x)),
        "extra_figures": extra_figures,
    }
    tests = [_with_nan_for_null(test) for test in saved.get("proportional_hazards", [])]
    return restored_fields(Estimates, saved | {"proportional_hazards": tests}, known)


def _check_random_effects(saved: dict[str, Any], design: Design) -> None:
    names = [design.column_names()[at] for block in design.random_columns for at in block]
    if names:
        covariance = np.array(saved["group_covariance"], np.float64)
        is_whole = covariance.shape == (len(names), len(names)) and np.isfinite(covariance).all()
        if saved["random_terms"] != names or not is_whole or (covariance.diagonal() < 0).any():
            raise InputError("its random effects do not match its design")


def _format_version(model: Estimates) -> int:
    """The oldest format that can hold the model, so that more releases can open it."""
    if model.withheld_rows is not None or model.propensity is not None or model.design.grid is not None:
        return 3
    kind = model.design.kind
    if kind.random_effects is not RandomEffects.NONE and kind.family != "gaussian":
        # Release 0.2 knows the family and the group, and would take the model for a kind of its own.
        return 3
    has_labels = any(factor.label for factor in model.design.factors)
    if has_labels or model.design.needs or model.df_robust is not None:
        return 2
    return 1


def _as_json(value: Any) -> Any:
    if isinstance(value, WaldTest):
        return {name: jsonable(part) for name, part in asdict(value).items()}
    if isinstance(value, Baseline):
        return asdict(value)
    if isinstance(value, list):
        return [_as_json(each) for each in value]
    return jsonable(value)


def _with_nan_for_null(test: dict[str, Any]) -> dict[str, Any]:
    """A test that could not be made has nulls in JSON."""
    if test["statistic"] is None:
        return test | {"statistic": math.nan, "p_value": math.nan}
    return test


def _covariance_factor(saved: dict[str, Any], size: int) -> Array | None:
    """A study keeps the factor itself. A file has the covariance, from which a factor is made again."""
    if saved.get("covariance_factor") is not None:
        return np.array(saved["covariance_factor"], np.float64).reshape(size, -1)
    if saved["covariance"] is None:
        return None
    covariance = np.nan_to_num(np.array(saved["covariance"], np.float64).reshape(size, size))
    scales = np.sqrt(np.abs(covariance.diagonal()))
    scales[scales == 0] = 1
    factor: Array = scales[:, None] * square_root(covariance / scales / scales[:, None], size)
    return factor
