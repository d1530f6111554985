"""Generated tables for mixed and categorical models, and the same fits in R.

A seed chooses each table's shape: tiny or very large groups, rare events, weights, and how badly the column
`x` is scaled. R is given that column well scaled, as its optimisers need, and `in_r_units` converts our fit.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special

import fedlsq
from support.repository import call

# The numbers of groups, and of rows in each.
_SHAPES = [(120, 2), (60, 3), (25, 8), (12, 30), (5, 300)]


class Case(NamedTuple):
    """One generated model."""

    # R's function, and the formula that both are given.
    fitter: str
    formula: str
    choices: dict
    frame: pd.DataFrame
    # fedlsq's column x is R's times `scale`, plus `shift`.
    scale: float
    shift: float

    def fit(self):
        frame = self.frame.assign(x=self.frame.x * self.scale + self.shift)
        sites = [rows for _, rows in frame.groupby(frame.id % 3)]
        return fedlsq.fit(self.formula, sites, weights="w", **self.choices)

    def in_r_units(self, model):
        """The model's coefficients and their errors, as they are for R's column x."""
        change = pd.DataFrame(np.eye(len(model.x)), model.terms, model.terms)
        for slope in (term for term in model.terms if term == "x" or term.endswith(":x")):
            change.loc[slope, slope] = self.scale
            if self.fitter == "polr":
                change.loc[[term for term in model.terms if "|" in term], slope] = -self.shift
            else:
                change.loc[slope[:-1] + "Intercept", slope] = self.shift
        change = change.to_numpy()
        return change @ model.x, np.linalg.norm(change @ model.covariance_factor, axis=1)

    def covariance_in_r_units(self, model):
        change = pd.DataFrame(np.eye(len(model.random_terms)), model.random_terms, model.random_terms)
        if "x" in change:
            change.loc["x", "x"] = self.scale
        if "x" in change and self.shift:
            change.loc["Intercept", "x"] = self.shift
        return change.to_numpy() @ model.group_covariance @ change.to_numpy().T


def _rows(random, shapes=_SHAPES):
    groups, size = shapes[random.integers(len(shapes))]
    sizes = np.maximum(random.poisson(size, groups), 1) if random.random() < 0.6 else np.full(groups, size)
    ids = np.repeat(np.arange(groups), sizes)
    rows = len(ids)
    frame = pd.DataFrame(
        {
            "id": ids,
            "x": random.normal(size=rows),
            "z": random.normal(size=rows) + 0.5 * random.normal(size=groups)[ids],
            "g": random.permutation(np.resize(["a", "b", "c"], rows)),
            "w": random.integers(1, 4, rows) if random.random() < 0.3 else 1,
            "exposure": random.uniform(0.5, 2, rows),
        }
    )
    return frame, 0.6 * frame.x - 0.4 * frame.z + 0.5 * (frame.g == "b")


def _scaling(random, may_shift=True):
    scale = float(random.choice([1, 1, 1e-6, 1e7]))
    return scale, scale * float(random.choice([0, 1e4])) if may_shift else 0.0


def glmer_case(seed):
    random = np.random.default_rng([seed, 1])
    frame, eta = _rows(random)
    eta += random.choice([0, 0.3, 1, 2]) * random.normal(size=len(frame))[frame.id] + random.choice([0, -2.5])
    terms = "x + z + g + (1 | id)"
    match seed % 4:
        case 0:
            frame["y"] = random.poisson(frame.exposure * np.exp(eta + random.choice([0, 3])))
            formula, choices = f"y ~ {terms} + offset(log(exposure))", {"family": "poisson", "link": "log"}
        case 1:
            frame["trials"] = random.integers(1, 30, len(frame))
            frame["y"] = random.binomial(frame.trials, scipy.special.expit(eta))
            formula, choices = f"cbind(y, trials - y) ~ {terms}", {"family": "binomial", "link": "logit"}
        case _:
            frame["y"] = (random.logistic(size=len(frame)) < eta) * 1
            link = str(random.choice(["logit", "logit", "probit", "cloglog"]))
            formula, choices = f"y ~ {terms}", {"family": "binomial", "link": link}
    return Case("glmer", formula, choices, frame, *_scaling(random))


def lmer_case(seed):
    random = np.random.default_rng([seed, 2])
    effects = ["x | id", "x || id", "0 + x | id", "x + z | id", "g | id", "x + z || id"][seed % 6]
    frame, eta = _rows(random, [(80, 4), (25, 8), (12, 30), (5, 300)])
    root = np.tril(random.normal(size=(4, 4))) * random.choice([0, 0.3, 1, 5], (4, 1))
    own = (random.normal(size=(len(frame), 4)) @ root.T)[frame.id]
    eta += own[:, 0] + own[:, 1] * frame.x
    eta += own[:, 2] * frame.z * ("z" in effects) + own[:, 3] * (frame.g == "b") * ("g" in effects)
    frame["y"] = eta + random.normal(size=len(frame)) / np.sqrt(frame.w)
    # A shift changes the model unless the slope is correlated with an intercept.
    scaling = _scaling(random, may_shift="||" not in effects and "0" not in effects)
    return Case("lmer", f"y ~ x + z + g + ({effects})", {"ml": bool(random.random() < 0.3)}, frame, *scaling)


def polr_case(seed):
    random = np.random.default_rng([seed, 3])
    frame, eta = _rows(random)
    shares = np.cumsum(random.dirichlet(np.full(random.integers(3, 8), 2.0)))[:-1]
    latent = random.choice([1, 3]) * eta + random.logistic(size=len(frame))
    frame["y"] = np.digitize(latent, np.quantile(latent, 0.02 + 0.96 * shares))
    formula = "y ~ x + z + g" + (" + offset(log(exposure))" if seed % 3 == 0 else "")
    return Case("polr", formula, {"family": "ordinal"}, frame, *_scaling(random))


def multinom_case(seed):
    random = np.random.default_rng([seed, 4])
    frame, eta = _rows(random)
    levels = random.integers(3, 6)
    utility = np.outer(eta, random.normal(size=levels)) + random.choice([0, 0, -2], levels)
    frame["y"] = (utility + random.gumbel(size=utility.shape)).argmax(axis=1)
    return Case("multinom", "y ~ x + z + g", {"family": "multinomial"}, frame, *_scaling(random))


def _lmer_theta(case, model):
    """The lower triangles of the roots of the relative covariance's blocks, column by column."""
    values, vectors = np.linalg.eigh(case.covariance_in_r_units(model) / model.residual_variance)
    root = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T, mode="r")
    if "||" in case.formula:
        return np.linalg.norm(root, axis=0).tolist()
    return (root * np.where(root.diagonal() < 0, -1, 1)[:, None])[np.triu_indices(len(root))].tolist()


def fits_in_r(cases, models, folder):
    """Fit each case in R. A case that R cannot fit gives None.

    For a mixed model, R also evaluates its own likelihood at our estimates, which `models` has.
    """
    described = []
    for at, (case, model) in enumerate(zip(cases, models, strict=True)):
        case.frame.to_csv(folder / f"{at}.csv", index=False)
        own = {"file": str(folder / f"{at}.csv"), "fitter": case.fitter, "formula": case.formula}
        if case.fitter == "glmer" and model.converged:
            own["ours"] = [model.group_variance**0.5, *case.in_r_units(model)[0]]
        if case.fitter == "lmer":
            own["ours"] = _lmer_theta(case, model)
        described.append(own | case.choices)
    (folder / "cases.json").write_text(json.dumps(described))
    return json.loads(call("Rscript", Path(__file__).with_name("grouped.R"), folder / "cases.json"))
