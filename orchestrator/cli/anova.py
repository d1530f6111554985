"""The command `fedlsq anova`, which tests the smaller of two saved models against the larger."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.orchestrator.cli.terminal.output import log_result


def anova(
    one: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    other: Annotated[
        Path, Argument(metavar="OTHER", help="A model of the same rows, with more or fewer terms.")
    ],
    as_json: Annotated[bool, Option("--json", help="Print the test as one JSON object.")] = False,
) -> None:
    """Compare two saved models by a likelihood-ratio test."""
    # These load pandas, which would slow the start of every other command.
    from fedlsq.orchestrator.results.anova import Anova
    from fedlsq.orchestrator.results.model import Model

    result = Anova.of(Model.load(one), Model.load(other))
    print(json.dumps(result.to_dict()) if as_json else result.summary())
    log_result(result)
