"""Generated tables, and the comparison of a fit with statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose

HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
HOSPITALS = ("cleveland", "hungarian", "switzerland", "va")
_STATISTICS = ("nobs", "df_resid", "df_model", "rsquared", "rsquared_adj", "scale", "llf", "aic", "bic")


def patients(rows=120, seed=0):
    """Generate a table with numbers x and z, categories g and k, weights w and a linear response y."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=rows),
            "z": random.uniform(1, 5, rows),
            "g": random.choice(list("abc"), rows),
            "k": random.integers(1, 4, rows),
            "w": random.uniform(0.5, 2, rows),
        }
    )
    return frame.assign(y=1 + 2 * frame.x - frame.z + (frame.g == "b") + random.normal(size=rows) * frame.w)


def cut(frame, parts=3):
    """Split a table into consecutive parts, one for each site."""
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), parts)]


def pooled(formula, frames, weights=None, cov="nonrobust"):
    """Fit all the rows together with formulaic and statsmodels. The column `Site` has each row's site."""
    named = frames if isinstance(frames, dict) else {f"agent-{at}": frame for at, frame in enumerate(frames)}
    rows = pd.concat([frame.assign(Site=name) for name, frame in named.items()], ignore_index=True)
    y, a = model_matrix(formula, rows, context={"abs": np.abs, "sqrt": np.sqrt})
    y, a, rows = pd.DataFrame(y).iloc[:, 0].astype(float), pd.DataFrame(a).astype(float), rows.loc[a.index]
    model = sm.OLS(y, a) if weights is None else sm.WLS(y, a, rows[weights])
    keywords = {"groups": pd.factorize(rows["Site"])[0]} if cov == "cluster" else None
    return model.fit(cov_type=cov, cov_kwds=keywords)


def assert_same_fit(model, expected, rtol=1e-8, overall=True):
    """Compare a model with one of statsmodels. `overall` includes the F test of all the terms."""
    assert model.converged
    assert sorted(model.params.dropna().index) == sorted(expected.params.index)
    terms = list(expected.params.index)
    for name in ("params", "bse", "tvalues"):
        assert_allclose(getattr(model, name)[terms], getattr(expected, name), rtol, err_msg=name)
    assert_allclose(model.pvalues[terms], expected.pvalues, rtol, 1e-200)
    assert_allclose(model.conf_int(0.1).loc[terms], expected.conf_int(0.1), rtol)
    scales = np.outer(expected.bse, expected.bse)
    assert_allclose(model.cov_params().loc[terms, terms] / scales, expected.cov_params() / scales, 0, rtol)
    for name in _STATISTICS:
        assert_allclose(getattr(model, name), getattr(expected, name), rtol, err_msg=name)
    if overall:
        assert_allclose([model.fvalue, model.f_pvalue], [expected.fvalue, expected.f_pvalue], rtol, 1e-200)
