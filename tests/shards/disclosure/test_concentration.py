"""A site refuses an x that puts a model's weight on single rows, and answers an ordinary fit."""

import contextlib
import re

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.sums.operations import evaluate
from support.jobs import fit_job
from support.outcomes import outcomes
from support.regression import cut

FRAME = outcomes(40).assign(id=np.arange(40.0), half=[0.0] * 20 + [1.0] * 20)


def site(frame=FRAME, **flags):
    return TableSite(FrameTable(frame, "t"), "north", LimitFlags(**flags).limits())


def fit(formula, parts, x0=None, flags=None, **choices):
    sites = {f"s{at}": lambda part=part: site(part, **flags or {}) for at, part in enumerate(parts)}
    return run_inline(fit_job(formula, x0=x0, **choices), sites)


def ask(limited, operation, response, x, **model):
    factors = tuple(Factor(expression=text) for text in ("id", "half", "I(id * half)"))
    terms = ((),) * (model["family"] != "cox") + tuple(((at, False),) for at in range(3))
    design, size = Design(response=response, factors=factors, terms=terms, **model).sent(), len(terms)
    square = Slot((size, size))
    slots = {"information": square, "score": Slot((size,))} if "step" in operation else {"middle": square}
    if operation == "cox_pairs":
        slots = {"pairs": Slot((2,)), "products": Slot((2, 2))}
    request = Request(operation, slots, {"x": np.array(x, float), "w": np.eye(size)}, design=design)
    return evaluate(limited.rows(design), request)


LOGIT, LOG = (
    {"family": family, "link": link} for family, link in (("binomial", "logit"), ("poisson", "log"))
)


def test_without_limits_an_extreme_x_gives_a_row_away():
    information = ask(site(min_level_rows=0), "glm_step", "ill", [-25 * 17, 25, 0, 0], **LOGIT)["information"]
    assert information[0, 1] / information[0, 0] == pytest.approx(17)


@pytest.mark.parametrize(
    "operation", ["glm_step", "firth_step", "row_scores", "site_score", "cluster_scores"]
)
@pytest.mark.parametrize(
    ("response", "x", "model"),
    [
        ("ill", [-8 * 17, 8, 0, 0], LOGIT),
        ("ill", [-25 * 17.5, 25, 0, 0], LOGIT),
        ("ill", [0, 0, -12 * 27, 12], LOGIT),
        ("ill", [-12 * 17, 12, 12 * 17, -12], LOGIT),
        ("count", [0, -6, 0, 0], LOG),
        ("count", [0, 0, -12 * 39, 12], LOG),
        ("cost", [-30, 9, 30, -9], {"family": "gamma", "link": "log"}),
    ],
)
def test_a_site_refuses_it_in_all_its_rows_or_in_one_level(operation, response, x, model):
    with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
        ask(site(), operation, response, x, **model)


@pytest.mark.parametrize("operation", ["cox_step", "cox_pairs", "row_scores"])
def test_and_in_the_risk_sets_of_a_cox_model(operation):
    model = {"family": "cox", "roles": (("stop", "time"),), "outcomes": ("0", "1")}
    limited = site(FRAME.assign(id=FRAME.id / 10))
    ask(limited, operation, "C(status)", [0.1, 0, 0], **model)
    with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
        ask(
            site(FRAME.assign(time=FRAME.id + 0.3 * FRAME.x)),
            operation,
            "C(status)",
            [-5, 0, 0],
            **model,
        )


def test_a_site_bounds_the_rounds_of_a_fit_whatever_the_designs():
    limited = site(max_fit_rounds=3)
    for response in ("ill", "rare", "ill"):
        ask(limited, "glm_step", response, [0] * 4, **LOGIT)
    with pytest.raises(InputError, match="--max-fit-rounds"):
        ask(limited, "glm_step", "rare", [0] * 4, **LOGIT)
    with pytest.raises(InputError, match="--max-fit-rounds"):
        fit("ill ~ x", [FRAME], flags={"max_fit_rounds": 3}, family="binomial")


def test_a_cox_fit_goes_without_its_concordance_if_a_site_refuses_that_round():
    def fit_within(rounds):
        return fit("Surv(time, status) ~ x", [FRAME], flags={"max_fit_rounds": rounds})

    for rounds in range(1, 20):
        with contextlib.suppress(InputError):
            model = fit_within(rounds)
            break
    assert (model.converged, np.isnan(model.concordance)) == (True, True)
    assert re.match("the concordance is left out: .*--max-fit-rounds", model.warnings[0])
    assert fit_within(rounds + 1).concordance > 0.5


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(id < 2) ~ x", "binomial"),
        ("I(id > 0) ~ x", "binomial"),
        ("cbind(9 * few, k) ~ x", "binomial"),
        ("few ~ x", "poisson"),
        ("Surv(time, few) ~ x", None),
    ],
)
def test_too_few_events_or_non_events(formula, family):
    with pytest.raises(InputError, match="--min-level-rows"):
        fit(formula, [FRAME.assign(few=(FRAME.id < 2) * 1)], family=family)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_ordinary_fits_at_small_sites_are_answered(seed):
    frame = outcomes(150, seed)
    frame["strong"] = (np.random.default_rng(seed).logistic(size=150) < 4 * frame.x) * 1
    parts = cut(frame)
    for formula, choices in (
        ("strong ~ x + z + g", {"family": "binomial"}),
        ("strong ~ x + z", {"family": "binomial", "link": "probit", "cov": "HC3"}),
        ("ill ~ x * z", {"family": "binomial", "firth": True}),
        ("count ~ x + g", {"family": "poisson", "cluster": "person"}),
        ("cost ~ x + g", {"family": "gamma"}),
        ("Surv(entry, time, status) ~ x + z + strata(g)", {"cov": "HC0"}),
        ("score ~ x + (1 | person)", {}),
    ):
        model = fit(formula, parts, **choices)
        assert model.converged, formula
        np.testing.assert_allclose(model.x, fedlsq.fit(formula, parts, **choices).x, 1e-8, err_msg=formula)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("formula", "family", "named"),
    [
        ("I(x > 0) ~ x + z", "binomial", "x"),
        ("I(ill * (g != 'c')) ~ x + g", "binomial", "g[T.c]"),
        ("I(count * (g != 'c')) ~ x + g", "poisson", "g[T.c]"),
        ("Surv(time, status * (g != 'c')) ~ x + g", None, "g[T.c]"),
        ("Surv(exp(-x), status) ~ x + z", None, "x"),
    ],
)
def test_separation_is_still_reported_as_separation(seed, formula, family, named):
    model = fit(formula, cut(outcomes(240, seed)), family=family)
    assert (model.converged, model.stop_reason, named in model.separated) == (False, "separated", True)


def test_a_start_that_is_refused_is_a_refusal():
    with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
        fit("ill ~ id", [FRAME], np.array([-400.0, 20]), family="binomial")
