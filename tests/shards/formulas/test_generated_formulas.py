"""Generated formulas at three sites against R, on all that does not depend on how the terms are coded.

Where fedlsq warns that R takes other rows or other terms, R is given the remedy, and must then agree.

To count the verdicts on the seeds from 0 up to 3,000: PYTHONPATH=tests python <this file> 0 3000
"""

import ast
import json
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats

import fedlsq
from fedlsq.shards.formulas.site.complete_cases import complete_cases
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.shards.tables.frame import FrameTable
from support.random_formulas import SITES, TABLES, random_case

# What only one side may refuse. The manual's table "Where fedlsq differs from R" has each.
ONLY_FEDLSQ_REFUSES = (
    "there is nothing to fit",
    "leaves no column to fit",
    "must have two levels",
    "Site can only be in an interaction",
    "all who are at risk together have the same value",
    "too few distinct values",
    "which no site has",
    "fit the response exactly",
    "may keep them",
)
ONLY_R_REFUSES = ("factors with 2 or more levels",)
# What R may be given otherwise than fedlsq, each with its words in a verdict.
CHANGES = {"left_out": "on the same rows", "formula": "with terms added", "start": "from fedlsq's start"}


def fitted_rows(case, model):
    table = TABLES[case.table]
    (cases,) = complete_cases(FrameTable(table, "all"), model.design, len(table))
    return np.flatnonzero(cases.kept).tolist()


def remedies(case, model):
    """Return what to change for R, as the model's warnings have it: terms to add, and rows to leave out."""
    changes = {}
    for warning in getattr(model, "warnings", []):
        if found := re.fullmatch(
            "R fits a smaller model for this formula: add (.*), and the two agree", warning
        ):
            changes["formula"] = f"{case.formula} + {ast.literal_eval(found[1])}"
        if found := re.match("rows that lack (.*) are dropped, though R's", warning):
            lacks_one = TABLES[case.table][list(ast.literal_eval(f"[{found[1]}]"))].isna().any(axis=1)
            changes["left_out"] = sorted(
                set(np.flatnonzero(lacks_one).tolist()) - set(fitted_rows(case, model))
            )
    return changes


def fits_from_r(cases, changes):
    """Have R fit the case of each seed in `changes`, with those changes made to it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for at, table in enumerate(TABLES):
            table.to_csv(folder / f"{at}.csv", index=False)
        (folder / "cases.json").write_text(
            json.dumps([cases[seed]._asdict() | changes[seed] for seed in changes])
        )
        subprocess.run(["Rscript", Path(__file__).with_name("generated_formulas.R"), folder], check=True)
        fits = json.loads((folder / "fits.json").read_text())
    return {seed: fit | {"changes": changes[seed]} for seed, fit in zip(changes, fits, strict=True)}


def by_site(rows, compute):
    """Put together a table for the rows of each site, in the order of `rows`."""
    parts = [compute(rows[rows.hospital == site], site) for site in SITES if (rows.hospital == site).any()]
    return pd.concat(parts).loc[rows.index]


def predictions(model, rows):
    """Return the linear predictor of each row and its standard error, through `predict`."""
    found = by_site(rows, lambda own, site: model.predict(own, site, scale="link", interval="confidence"))
    quantile = scipy.stats.t.ppf(0.975, model.df_resid) if model.use_t else scipy.stats.norm.ppf(0.975)
    return found.prediction, (found.high - found.prediction) / quantile


def cox_predictions(model, rows, strata):
    """Return the same relative to the mean of each row's stratum, since a baseline takes up any constant."""

    def columns(own, site):
        (cases,) = complete_cases(FrameTable(own, site), model.design, len(own), to_predict=True)
        a = Encoder(model.design, site).matrix(cases)
        return pd.DataFrame(a.toarray() if scipy.sparse.issparse(a) else a, own.index)

    if not model.terms:
        return np.zeros(len(rows)), np.zeros(len(rows))
    a = by_site(rows, columns)
    a = (a - a.groupby(np.array(strata)).transform("mean")).to_numpy()
    return a @ np.nan_to_num(model.x), np.linalg.norm(a @ model.covariance_factor, axis=1)


def differing_figure(case, model, expected):
    """Name the first figure that is not R's, if any."""
    # lmer() and glm.nb() stop their searches sooner than the others.
    tolerance = {"mixed": 1e-3, "negative-binomial": 1e-4}.get(case.family, 1e-5)
    for name in ("log_likelihood", "null_log_likelihood", "deviance", "null_deviance"):
        if expected.get(name) is not None:
            value = model.llf if name == "log_likelihood" else getattr(model, name)
            if value != pytest.approx(expected[name], abs=tolerance, rel=1e-8):
                return name
    rows = TABLES[case.table].iloc[expected["rows"]]
    if case.family == "cox":
        fitted, errors = cox_predictions(model, rows, expected["stratum"])
    else:
        fitted, errors = predictions(model, rows)
    typical_error = np.mean(expected["errors"])
    if not np.allclose(fitted, expected["fitted"], rtol=0, atol=10 * tolerance * typical_error):
        return "fitted values"
    if not np.allclose(errors, expected["errors"], rtol=10 * tolerance, atol=tolerance * typical_error):
        return "errors of predictions"
    return None


def glm_has_lost_its_way(case, model, expected):
    """Whether R's glm(), which seldom shortens a step, has not got as far as fedlsq."""
    if isinstance(model, fedlsq.InputError) or not case.link:
        return False
    if model.separated or not model.converged:
        return False
    if "error" in expected:
        return not any(cause in expected["error"] for cause in ONLY_R_REFUSES)
    return not expected["converged"] or expected["deviance"] > model.deviance + 1e-5


def refusal_verdict(side, message, accepted):
    causes = [cause for cause in accepted if cause in message]
    return f"only {side} refuses: {causes[0]}" if causes else f"FAULT: only {side} refuses: {message}"


def verdict(case, model, expected):
    """Say how a case compares with R. A verdict that starts with "FAULT" is not an accepted one."""
    if isinstance(model, fedlsq.InputError):
        if "error" in expected:
            return "both refuse"
        return refusal_verdict("fedlsq", str(model), ONLY_FEDLSQ_REFUSES)
    has_no_maximum = getattr(model, "separated", None) or not model.converged
    if "error" in expected:
        if has_no_maximum:
            return "R refuses, and fedlsq warns that it found no maximum"
        return refusal_verdict("R", expected["error"], ONLY_R_REFUSES)
    if model.nobs != len(expected["rows"]) or fitted_rows(case, model) != expected["rows"]:
        return "FAULT: other rows"
    if getattr(model, "separated", None) or model.nobs == expected["rank"]:
        return "separated or saturated"
    if has_no_maximum and not expected["converged"]:
        return "neither converges"
    if len(model.terms) - len(model.aliased) != expected["rank"]:
        return "FAULT: other rank"
    if figure := differing_figure(case, model, expected):
        return f"FAULT: other {figure}"
    return " ".join(["equal", *(words for key, words in CHANGES.items() if key in expected["changes"])])


def verdicts(seeds):
    """Return the verdict on the case of each seed."""
    cases = {seed: random_case(seed) for seed in seeds}
    with warnings.catch_warnings(action="ignore", category=fedlsq.FedlsqWarning):
        models = {seed: case.fit() for seed, case in cases.items()}
        expected = fits_from_r(cases, {seed: remedies(cases[seed], models[seed]) for seed in seeds})
        restarts = {}
        for seed, case in cases.items():
            if glm_has_lost_its_way(case, models[seed], expected[seed]):
                rows = TABLES[case.table].iloc[fitted_rows(case, models[seed])]
                restarts[seed] = expected[seed]["changes"] | {
                    "start": list(predictions(models[seed], rows)[0])
                }
        if restarts:
            expected |= fits_from_r(cases, restarts)
        return {seed: verdict(cases[seed], models[seed], expected[seed]) for seed in seeds}


def faults(found):
    return [
        f"{said}, for seed {seed}: {random_case(seed)}"
        for seed, said in found.items()
        if said.startswith("FAULT")
    ]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_generated_formulas_are_fitted_as_r_fits_them():
    found = verdicts(range(300))
    assert faults(found) == []
    assert sum(said.startswith("equal") for said in found.values()) > 0.9 * len(found)


if __name__ == "__main__":
    found = verdicts(range(*map(int, sys.argv[1:])))
    for said, count in Counter(found.values()).most_common():
        print(count, said)
    print(*faults(found), sep="\n")
