"""Let commands share groups of options, which typer cannot do by itself."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

from typer.models import OptionInfo

from fedlsq.orchestrator.cli.options.files import check_files
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.solvers.errors import InputError


@dataclasses.dataclass(frozen=True)
class _DataclassFlags:
    """A group of flags that is declared as the fields of a dataclass."""

    group: Any

    def parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.group).parameters.values())

    def take(self, values: dict[str, Any]) -> Any:
        """Remove these flags from all of a command's values, and give the filled dataclass."""
        return self.group(**{field.name: values.pop(field.name) for field in dataclasses.fields(self.group)})


def flattened(command: Callable[..., None], reads_environment: bool = False) -> Callable[..., None]:
    """Show typer a flag for each member of a command's groups, and give the command the filled groups.

    A parameter is a group if its type is a dataclass, or is annotated with `FlagsOf`. With
    `reads_environment`, each flag can also be set by a variable.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, FlagsOf | _DataclassFlags] = {}
    for parameter in inspect.signature(command).parameters.values():
        group = _group_of(parameter.annotation)
        if group is None:
            parameters.append(parameter)
        else:
            groups[parameter.name] = group
            parameters += group.parameters()
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    has_output_folder = any(
        parameter.name == "out" and get_args(parameter.annotation)[1].metavar == "DIR"
        for parameter in parameters
    )
    if reads_environment:
        parameters = [_with_environment(parameter) for parameter in parameters]

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        check_files(values, has_output_folder)
        filled = {name: group.take(values) for name, group in groups.items()}
        command(**values, **filled)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def refuse_given(group: object, reason: str) -> None:
    """Raise an error if a flag of this group is set, since it would be ignored. `reason` follows the flag."""
    for name, default in vars(type(group)()).items():
        if getattr(group, name) not in (default, []):
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def _group_of(annotation: Any) -> FlagsOf | _DataclassFlags | None:
    for mark in getattr(annotation, "__metadata__", ()):
        if isinstance(mark, FlagsOf):
            return mark
    if dataclasses.is_dataclass(annotation):
        return _DataclassFlags(annotation)
    return None


def _with_environment(parameter: inspect.Parameter) -> inspect.Parameter:
    """The same option, which --some-flag or the variable FEDLSQ_SOME_FLAG can set."""
    kind, info = get_args(parameter.annotation)
    if not isinstance(info, OptionInfo):
        return parameter
    info = copy.copy(info)
    # Inside Annotated, typer keeps an option's first flag in `default`.
    name = info.default.lstrip("-") if isinstance(info.default, str) else parameter.name
    info.envvar = f"FEDLSQ_{name.upper().replace('-', '_')}"
    info.show_envvar = False
    return parameter.replace(annotation=Annotated[kind, info])
