"""Turn one line of a plan into its job, by letting the command itself read the line.

A job's command is the function of its name, in the module of its name. It is run as if with --connect, but
the study that it is given only takes the spec. So a new kind of job or a new option works in a plan at once.
"""

import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

import typer

from fedlsq.messages.events import Listener
from fedlsq.messages.jobs import read_spec, spec_text
from fedlsq.orchestrator.cli.options.flatten import flattened
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, at_sites
from fedlsq.orchestrator.cli.plans.words import split_words
from fedlsq.orchestrator.plans.plan import ANOVA, PlanLine
from fedlsq.shards.jobs import catalogue
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import InputError

# Some releases of typer have their own copy of click, and none exports this class.
_UsageError: Any = typer.BadParameter.__base__
# The options that a line may have besides those of its job. --json changes nothing, as all is saved as JSON.
_FOR_ANY_LINE = ("out", "sites", "as_json")
_ADDRESS = re.compile(r"(tcp|wss?)://")


class _Submitted(Exception):
    """Stops a command at the point where it would submit its job."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec


class _NoStudy(AnalystFlags):
    """Stands in for the study that a command would ask."""

    def run(self, spec: Spec, sites: str | None, listeners: Sequence[Listener] = ()) -> NoReturn:
        raise _Submitted(at_sites(spec, sites))


def read_command(text: str, number: int = 1, position: int = 1) -> tuple[PlanLine, list[str]]:
    """Return as much of a line as could be read, and what is wrong with it."""
    line = PlanLine(number=number, position=position, command=text, kind="")
    try:
        kind, *words = split_words(text)
        _check_kind(kind)
        line = replace(line, kind=kind, saves=_name_after_out(words))
        values, reads = _parse(kind, words)
        line = replace(line, reads=tuple(reads.values()))
        if kind == ANOVA:
            return line, []
        if reads:
            return replace(line, spec=_spec_without_model(kind, values)), []
        return replace(line, spec=_spec_of(kind, values)), []
    except InputError as error:
        return line, [str(error)]


def plan_commands() -> list[str]:
    """The commands that a plan can hold."""
    return [*sorted(half.spec_type.job_name() for half in catalogue.SITE_HALVES), ANOVA]


def _check_kind(kind: str) -> None:
    kinds = plan_commands()
    if kind == "fedlsq":
        raise InputError("leave out the word fedlsq")
    if kind not in kinds:
        hint = f"a line starts with {', '.join(kinds)}, or # for a heading"
        for near in nearest(kind, kinds):
            hint = f"did you mean {near}?"
        raise InputError(f"{quoted(kind)} is not a command that a plan can hold: {hint}")


def _name_after_out(words: list[str]) -> str | None:
    """The name that a line saves under. It is found apart from the rest, so that it outlasts a mistake."""
    names = [word.removeprefix("--out=") for word in words if word.startswith("--out=")]
    names += [name for flag, name in pairwise(words) if flag == "--out"]
    if len(names) > 1:
        raise InputError("--out is given twice")
    return names[0].removeprefix("./") if names else None


def _function(kind: str) -> Callable[..., None]:
    function: Callable[..., None] = getattr(import_module(f"fedlsq.orchestrator.cli.{kind}"), kind)
    return function


@functools.cache
def _parser(kind: str) -> Any:
    """The command as typer makes it, except that invoking it only returns the values of its parameters."""

    @functools.wraps(flattened(_function(kind)))
    def values_of(**values: Any) -> dict[str, Any]:
        return values

    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(add_help_option=False, context_settings={"allow_extra_args": True})(values_of)
    return typer.main.get_command(app)


def _parse(kind: str, words: list[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the values of all the command's parameters, and apart from them the arguments that are files."""
    parser = _parser(kind)
    try:
        context = parser.make_context(kind, list(words))
        values: dict[str, Any] = parser.invoke(context)
    except _UsageError as error:
        raise InputError(error.format_message()) from None
    allowed = [*_FOR_ANY_LINE, *_job_options(kind)]
    reads = {}
    surplus = list(context.args)
    for parameter in parser.params:
        value = values[parameter.name]
        if parameter.param_type_name == "option":
            is_given = context.get_parameter_source(parameter.name).name == "COMMANDLINE"
            if is_given and parameter.name not in allowed:
                raise InputError(_not_on_a_line(parameter.opts[0]))
        elif parameter.required:
            if isinstance(value, Path):
                reads[parameter.name] = str(value)
        elif value:
            # The arguments that a command can do without are its data, which a study would stand in for.
            surplus += value if isinstance(value, list) else [str(value)]
    if surplus:
        raise InputError(_why_surplus(surplus))
    return values, reads


def _job_options(kind: str) -> list[str]:
    """The names of the command's parameters that come from its job's spec."""
    return [
        flag.name
        for parameter in inspect.signature(_function(kind)).parameters.values()
        for mark in getattr(parameter.annotation, "__metadata__", ())
        if isinstance(mark, FlagsOf)
        for flag in mark.parameters()
    ]


def _not_on_a_line(flag: str) -> str:
    if any(flag in parameter.opts for parameter in _parser("run").params):
        return f"{flag} holds for the whole plan: give it to `fedlsq run`, and not on a line"
    return f"{flag} cannot be used in a plan"


def _why_surplus(words: list[str]) -> str:
    """Say what words that the command has no place for were probably meant to be."""
    first = quoted(words[0])
    if any(_ADDRESS.match(word) for word in words):
        return "a line names no address: give --connect ADDRESS to `fedlsq run`"
    if "://" in words[0]:
        return "a line names no database: give its URL to `fedlsq run`"
    if re.search(r"\w\.[A-Za-z]\w+$", words[0]) or os.path.isfile(words[0]):
        return f"a line names no table, such as {first}: give the tables to `fedlsq run`"
    return f'{first} is a word too many: put whatever has spaces in quotes, as in fit "y ~ x"'


def _spec_without_model(kind: str, values: dict[str, Any]) -> Spec:
    """The options of a job on a saved model, which may not exist until the plan runs."""
    spec_type = next(half.spec_type for half in catalogue.SITE_HALVES if half.spec_type.job_name() == kind)
    return at_sites(spec_type.of(FlagsOf(spec_type).take(values)), values["sites"])


def _spec_of(kind: str, values: dict[str, Any]) -> Spec:
    """Run a job's command up to the point where it would submit its spec, and return that."""
    command = _function(kind)

    @functools.wraps(command)
    def without_study(**groups: Any) -> None:
        command(**groups | {"study": _NoStudy()})

    try:
        flattened(without_study)(**values | {"out": None})
    except _Submitted as submitted:
        # A job that a server could not read, such as one that is too long, is a mistake too.
        read_spec(spec_text(submitted.spec))
        return submitted.spec
    raise InputError(f"{kind} asks the sites nothing here, so a plan cannot hold it")
