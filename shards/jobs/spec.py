"""A job's spec: the one typed declaration of all that an analyst can choose about it.

The command's flags, Python's keywords, what is sent to a study, and a checkpoint's identity all follow from
the spec's fields. A site hashes a spec as it was sent to find its operator's decisions again, so a new
field goes last, and has a default.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.options import DEFAULT_MAX_ROUNDS, Options

# The `must_be` of the options that several jobs have.
A_COLUMN = "the name of a column that every site has"
A_CONDITION = 'text such as "age >= 65"'


@dataclass(frozen=True)
class Option:
    """Marks a field of a spec as an option, which gives it a flag and a keyword."""

    help: str
    # What stands for the value in the command's help, such as COLUMN.
    metavar: str | None = None
    # The flag, where it is not the field's name.
    flag: str | None = None
    # For a value of the wrong type: words that complete "it must be".
    must_be: str = "text"
    # Set if only some kinds of model take it: words that complete "it is for".
    only_for: str | None = None
    # Whether it changes the design, and so is passed to `Formula`.
    shapes_design: bool = False
    # For a field whose default is None because the job chooses: what it usually chooses, for the help.
    usually: str | None = None


class Closed(BaseModel):
    """Data that travels as JSON. A field from a newer release is refused, as it must not be ignored."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True, extra="forbid")


class Spec(Closed):
    """The base of every job's spec. A subclass has a field `kind`, whose only value is the job's name."""

    # The fields that are in the job's identity even at their defaults. Any other is there only once it is
    # set, so that a checkpoint from before that option existed still matches.
    always_in_identity: ClassVar[tuple[str, ...]] = ()

    # The sites of a study that are asked. Empty for all of them.
    sites: list[str] = Field(default_factory=list)
    # If the job is sent to a study as part of a plan, the specs of all the plan's jobs, as JSON.
    plan: list[str] = Field(default_factory=list)

    @classmethod
    def job_name(cls) -> str:
        return str(get_args(cls.model_fields["kind"].annotation)[0])

    @classmethod
    def options(cls) -> dict[str, Option]:
        """The options, by the names of their fields."""
        return {
            name: mark
            for name, field in cls.model_fields.items()
            for mark in field.metadata
            if isinstance(mark, Option)
        }

    @classmethod
    def flag(cls, name: str) -> str:
        """The flag of the option with this name."""
        return cls.options()[name].flag or f"--{name.replace('_', '-')}"

    @classmethod
    def of(cls, choices: Mapping[str, Any], **arguments: Any) -> Self:
        """Make a spec from an analyst's options, and the arguments, such as a formula, that are none.

        None stands for an option's default. An unknown option is a TypeError, as a wrong keyword is.
        """
        options = cls.options()
        values = {}
        for name, value in choices.items():
            if name not in options:
                raise TypeError(f"unexpected keyword argument {name!r}")
            if value is not None:
                values[name] = _converted(name, value, cls.model_fields[name].annotation, options[name])
        return cls.model_validate({"kind": cls.job_name(), **arguments, **values})

    def chosen(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return self.model_dump(include=set(self.options()), exclude_defaults=True)

    def identity(self) -> dict[str, Any]:
        """Every choice that shapes the answer, as JSON values. A checkpoint must match it."""
        always = self.model_dump(include=set(self.always_in_identity))
        return {"job": self.job_name()} | always | self.chosen()

    def as_asked(self) -> dict[str, Any]:
        """What was asked, for a list of jobs or of requests."""
        return {"kind": self.job_name()} | self.model_dump(exclude_defaults=True, exclude={"plan"})

    def with_computed_weights(self, column: str) -> Self:
        """For a job with --ipw: the same job with the column that the sites compute as its weights."""
        return self.model_copy(update={"weights": column, "ipw": None, "estimand": None})

    def for_sites(self) -> Self:
        """The spec as the sites are told it in every round: without anything large that they do not need."""
        return self.model_copy(update={"plan": []})


class MethodSpec(Spec):
    """The options of a job that solves least squares. They become the solver's `Options`."""

    method: Annotated[str, Option(f"One of {', '.join(NAMES)}.", "NAME")] = "auto"
    tol: Annotated[
        float | None,
        Option("The relative error to reach. [default: 1e-8, or all digits for ipg-factored]"),
    ] = None
    max_rounds: Annotated[int, Option("The most rounds that the method may take.")] = DEFAULT_MAX_ROUNDS
    ridge: Annotated[float, Option("The weight of a penalty on the squared norm of x.")] = 0.0
    alpha: Annotated[float | None, Option("For ipg, the step size of the preconditioner.")] = None
    beta: Annotated[float | None, Option("For ipg, the shift. For heavy-ball or nesterov, the momentum.")] = (
        None
    )
    delta: Annotated[float | None, Option("The step size of x. Omitted parameters are estimated.")] = None
    gamma: Annotated[float | None, Option("For apc, the agents' step size.")] = None
    eta: Annotated[float | None, Option("For apc, the server's momentum.")] = None

    @classmethod
    def of(cls, choices: Mapping[str, Any], **arguments: Any) -> Self:
        # The solver checks its own numbers, and says best what is wrong with one.
        given = {name: value for name, value in choices.items() if value is not None}
        Options(**{name: given[name] for name in MethodSpec.options() if name in given})
        return super().of(choices, **arguments)

    def solver_options(self, **arrays: Array | None) -> Options:
        """The solver's options, with any of the arrays `truth`, `x0` and `k0`."""
        values = self.model_dump(include={field.name for field in fields(Options)})
        values.update(arrays)
        return Options(**values)


def _converted(name: str, value: Any, annotation: Any, option: Option) -> Any:
    """A value as its field holds it. Python's callers may pass numpy's numbers, or one text for a list."""
    if get_origin(annotation) is list:
        is_several = isinstance(value, Iterable) and not isinstance(value, str)
        return [str(each) for each in value] if is_several else [str(value)]
    wanted = get_args(annotation)[0] if get_args(annotation) else annotation
    if wanted is str and not isinstance(value, str):
        raise InputError(f"{name} must be {option.must_be}, not {type(value).__name__}")
    return wanted(value)
