"""Cox regression against statsmodels, stratified by site."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import fedlsq
from support.outcomes import outcomes
from support.regression import cut

FRAME = outcomes()


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_entry", [False, True])
@pytest.mark.parametrize("strata", ["", "k", "person"])
def test_ties_entries_strata_and_offsets(seed, has_entry, strata):
    frame = outcomes(1200 if strata == "person" else 300, seed)
    formula = (
        f"Surv({'entry, ' * has_entry}time, status) ~ x + g + offset(z / 9)"
        + f" + strata({strata})" * bool(strata)
    )
    model = fedlsq.fit(formula, cut(frame, 1 if strata == "person" else 3))
    groups = frame.person if strata == "person" else frame.index // 100 * 10 + (frame.k if strata else 0)
    a = pd.DataFrame(model_matrix("x + g", frame)).astype(float).iloc[:, 1:]
    # statsmodels has a row at risk at its entry too, and takes 0.1 + 0.2 for another time than 0.3.
    entry = (frame.entry + 0.01).to_numpy() if has_entry else None
    times = frame.time.round(1).to_numpy()
    expected = PHReg(times, a, frame.status, entry, np.asarray(groups), frame.z.to_numpy() / 9, "efron").fit(
        tol=1e-13
    )
    assert (model.converged, model.terms, model.events) == (True, list(a), frame.status.sum())
    assert np.abs((model.x - expected.params) / expected.bse).max() < 1e-8
    assert_allclose(model.bse, expected.bse, 1e-8)
    assert_allclose(model.predict(frame), np.exp(a @ expected.params + frame.z / 9), 1e-8)


def test_splitting_a_row_in_two_changes_nothing_even_with_weights_and_clusters():
    frame = FRAME.assign(start=0.0, middle=FRAME.time / 2)
    halves = pd.concat(
        [frame.assign(time=frame.middle, status=0), frame.assign(start=frame.middle)]
    ).sort_index()
    options = {"weights": "w", "cluster": "person"}
    whole = fedlsq.fit("Surv(time, status) ~ x + g", cut(frame), **options)
    split = fedlsq.fit("Surv(start, time, event=status) ~ x + g", cut(halves), **options)
    assert_allclose([split.x, split.bse], [whole.x, whole.bse], 1e-9)
    statistics = [[test.statistic for test in model.proportional_hazards] for model in (whole, split)]
    assert_allclose(*statistics, 1e-8)


def test_no_figure_depends_on_the_times_themselves():
    parts = cut(FRAME.assign(time=FRAME.time.round(1)))
    stretched = [part.assign(time=np.exp(part.time / 9) * 10**at) for at, part in enumerate(parts)]
    one, other = (
        fedlsq.fit("Surv(time, status) ~ x", each).to_dict() | {"seconds": 0} for each in (parts, stretched)
    )
    assert one == other


def test_the_test_finds_an_effect_that_fades():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": random.integers(0, 2, 900), "x": random.normal(size=900), "status": 1})
    frame["time"] = random.weibull(np.where(frame.arm, 0.6, 1.5))
    arm, x, every = fedlsq.fit("Surv(time, status) ~ arm + x", cut(frame)).proportional_hazards
    assert (arm.p_value < 1e-20, x.p_value > 0.01, every.df_num) == (True, True, 2)


def test_a_status_of_1_and_2_is_read_alike_at_a_site_with_only_one():
    parts = [FRAME[:100].assign(status=0), FRAME[100:150].assign(status=1), FRAME[150:]]
    coded = fedlsq.fit("Surv(time, status) ~ x", [part.assign(status=part.status + 1) for part in parts])
    for formula in ("Surv(time, status) ~ x", "Surv(time, status == 1) ~ x"):
        assert_allclose(coded.x, fedlsq.fit(formula, parts).x, 1e-13)
    assert "stratified by site, with Efron's ties; the event is status = 2;" in coded.summary()
    with pytest.raises(fedlsq.InputError, match="at all sites alike"):
        fedlsq.fit("Surv(time, status) ~ x", [parts[2], parts[2].assign(status=parts[2].status + 1)])


@pytest.mark.parametrize(("term", "named"), [("spared", "spared"), ("I(-time)", "I(-time)")])
def test_an_infinite_coefficient_is_named(term, named):
    frame = FRAME.assign(spared=(FRAME.status == 0) & (FRAME.k == 1), time=np.arange(300.0) % 100 + 1)
    model = fedlsq.fit(f"Surv(time, status) ~ {term} + z", cut(frame.astype({"spared": int})))
    assert (model.converged, model.stop_reason) == (False, "separated")
    assert named in model.separated


def test_what_is_constant_within_each_site_is_aliased():
    parts = [part.assign(beds=0.1 * at + 0.7) for at, part in enumerate(cut(FRAME))]
    model = fedlsq.fit("Surv(time, status) ~ beds + x", parts)
    assert model.aliased == ["beds"]
    assert model.params["x"] == pytest.approx(fedlsq.fit("Surv(time, status) ~ x", parts).x[0])


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("Surv(time, 0 * status) ~ x", {}, "no events"),
        ("Surv(time, k) ~ x", {}, "must be 0/1, 1/2"),
        ("Surv(time, g) ~ x", {}, "is text"),
        ("Surv(g, status) ~ x", {}, "is text"),
        ("Surv(time, entry, status) ~ x", {}, "stop time is not after the start"),
        ("Surv(entry, time, status, k) ~ x", {}, "write Surv"),
        ("Surv(time, status) ~ x", {"family": "poisson"}, "takes no family"),
        ("Surv(time, status) ~ x", {"site_effects": True}, "stratified by site"),
        ("Surv(k, k + 1, status) ~ x + k", {}, "same value of k"),
        ("y ~ x + strata(g)", {}, "is for a Cox model"),
    ],
)
def test_what_cannot_be_fitted(formula, options, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.fit(formula, cut(FRAME), **options)
