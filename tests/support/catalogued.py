"""An example of every kind of job and of model, made from the catalogues and from what each kind declares.

The tests of promises, resumes, masks, relays and older releases run over these, so they cover a new kind
without listing it. A kind needs a line here only if it brings a new sort of formula or of argument.
"""

from functools import cache

import numpy as np
import pytest
import scipy.sparse

import fedlsq
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.saved_model import with_model
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.shards.jobs.catalogue import SITE_HALVES, site_half
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.margins import MarginsSpec
from fedlsq.shards.jobs.saved_model import SavedModelSpec
from fedlsq.shards.jobs.solve import SolveSpec
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.models.catalogue import MODEL_KINDS
from fedlsq.solvers.models.kind import RandomEffects
from support import problems
from support.jobs import SteppedRun
from support.outcomes import outcomes
from support.puppets import answers_for
from support.regression import cut

FRAME = outcomes()
# Counts that vary more than Poisson's, so that a model which allows for that goes through all its stages.
FRAME["visits"] = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(1 + FRAME.x / 2)))
FRAME["grade"] = np.digitize(FRAME.x + np.random.default_rng(1).logistic(size=len(FRAME)), [-1, 0, 1])
TABLES = dict(zip("abc", cut(FRAME), strict=True))
_SHARDS = problems.cut(*problems.conditioned(30, 4, 50, noise=0.1), 3)
MATRICES = {name: (scipy.sparse.csr_array(a), b) for name, (a, b) in zip("abc", _SHARDS, strict=True)}

# The response of a kind of model that its formula chooses, by the role that chooses it.
_RESPONSES_BY_ROLE = {"stop": "Surv(time, status)"}
_RANDOM_TERMS = {
    RandomEffects.NONE: "",
    RandomEffects.INTERCEPT: " + (1 | person)",
    RandomEffects.SLOPES: " + (x | person)",
}
# A value for each argument that a job's spec may require.
_ARGUMENTS = {"formula": "y ~ x + g"}
_ARGUMENTS_OF_JOB = {"survival": {"formula": "Surv(time, status) ~ I(x > 0)"}}
# The options that a job on a saved model cannot do without.
_CHOICES = {"column": "g"}
# In one study, the jobs that sum more than counts on a grid of times must share its step and its groups.
_STEP = 0.5
# What differs between two runs of one job that give the same answer.
_INCIDENTAL = ("seconds", "setup_rounds", "bytes_sent", "bytes_received", "data_versions")


def _response(kind):
    if kind.chosen_by_role is not None:
        return _RESPONSES_BY_ROLE[kind.chosen_by_role]
    if kind.response.most_levels:
        return "grade"
    if kind.response.is_binary:
        return "ill"
    if kind.response.has_events:
        return "visits"
    if kind.response.admits is None:
        return "score"
    return next(name for name in ("cost", "ill") if kind.response.admits(FRAME[name].to_numpy()).all())


def _fit(kind, **choices):
    formula = f"{_response(kind)} ~ x + g"
    formula += _RANDOM_TERMS[kind.random_effects]
    if kind.chosen_by_role is None:
        choices["family"] = kind.family
    spec = FitSpec.of(choices, formula=formula)
    assert spec.parsed_formula().kind is kind
    return spec


def _on_saved_model(spec_type, fit):
    model = fedlsq.fit(fit.formula, TABLES, **fit.chosen())
    choices = {name: value for name, value in _CHOICES.items() if name in spec_type.options()}
    return with_model(spec_type.of(choices), model)


def _with_defaults(spec_type):
    if issubclass(spec_type, SavedModelSpec):
        return _on_saved_model(spec_type, MODELS["Binomial"])
    required = [name for name, field in spec_type.model_fields.items() if field.is_required()]
    arguments = _ARGUMENTS | _ARGUMENTS_OF_JOB.get(spec_type.job_name(), {})
    return spec_type.of({}, **{name: arguments[name] for name in required if name != "kind"})


def _variants():
    """Yield a name and a spec for each choice that may make a job ask for other sums."""
    for kind in MODEL_KINDS:
        name = type(kind).__name__
        for cov in kind.covariances[1:]:
            yield f"{name}-{cov}", _fit(kind, cov=cov)
        if "cluster" in kind.covariances:
            yield f"{name}-by-person", _fit(kind, cluster="person")
        if kind.cov_for_fractional_weights is not None:
            yield f"{name}-weighted", _fit(kind, weights="w")
        for option in sorted(kind.own_options(kind.links[0])):
            yield f"{name}-{option}", _fit(kind, **{option: True})
    for job, spec in JOBS.items():
        if "ipw" in spec.options():
            grid = {"formula": "Surv(time, status) ~ 1", "every": _STEP} if job == "survival" else {}
            yield f"{job}-ipw", spec.model_copy(update={"ipw": "ill ~ x + g", **grid})
    yield "heterogeneity", MODELS["Binomial"].model_copy(update={"heterogeneity": True})
    for name in ("LeastSquares", "Poisson", "Cox"):
        yield f"validate-{name}", _on_saved_model(ValidateSpec, MODELS[name])
    yield (
        "margins-of-a-number",
        with_model(MarginsSpec.of({"column": "ill"}), fedlsq.fit("y ~ x + g + ill", TABLES)),
    )
    cox = MODELS["Cox"].formula
    yield "CoxOnGrid", FitSpec.of({"every": _STEP}, formula=cox)
    yield "CoxOnGrid-weighted", FitSpec.of({"every": _STEP, "weights": "w"}, formula=cox)
    for method in NAMES[1:]:
        yield f"solve-{method}", SolveSpec.of({"method": method, "max_rounds": 3})


# Each of these maps an example's name to its spec.
MODELS = {type(kind).__name__: _fit(kind) for kind in MODEL_KINDS}
JOBS = {half.spec_type.job_name(): _with_defaults(half.spec_type) for half in SITE_HALVES}
KINDS = JOBS | MODELS
EXAMPLES = KINDS | dict(_variants())

# Runs a test on each example's name. The everyday suite takes only the kinds, and CI their variants too.
every_example = pytest.mark.parametrize(
    "example", [pytest.param(name, marks=() if name in KINDS else pytest.mark.slow) for name in EXAMPLES]
)


def needs_table(example):
    return site_half(EXAMPLES[example]).needs_table


def open_sites(example, **masks):
    """Sites a, b and c with the default limits, which hold the sort of data that the example needs.

    `masks` are the fields of their `MaskPolicy`.
    """
    held = TABLES if needs_table(example) else MATRICES
    options = {"limits": LimitFlags().limits(), "masks": MaskPolicy(**masks)}
    return {name: answers_for(name, rows, **options) for name, rows in held.items()}


@cache
def plain_run(example):
    """The example's finished run in this process, with no masks or faults."""
    run = SteppedRun(make_job(EXAMPLES[example], Setting()), open_sites(example))
    run.finish()
    return run


def answer_of(result):
    """A result's JSON without the figures of its traffic and time."""
    return {name: value for name, value in result.to_dict().items() if name not in _INCIDENTAL}


def assert_close_to_plain_run(example, result, but_for=()):
    """Compare every figure of a result whose sums were rounded in another order, as masks and relays do.

    The fields that `but_for` names are left out, at any depth.
    """
    found, expected = (
        _without(answer_of(each), but_for) for each in (result, plain_run(example).runner.result)
    )
    if any(own["estimates"] is None for own in found.get("heterogeneity", {}).values()):
        # Masks keep each site's own estimates back.
        for each in (found, expected):
            each["heterogeneity"] = _without(each["heterogeneity"], ("estimates", "std_errors"))
    assert found.keys() == expected.keys()
    # A stopping rule may see the last rounding errors, and masks add warnings.
    for name in expected.keys() - {"rounds", "message", "warnings"}:
        _assert_close(found[name], expected[name], f"{example}: {name}")


def _without(value, names):
    if not isinstance(value, dict):
        return value
    return {name: _without(each, names) for name, each in value.items() if name not in names}


def _assert_close(found, expected, where):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), where
        for name in expected:
            _assert_close(found[name], expected[name], f"{where}.{name}")
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            _assert_close(one, other, where)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9), where
    else:
        assert found == expected, where
