"""Which coefficients are infinite, judged by a linear program, and the figures of the other ones."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fedlsq
from support.outcomes import outcomes
from support.regression import cut

MODELS = [
    ("binomial", "logit"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("cox", None),
]


def policies(seed, rows, columns):
    """Like an insurer's table: counts of policies that few hold, their premiums, and shares that add up."""
    random = np.random.default_rng(seed)
    frame = {}
    for at in range(columns // 5):
        held = (random.uniform(size=rows) < random.choice([4, 8, 15, 100]) / rows) * random.integers(
            1, 4, rows
        )
        share = random.integers(0, 10, rows)
        is_miscounted = random.uniform(size=rows) < random.choice([3, 10, 60]) / rows
        frame[f"held{at}"] = held
        frame[f"premium{at}"] = held * random.integers(2, 7, rows) * 10.0 ** random.integers(-2, 4)
        frame[f"share{at}"] = share
        frame[f"rest{at}"] = 9 - share + is_miscounted
        frame[f"x{at}"] = random.normal(size=rows) + random.choice([0, 50])
    risk = 0.15 * np.exp(0.5 * (frame["x0"] - frame["x0"].mean()))
    return pd.DataFrame(frame), (random.uniform(size=rows) < risk) * 1, random.permutation(rows) + 1


def can_be_made_positive(constraints, equalities):
    """Which of the constraints Cd ≥ 0 some direction d meets strictly, while Ed = 0."""
    count, width = constraints.shape
    solve = partial(
        scipy.optimize.linprog,
        np.r_[np.zeros(width), -np.ones(count)],
        A_ub=scipy.sparse.hstack([scipy.sparse.csr_array(-constraints), scipy.sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=scipy.sparse.hstack(
            [scipy.sparse.csr_array(equalities), scipy.sparse.csr_array((len(equalities), count))]
        ),
        b_eq=np.zeros(len(equalities)),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    program = solve(method="highs")
    if not program.success:
        # These programs are highly degenerate, and the simplex method gives up on a few of them.
        program = solve(method="highs-ipm")
    assert program.success
    return program.x[width:] > 0.5


def judged(family, a, y, time):
    """The columns that the rows which cannot be fitted perfectly leave undetermined; and those rows."""
    a = a / np.abs(a).max(axis=0)
    equalities = a[:0]
    if family == "binomial":
        constraints = a * (2 * y - 1)[:, None]
    elif family == "poisson":
        constraints, equalities = -a[y == 0], a[y > 0]
    else:
        # Each row is compared with the last event before it, and through that with all the earlier ones.
        a, y = a[np.argsort(time)], y[np.argsort(time)]
        events = np.flatnonzero(y)
        later = np.arange(events[0] + 1, len(y))
        constraints = a[events[events.searchsorted(later) - 1]] - a[later]
    is_left = ~can_be_made_positive(constraints, equalities)
    left = np.vstack([constraints[is_left], equalities, np.zeros((1, a.shape[1]))])
    null_space = scipy.linalg.null_space(np.linalg.qr(left, "r"), 1e-10)
    return np.linalg.norm(null_space, axis=1) > 1e-7, is_left


def check_generated_table(seed, rows, columns):
    """Returns how many terms are infinite."""
    family, link = MODELS[seed % len(MODELS)]
    predictors, y, time = policies(seed, rows, columns)
    frame, terms = predictors.assign(y=y, time=time), " + ".join(predictors)
    if family == "cox":
        models = [fedlsq.fit(f"Surv(time, y) ~ {terms}", [each]) for each in (frame, frame[::-1])]
    else:
        models = [fedlsq.fit(f"y ~ {terms}", cut(frame, sites), family=family, link=link) for sites in (1, 3)]
    estimated = models[0].params.dropna().index
    a = predictors.assign(Intercept=1.0)[estimated]
    is_infinite, is_left = judged(family, a.to_numpy(), y, time)
    for model in models:
        assert model.separated == list(estimated[is_infinite])
        assert model.stop_reason == ("separated" if is_infinite.any() else "converged")
        assert list(model.bse.dropna().index) == list(estimated[~is_infinite])
        assert_allclose(model.bse, models[0].bse, 1e-5)
    if link == "logit":
        # The finite coefficients are those of the rows that are left, without the columns that they alias.
        finite, others = a.loc[is_left, ~is_infinite], a.loc[is_left, is_infinite]
        basis = (
            scipy.linalg.orth(others.to_numpy(), 1e-11)
            if others.any(axis=None)
            else np.zeros((len(finite), 0))
        )
        expected = sm.GLM(y[is_left], np.hstack([finite, basis]), sm.families.Binomial()).fit(tol=1e-13)
        errors = expected.bse[: finite.shape[1]]
        assert_allclose(models[1].bse[finite.columns], errors, 1e-5)
        assert (abs(models[1].params[finite.columns] - expected.params[: len(errors)]) / errors).max() < 1e-5
    return is_infinite.sum()


@pytest.mark.slow(lowest=True)
def test_the_infinite_terms_are_those_of_a_linear_program():
    assert sum(check_generated_table(seed, 500, 20) for seed in range(6)) > 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 42))
def test_the_same_among_many_columns(seed):
    check_generated_table(seed, 1500, 60)


FRAME = outcomes().eval("never = ill * (g != 'c')")


def test_a_separated_fit_advises_firth_and_keeps_all_that_is_finite(tmp_path):
    model = fedlsq.fit("never ~ x + g", cut(FRAME), family="binomial", cov="HC0", test_terms=True)
    rest = fedlsq.fit("never ~ x + g", cut(FRAME), family="binomial", cov="HC0", subset="g != 'c'")
    assert (model.converged, model.separated) == (False, ["g[T.c]"])
    assert "--firth gives finite ones" in model.message
    assert_allclose(model.cov_params().loc[rest.terms, rest.terms], rest.cov_params(), 1e-7)
    assert [test.hypothesis for test in model.tests] == ["x"]
    assert model.warnings == ["cannot test 'g': it involves a term whose estimate is infinite"]
    assert model.to_dict()["std_errors"][model.terms.index("g[T.c]")] is None
    model.save(tmp_path / "model.json")
    assert fedlsq.Model.load(tmp_path / "model.json").summary() == model.summary()
    with pytest.raises(fedlsq.InputError, match="infinite, so it has no intervals"):
        model.predict(FRAME, interval="confidence")


@pytest.mark.parametrize("outlier", [1e3, 1e5, 1e8])
@pytest.mark.parametrize("row", [FRAME.never.idxmax(), FRAME.never.idxmin()])
def test_an_outlier_is_not_taken_for_separation(outlier, row):
    frame = FRAME.assign(far=FRAME.x.mask(FRAME.index == row, outlier))
    assert fedlsq.fit("never ~ far + z", cut(frame), family="binomial").converged
    if outlier < 1e8:
        assert fedlsq.fit("never ~ far + g", cut(frame), family="binomial").separated == ["g[T.c]"]
