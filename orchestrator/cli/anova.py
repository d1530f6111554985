"""The command `fedlsq anova`, which compares two saved models. It imports pandas only when it runs."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.result import jsonable

FORMAT_VERSION = 1


def anova(
    one: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    other: Annotated[
        Path, Argument(metavar="OTHER", help="Another, of the same rows, with more or fewer terms.")
    ],
    as_json: Annotated[bool, Option("--json", help="Print the test as one JSON object.")] = False,
) -> None:
    """Compare two saved models by a likelihood-ratio test."""
    from fedlsq.orchestrator.results.comparison import compare_models
    from fedlsq.orchestrator.results.layout import aligned
    from fedlsq.orchestrator.results.model import Model
    from fedlsq.orchestrator.results.summary import result_of
    from fedlsq.solvers.models.number_format import number

    models = Model.load(one), Model.load(other)
    test, warnings = compare_models(*models)
    if as_json:
        figures = {name: jsonable(value) for name, value in asdict(test).items()}
        print(json.dumps({"format_version": FORMAT_VERSION, **figures, "warnings": warnings}))
        return
    rows = [
        [model.formula, *(number(value, 8) for value in (model.llf, model.aic, model.bic))]
        for model in models
    ]
    lines = [*aligned([["", "log-likelihood", "AIC", "BIC"], *rows]), "", f"test of {result_of(test)}"]
    print("\n".join(map(printable, [*lines, *(f"warning: {warning}" for warning in warnings)])))
