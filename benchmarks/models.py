"""Benchmarks of models beyond least squares, fitted inline, against libraries that have all the rows."""

import json
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedlsq
from benchmarks.harness import BenchmarkError, Case, Contender, Setting, Target, Timing, isolated, timed
from fedlsq.solvers.exchange import Array

SITES, GROUP_ROWS, CENTRE_ROWS = 4, 50, 100
MIXED_LOGISTIC = "relapse ~ {} + (1 | centre)"
# A function that takes the table and the names of its predictors, and returns the coefficients and a note.
Fitter = Callable[[pd.DataFrame, list[str]], tuple[Array, str]]


def logistic_case(setting: Setting) -> Case:
    """Time a logistic fit against statsmodels and glum."""
    rows = setting.size(1_000_000, 20_000)
    peers: dict[str, Fitter] = {"statsmodels GLM": _with_statsmodels, "glum": _with_glum}
    return Case(
        f"a logistic fit of {rows:,} x 20 at {SITES} sites, inline",
        _contenders(partial(_with_fedlsq, "ill ~ {}", {"family": "binomial"}), peers, rows, 20),
        [Target("statsmodels GLM", "fedlsq.fit", at_least=6), Target("fedlsq.fit", "glum", at_most=1)],
        tolerance=1e-3,
    )


def cox_case(setting: Setting) -> Case:
    """Time a Cox fit against lifelines."""
    rows = setting.size(200_000, 5000)
    return Case(
        f"a Cox fit of {rows:,} x 10, stratified by {SITES} sites, inline",
        _contenders(
            partial(_with_fedlsq, "Surv(time, status) ~ {}", {}), {"lifelines": _with_lifelines}, rows, 10
        ),
        [Target("lifelines", "fedlsq.fit", at_least=5)],
        tolerance=1e-4,
    )


def glmer_case(setting: Setting) -> Case:
    """Time a logistic fit with a random intercept against R's glmer, with its default Laplace fit."""
    rows, columns = setting.size(200_000, 4000), 5
    ours = partial(_with_fedlsq, MIXED_LOGISTIC, {"family": "binomial"})
    theirs = partial(_with_glmer, setting.scratch, rows, columns)
    return Case(
        f"a logistic fit of {rows:,} x {columns} with {rows // CENTRE_ROWS:,} random intercepts, inline",
        [*_contenders(ours, {}, rows, columns), Contender("glmer", theirs, is_peer=True)],
        [Target("glmer", "fedlsq.fit", at_least=10)],
        # Laplace's approximation is that far from the integral.
        tolerance=5e-3,
    )


def growth_case(formula: str, choices: dict[str, str], few: int, setting: Setting) -> Case:
    """Time one kind of model on `few` rows, and on ten times as many.

    The predictors go in place of the {} in `formula`, and `choices` are further keywords of `fedlsq.fit`.
    """
    fitter = partial(_with_fedlsq, formula, choices)
    rows = setting.size(few, 2000)
    contenders = [
        Contender(f"{count:,} rows", isolated(_measure, fitter, count, 10)) for count in (rows, 10 * rows)
    ]
    target = Target(contenders[1].name, contenders[0].name, at_most=13)
    # The two are different samples of one model, so they agree only to its noise.
    return Case(f"{formula.format('...')} on 10 columns, with ten times the rows", contenders, [target], 0.5)


GROWTH_CASES = {
    "more-rows-logistic": partial(growth_case, "ill ~ {}", {"family": "binomial"}, 100_000),
    "more-rows-cox": partial(growth_case, "Surv(time, status) ~ {}", {}, 50_000),
    "more-rows-mixed": partial(growth_case, "score ~ {} + (1 | group)", {}, 100_000),
    "more-rows-mixed-logistic": partial(growth_case, MIXED_LOGISTIC, {"family": "binomial"}, 200_000),
    "more-rows-slopes": partial(growth_case, "trend ~ {} + (x0 | group)", {}, 100_000),
}


def _contenders(ours: Fitter, peers: dict[str, Fitter], rows: int, columns: int) -> list[Contender]:
    return [
        Contender(name, isolated(_measure, fitter, rows, columns), is_peer=name in peers)
        for name, fitter in {"fedlsq.fit": ours, **peers}.items()
    ]


def _measure(fitter: Fitter, rows: int, columns: int) -> Timing:
    """Time one fit, after a small one that does the imports."""
    fitter(*_patients(2000, columns))
    seconds, (x, note) = timed(partial(fitter, *_patients(rows, columns)))
    return Timing(seconds, x, note=note)


def _patients(rows: int, columns: int) -> tuple[pd.DataFrame, list[str]]:
    """Generate a table with a response for each kind of model. Return it and its predictors' names."""
    random = np.random.default_rng(0)
    names = [f"x{at}" for at in range(columns)]
    frame = pd.DataFrame({name: random.normal(size=rows) for name in names})
    eta = frame.to_numpy() @ np.linspace(-0.4, 0.5, columns)
    group = np.arange(rows) // GROUP_ROWS
    frame = frame.assign(
        ill=(random.logistic(size=rows) < eta).astype(float),
        time=np.ceil(1000 * random.exponential(np.exp(-eta))),
        status=(random.uniform(size=rows) < 0.7).astype(int),
        score=eta + random.normal(size=rows) + random.normal(size=rows)[group],
        group=group,
        site=np.arange(rows) * SITES // rows,
    )
    centre = np.arange(rows) // CENTRE_ROWS
    frame = frame.assign(
        centre=centre,
        relapse=(random.logistic(size=rows) < eta + 0.7 * random.normal(size=rows)[centre]).astype(int),
        trend=frame.score + 0.5 * frame.x0 * random.normal(size=rows)[group],
    )
    return frame, names


def _with_fedlsq(
    formula: str, choices: dict[str, Any], frame: pd.DataFrame, names: list[str]
) -> tuple[Array, str]:
    size = len(frame) // SITES
    parts = [frame[at * size : (at + 1) * size] for at in range(SITES)]
    model = fedlsq.fit(formula.format(" + ".join(names)), parts, **choices)
    return model.x, f"{model.rounds} rounds"


def _with_glmer(folder: Path, rows: int, columns: int) -> Timing:
    """Fit in R, which times the fit alone, without its start and the reading of the table."""
    if shutil.which("Rscript") is None:
        raise BenchmarkError("glmer needs R with lme4 and jsonlite: install them, or give --no-peers")
    frame, names = _patients(rows, columns)
    frame[[*names, "relapse", "centre"]].to_csv(folder / "rows.csv", index=False)
    script = Path(__file__).with_name("glmer.R")
    words = ["Rscript", str(script), str(folder / "rows.csv"), MIXED_LOGISTIC.format(" + ".join(names))]
    ended = subprocess.run(words, capture_output=True, text=True, check=False)
    if ended.returncode:
        raise BenchmarkError(f"glmer: {ended.stderr.strip()}")
    found = json.loads(ended.stdout)
    return Timing(
        found["seconds"], np.array(found["x"]), note=f"{found['processor']:.3g} s of processor time"
    )


def _with_statsmodels(frame: pd.DataFrame, names: list[str]) -> tuple[Array, str]:
    import statsmodels.api as sm

    design = sm.add_constant(frame[names].to_numpy())
    model = sm.GLM(frame.ill.to_numpy(), design, sm.families.Binomial()).fit()
    return model.params, ""


def _with_glum(frame: pd.DataFrame, names: list[str]) -> tuple[Array, str]:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(
        frame[names].to_numpy(), frame.ill.to_numpy()
    )
    return np.append(model.intercept_, model.coef_), "with no standard errors"


def _with_lifelines(frame: pd.DataFrame, names: list[str]) -> tuple[Array, str]:
    from lifelines import CoxPHFitter

    model = CoxPHFitter().fit(frame[[*names, "time", "status", "site"]], "time", "status", strata="site")
    return model.params_.to_numpy(), ""
