"""Read a plan: a text file with one of the analyst's commands on each line."""

import argparse
import shlex

from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec


def _parser():
    parser = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
    parser.add_argument("kind")
    parser.add_argument("formula", nargs="?")
    for option in ("by", "family", "link", "cov", "subset", "weights", "cluster"):
        parser.add_argument(f"--{option}")
    for flag in ("site-effects", "test-terms", "check"):
        parser.add_argument(f"--{flag}", action="store_true")
    parser.add_argument("--column", dest="columns", action="append")
    return parser


def spec_of(command):
    """Turn a command, as it is typed after `fedlsq`, into its job's spec."""
    choices = vars(_parser().parse_args(shlex.split(command)))
    return (FitSpec if choices["kind"] == "fit" else DescribeSpec)(**choices)


def commands_of(plan):
    return [line for line in plan.read_text().splitlines() if line and not line.startswith("#")]
