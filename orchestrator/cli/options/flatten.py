"""Let commands share groups of options, which typer cannot do by itself."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

from typer.models import OptionInfo

from fedlsq.orchestrator.cli.options.files import check_files
from fedlsq.solvers.errors import InputError


def flattened(command: Callable[..., None], reads_environment: bool = False) -> Callable[..., None]:
    """Give typer the fields of each dataclass parameter as options, and the command the filled dataclass."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()  # type: ignore[arg-type]
        else:
            parameters.append(parameter)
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
        filled = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})  # type: ignore[operator]
            for name, group in groups.items()
        }
        command(**values, **filled)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _with_environment(parameter: inspect.Parameter) -> inspect.Parameter:
    kind, info = get_args(parameter.annotation)
    if not isinstance(info, OptionInfo):
        return parameter
    info = copy.copy(info)
    # Inside Annotated, typer keeps an option's first flag in `default`.
    name = info.default.lstrip("-") if isinstance(info.default, str) else parameter.name
    info.envvar, info.show_envvar = f"FEDLSQ_{name.upper().replace('-', '_')}", False
    return parameter.replace(annotation=Annotated[kind, info])


def refuse_given(group: object, reason: str) -> None:
    """An option that would be ignored is an error."""
    for name, default in vars(type(group)()).items():
        if getattr(group, name) not in (default, []):
            raise InputError(f"--{name.replace('_', '-')} {reason}")
