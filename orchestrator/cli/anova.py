"""The command `fedlsq anova`, which tests the smaller of two saved models against the larger."""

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
        Path, Argument(metavar="OTHER", help="A model of the same rows, with more or fewer terms.")
    ],
    as_json: Annotated[bool, Option("--json", help="Print the test as one JSON object.")] = False,
) -> None:
    """Compare two saved models by a likelihood-ratio test."""
    # These load pandas, which would slow the start of every other command.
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
    table = [["", "log-likelihood", "AIC", "BIC"]]
    for model in models:
        table.append([model.formula, number(model.llf, 8), number(model.aic, 8), number(model.bic, 8)])
    lines = [*aligned(table), "", f"test of {result_of(test)}"]
    lines += [f"warning: {warning}" for warning in warnings]
    print("\n".join(map(printable, lines)))
