"""A seeded generator of tables, and of models on them that draw on the whole grammar of formulas.

The text of each model is valid R, so that fedlsq and R can be given the very same words.
"""

import random
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

import fedlsq

SITES = ("east", "north", "west")


class Case(NamedTuple):
    """One model. `family` is a family of R's glm(), or "negative-binomial", "mixed" or "cox"."""

    table: int
    formula: str
    family: str
    link: str = ""
    weights: str = ""
    subset: str = ""
    # For a Cox model, the expressions whose values tell its strata apart.
    strata: tuple[str, ...] = ()

    @property
    def options(self):
        """The keywords for `fedlsq.fit`. Those that are not set are left out, since 0.1 lacks most."""
        options = {"weights": self.weights, "subset": self.subset, "ml": self.family == "mixed"}
        if self.link:
            options |= {"family": self.family, "link": self.link}
        return {name: value for name, value in options.items() if value}

    @property
    def sites(self):
        return dict(list(TABLES[self.table].groupby("hospital")))

    def fit(self):
        """Return today's model, or its refusal."""
        try:
            return fedlsq.fit(self.formula, self.sites, **self.options)
        except fedlsq.InputError as error:
            return error


def random_table(seed, rows=210):
    """Make a table whose column `hospital` has the site. m, q, g, flag and left have missing values."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows).round(2)
    signal = 0.3 * x
    entry = rng.uniform(0, 2, rows).round(1)
    came = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, rows), "D")
    left = came + pd.to_timedelta(rng.integers(1, 60, rows), "D")
    event = rng.random(rows) < 0.5 + 0.3 * np.tanh(signal)
    table = pd.DataFrame(
        {
            "hospital": rng.choice(SITES, rows),
            "x": x,
            "z": rng.normal(1, 1, rows).round(2),
            "p": rng.uniform(0.5, 3, rows).round(2),
            "m": rng.normal(size=rows).round(1),
            "k": rng.integers(1, 4, rows),
            "q": rng.integers(-3, 7, rows),
            "g": rng.choice(["a", "b", "c"], rows),
            "h": rng.choice(["F", "M"], rows),
            "flag": rng.random(rows) < 0.5,
            "came": came.strftime("%Y-%m-%d"),
            "left": left.strftime("%Y-%m-%d"),
            "ward": rng.choice(["A", "B", "C", "D"], rows),
            "w": rng.uniform(0.2, 3, rows).round(2),
            "times": rng.choice([0, 1, 1, 1, 2, 2, 3], rows),
            "y": (signal + rng.normal(size=rows)).round(3),
            "size": rng.gamma(8, np.exp(signal / 3)).round(3),
            "n": rng.poisson(4 * np.exp(signal)),
            "misses": rng.poisson(3, rows),
            "d": event.astype(int),
            "died": np.where(event, "yes", "no"),
            "entry": entry,
            # Tenths are not exact in binary, and a few intervals are empty.
            "exit": (entry + rng.exponential(3 * np.exp(-signal))).round(1),
        }
    )
    # A group never crosses a site.
    table["ward"] = table.hospital + table.ward
    ward_effects = dict(zip(sorted(set(table.ward)), rng.normal(size=12).round(3), strict=False))
    table["y"] += table.ward.map(ward_effects)
    table["visits"] = rng.poisson(rng.gamma(2, 2 * np.exp(signal)))
    for name in ("m", "q", "g", "flag", "left"):
        table[name] = table[name].mask(rng.random(rows) < 0.08)
    return table


TABLES = [random_table(seed) for seed in range(8)]
# Each rule of the grammar lists its alternatives. A name in angle brackets is replaced by its own rule.
GRAMMAR = {
    "column": ["x", "z", "p", "m", "k", "q"],
    "cutpoint": ["0", "0.5", "1", "1.5"],
    "order": ["<", "<=", ">", ">="],
    "arithmetic": [
        "<column>",
        "<column> * <column>",
        "<column> - 2 * <column>",
        "<column> / p",
        "<column>^2",
        "-<column>^2 + z",
        "q %% 3",
        "2 * q %% 3",
        "-q %/% 2",
        "(2 * q) %% 3L",
        "x * (<condition>)",
        "<function>",
    ],
    "function": [
        *["log(p)", "log(p, 2)", "log10(p)", "log1p(p)", "sqrt(p)", "exp(<column> / 4)", "abs(<column>)"],
        *["floor(z)", "ceiling(x)", "round(z)", "trunc(x)", "sign(x)", "as.integer(z)", "sin(pi * p)"],
        *["tanh(<column>)", "atan(<column>)", "asinh(<column>)", "pnorm(<column>)", "qnorm(p / 4)"],
        *["plogis(<column>)", "qlogis(p / 4)", "pmin(<column>, 1)", "pmax(x, <column>)"],
        *["pmin(m, <column>, na.rm = TRUE)", "as.numeric(<condition>)", "as.integer(<condition>)"],
        *["as.numeric(left - came)", "as.numeric(difftime(left, came, units = 'weeks'))"],
        "as.numeric(ifelse(is.na(left), came + 30, left)) - as.numeric(came)",
        "ifelse(<condition>, <column>, 0)",
        "ifelse(<condition>, <column>, <column>)",
        "ifelse(<rarity>, NA, <column>)",
        "ifelse(is.na(m), <column>, m)",
    ],
    "rarity": ["x > 1.2", "m < -1", "q == 0", "g == 'a' & h == 'F'", "is.na(q) | z > 2.5"],
    "comparison": [
        *["x <order> 0", "z <order> <cutpoint>", "m <order> 0", "x <order> m", "k == 2", "k != 1", "q > 1"],
        *["g == 'a'", "g != 'b'", "'M' == h", "flag", "flag == TRUE", "!flag", "came >= '2021-01-01'"],
        *["g %in% c('a', 'c')", "q %in% 0:3", "k %% 2 == 1", "is.na(m)", "!is.na(g)", "is.na(m + q)"],
    ],
    "condition": [
        *["<comparison>"] * 4,
        "<comparison> & <comparison>",
        "<comparison> | <comparison>",
        "!(<comparison>)",
        "(<comparison> | <comparison>) & !(<comparison> & <comparison>)",
    ],
    "number": [*["<column>"] * 4, "I(<arithmetic>)", "I(<function>)", "scale(<column>)", "log(p)"],
    "basis": [
        "poly(z, 2)",
        "poly(<column>, 2, raw = TRUE)",
        "ns(<column>, knots = 1.5, Boundary.knots = c(-1, 3))",
        "bs(z, degree = 1, knots = 1, Boundary.knots = c(-4, 6))",
    ],
    "category": [
        *["g", "h", "h", "flag", "factor(k)", "factor(<comparison>)", "relevel(factor(g), ref = 'b')"],
        *[
            "factor(k, levels = c(3, 1, 2))",
            "cut(z, c(-Inf, 0.5, Inf))",
            "cut(m, c(-1, 0, 9), right = FALSE)",
        ],
        *["ifelse(x > 0, 'up', 'down')", "ifelse(g == 'c', 'b', g)", "ifelse(is.na(g), 'unknown', g)"],
        *["ifelse(g == 'c', NA, g)", "Site"],
        "ifelse(is.na(m), 'unknown', ifelse(g %in% c('a', 'b'), 'first', 'other'))",
    ],
    "logical": [
        *["I(<condition>)"] * 4,
        *["(x > 0)", "((z > 1) | (k == 2))", "is.na(m)", "ifelse(z > 1, TRUE, FALSE)", "I(scale(z) > 0)"],
    ],
    "factor": [*["<number>"] * 4, *["<category>"] * 3, *["<logical>"] * 2, "<basis>"],
    "term": [
        *["<factor>"] * 5,
        *["<factor>:<factor>"] * 3,
        *["<factor> * <factor>"] * 2,
        "<factor> / <factor>",
        "<factor> %in% <category>",
        "<number>:<factor>:<factor>",
        "(<factor> + <factor>):<factor>",
        "(<number> + <factor> + <factor>)^2",
        "(x + h) / <factor>",
        "z * h * <factor> - z:h",
        "x:I(z > 1) + x:I(z <= 1)",
    ],
    "subset": ["<condition>", "<comparison> | <condition>", "ifelse(is.na(m), 0, m) > -0.5"],
    "gaussian": ["y", "y", "y - z", "log(size)", "scale(y)", "y > 0", "ifelse(<rarity>, NA, y)"],
    "mixed": ["y"],
    "binomial": ["d", "d", "factor(died)", "died == 'no'", "y > 0", "cbind(n, misses)", "is.na(m) | d == 1"],
    "poisson": ["n"],
    "negative-binomial": ["visits"],
    "Gamma": ["size"],
    "cox": [
        *["Surv(exit, d)", "Surv(exit, d + 1)", "Surv(exit, died == 'yes')", "Surv(size)"],
        *["Surv(entry, exit, d)", "Surv(exit - entry, d)", "Surv(time = size, event = d, type = 'right')"],
        *["Surv(p, p + n / 10, d)", "Surv(as.numeric(left - came), d)"],
    ],
}
GRAMMAR |= {"quasibinomial": GRAMMAR["binomial"], "quasipoisson": GRAMMAR["poisson"]}
# Each family and link, with how often to choose it.
MODELS = {
    ("gaussian", ""): 10,
    ("mixed", ""): 1,
    ("binomial", "logit"): 2,
    ("binomial", "probit"): 1,
    ("binomial", "cloglog"): 1,
    ("binomial", "log"): 0.3,
    ("quasibinomial", "logit"): 1,
    ("poisson", "log"): 2,
    ("poisson", "sqrt"): 0.5,
    ("poisson", "identity"): 0.5,
    ("quasipoisson", "log"): 1,
    ("negative-binomial", "log"): 1,
    ("Gamma", "identity"): 0.5,
    ("Gamma", "log"): 1,
    ("Gamma", "inverse"): 1,
    ("cox", ""): 6,
}


def random_case(seed):
    """Draw a model, to be fitted on one of `TABLES`."""
    rng = random.Random(seed)
    ((family, link),) = rng.choices(list(MODELS), list(MODELS.values()))
    terms = [_expand("term", rng) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
    if rng.random() < 0.02:
        terms = ["1"]
    elif rng.random() < 0.2:
        terms.append(rng.choice(["0", "-1"]))
    if rng.random() < 0.15:
        terms.append("offset(p / 100)" if link == "inverse" else "offset(log(p))")
    if family == "mixed":
        terms.append("(1 | ward)")
    strata = ()
    if family == "cox" and rng.random() < 0.5:
        strata = rng.choice([("h",), ("k",), ("g",), ("h", "flag"), ("z > 1",)])
        shape = rng.choice(["{}", "{}", "<number> * {}", "<number>:{}", "<factor> * {}"])
        terms.append(_expanded(shape.format(f"strata({', '.join(strata)})"), rng))
    if family == "cox" and rng.random() < 0.15:
        terms.append("cluster(ward)")
    formula = f"{_expand(family, rng)} ~ {' + '.join(terms)}".replace("+ -1", "- 1")
    weights = ""
    if rng.random() < 0.25:
        takes_fractions = family in ("gaussian", "mixed", "Gamma", "cox", "quasipoisson")
        weights = rng.choice(["w", "times"]) if takes_fractions else "times"
    subset = _expand("subset", rng) if rng.random() < 0.3 else ""
    return Case(rng.randrange(len(TABLES)), formula, family, link, weights, subset, strata)


def _expand(rule, rng):
    return _expanded(rng.choice(GRAMMAR[rule]), rng)


def _expanded(text, rng):
    return re.sub(r"<([a-z]+)>", lambda found: _expand(found[1], rng), text)
