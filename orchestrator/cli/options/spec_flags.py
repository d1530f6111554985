"""The flags of a job, made from the options of its spec."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, get_origin

from typer import CallbackParam, Context, Option

from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError


@dataclass(frozen=True)
class FlagsOf:
    """Marks a command's parameter as standing for the options of a spec, each of which becomes a flag.

    The command is given a dict of the options that are not at their defaults.
    """

    spec_type: type[Spec]
    leave_out: tuple[str, ...] = ()

    def parameters(self) -> list[inspect.Parameter]:
        """A parameter for each flag, as typer reads them."""
        return list(self._parameters_by_option().values())

    def take(self, values: dict[str, Any]) -> dict[str, Any]:
        """Remove these flags from all of a command's values, and give those that were set."""
        choices = {}
        for name, parameter in self._parameters_by_option().items():
            value = values.pop(parameter.name)
            if value not in (self.spec_type.model_fields[name].default, None, []):
                choices[name] = value
        return choices

    def _parameters_by_option(self) -> dict[str, inspect.Parameter]:
        names = [name for name in self.spec_type.options() if name not in self.leave_out]
        # The help lists a job's own options before those that it shares with other jobs.
        names.sort(key=lambda name: name not in inspect.get_annotations(self.spec_type))
        return {name: self._parameter(name) for name in names}

    def _parameter(self, name: str) -> inspect.Parameter:
        option = self.spec_type.options()[name]
        flag = self.spec_type.flag(name)
        field = self.spec_type.model_fields[name]
        annotation: Any = field.annotation
        default, help_text = field.default, option.help
        if get_origin(annotation) is list:
            annotation, default = annotation | None, None
            help_text = f"Repeatable. {help_text}"
        info = Option(flag, metavar=option.metavar, help=help_text)
        if option.usually is not None:
            default = option.usually
            info.callback = _none_unless_given
        return inspect.Parameter(
            flag.lstrip("-").replace("-", "_"),
            inspect.Parameter.KEYWORD_ONLY,
            default=default,
            annotation=Annotated[annotation, info],
        )


def _none_unless_given(context: Context, parameter: CallbackParam, value: str) -> str | None:
    """Tell a flag that was left out from one that was given its usual value."""
    source = context.get_parameter_source(str(parameter.name))
    return None if source is None or source.name == "DEFAULT" else value


def refuse_choices(spec_type: type[Spec], choices: Mapping[str, Any], reason: str) -> None:
    """Raise an error if there is any choice, since it would be ignored. `reason` follows its flag."""
    if choices:
        raise InputError(f"{spec_type.flag(next(iter(choices)))} {reason}")
