"""A plan's commands and their jobs, as `fedlsq run` reads them."""

import shlex
from pathlib import Path

import pandas as pd

from fedlsq.orchestrator.cli.plans.commands import read_command
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from fedlsq.shards.jobs.saved_model import SavedModelSpec


def spec_of(command):
    """Turn a command, as it is typed after `fedlsq`, into its job's spec."""
    line, problems = read_command(command)
    assert not problems, problems
    return line.spec


def commands_of(plan):
    return [line.command for line in read_plan(plan, plan.parent / "never written").lines]


def command_of(spec, folder=None):
    """The command that asks for a spec's job, as it is typed after `fedlsq`. Its model goes into `folder`."""
    options = spec.chosen()
    words = [str(value) for name, value in spec.as_asked().items() if name not in options]
    if isinstance(spec, SavedModelSpec):
        words = [spec.job_name(), f"model-{len(list(folder.iterdir()))}.json"]
        (folder / words[1]).write_text(spec.model)
    for name, value in options.items():
        if value is True:
            words.append(spec.flag(name))
        else:
            words += [f"{spec.flag(name)}={each}" for each in (value if isinstance(value, list) else [value])]
    return shlex.join(words)


def whole_paper(data, study, folder):
    """Write a real study's plan with the further analyses of a paper, which are beside this file."""
    parts = (each / f"{study}.plan" for each in (data / "studies", Path(__file__).parent))
    (folder / f"{study}.plan").write_text("".join(part.read_text() for part in parts))
    return folder / f"{study}.plan"


def write_centres(data, study, folder):
    """Write a file for each hospital of one of the real studies, and return the files by name."""
    table = pd.read_csv(data / "studies" / f"{study}.csv", dtype=str)
    files = {}
    for name, rows in table.groupby("hospital"):
        files[name] = folder / f"{name}.csv"
        rows.drop(columns="hospital").to_csv(files[name], index=False)
    return files
