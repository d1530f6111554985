"""A plan's commands and their jobs, as `fedlsq run` reads them."""

from fedlsq.orchestrator.cli.plans.commands import read_command
from fedlsq.orchestrator.cli.plans.plan_file import read_plan


def spec_of(command):
    """Turn a command, as it is typed after `fedlsq`, into its job's spec."""
    line, problems = read_command(command)
    assert not problems, problems
    return line.spec


def commands_of(plan):
    return [line.command for line in read_plan(plan, plan.parent / "never written").lines]
