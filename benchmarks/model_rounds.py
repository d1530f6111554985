"""How many rounds the mixed and categorical models take on public data."""

import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import fedlsq
from benchmarks.harness import Setting, verdict


class Example(NamedTuple):
    """A model of a public table, and the most rounds that it may take."""

    name: str
    file: str
    formula: str
    family: str
    # The column whose groups must each stay at one site.
    group: str | None = None
    most_rounds: int = 12


_SATISFACTION = "factor(Sat, levels = c('Low', 'Medium', 'High')) ~ Infl + Type + Cont"
_HERDS = "~ factor(period) + (1 | herd)"
EXAMPLES = [
    Example("ordinal", "studies/housing.csv", _SATISFACTION, "ordinal"),
    Example("multinomial", "studies/housing.csv", _SATISFACTION, "multinomial"),
    Example(
        "logistic random intercept",
        "tables/cbpp.csv",
        f"cbind(incidence, size - incidence) {_HERDS}",
        "binomial",
        "herd",
    ),
    Example(
        "Poisson random intercept",
        "tables/cbpp.csv",
        f"incidence {_HERDS} + offset(log(size))",
        "poisson",
        "herd",
    ),
    Example(
        "random slope",
        "studies/sleepstudy.csv",
        "Reaction ~ Days + (Days | Subject)",
        "gaussian",
        "Subject",
        25,
    ),
]


def fitted(example: Example, data: Path) -> fedlsq.Model:
    """Fit an example at three sites."""
    frame = pd.read_csv(data / example.file)
    keys = frame.index if example.group is None else frame[example.group]
    return fedlsq.fit(example.formula, [rows for _, rows in frame.groupby(keys % 3)], family=example.family)


def check(setting: Setting) -> None:
    """Print each example's rounds. They include those that agree on the design."""
    print("\nmodel-rounds: all the exchanges of a fit at three sites", flush=True)
    if "FEDLSQ_DATA" not in os.environ:
        print("  left out: FEDLSQ_DATA is not set")
        return
    for example in EXAMPLES:
        model = fitted(example, Path(os.environ["FEDLSQ_DATA"]))
        rounds = model.rounds + model.setup_rounds
        is_met = model.converged and rounds <= example.most_rounds
        print(verdict(example.name, f"{rounds} rounds", f"at most {example.most_rounds}", is_met))
