"""What an analyst can ask of a study. A job is this data and nothing else."""

import base64
import hashlib
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from fedlsq.messages.events import Record
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

MAX_JOB_BYTES = 8 * 2**20
# A site is told the job in every round, without its arrays.
MAX_TEXT_BYTES = 64 * 2**10
# In place of a fingerprint: a study's site may change its rows between jobs.
STUDY_MARK = "study"
# The question that begins each job, and its two answers.
OFFER, VERSION, PENDING = "offer", "version", "pending"


class _Closed(Record):
    """An option that an older release does not know must be refused, and not left out."""

    model_config = ConfigDict(extra="forbid")


class PackedArray(_Closed):
    shape: list[Annotated[int, Field(ge=0)]] = Field(max_length=2)
    dtype: Literal["<f8", "<c16"]
    base64: str

    @classmethod
    def of(cls, array: Array) -> Self:
        dtype: Any = "<c16" if array.dtype.kind == "c" else "<f8"
        return cls(
            shape=list(array.shape),
            dtype=dtype,
            base64=base64.b64encode(array.astype(dtype).tobytes()).decode(),
        )

    def unpacked(self) -> Array:
        try:
            return np.frombuffer(base64.b64decode(self.base64), self.dtype).reshape(self.shape)
        except ValueError:
            raise InputError("an array of the job does not match its shape") from None


class _Spec(_Closed):
    # Empty for all of the study's.
    sites: list[str] = Field(default_factory=list)


class _Solving(_Spec):
    """The fields of `Options`, with its defaults where they are None."""

    method: str = "auto"
    tol: float | None = None
    max_rounds: int | None = None
    ridge: float = 0.0
    alpha: float | None = None
    beta: float | None = None
    delta: float | None = None
    gamma: float | None = None
    eta: float | None = None


class SolveSpec(_Solving):
    kind: Literal["solve"]
    arrays: dict[Literal["truth", "x0", "k0"], PackedArray] = Field(default_factory=dict)


class FitSpec(_Solving):
    kind: Literal["fit"]
    formula: str
    weights: str | None = None
    cov: str = "nonrobust"
    site_effects: bool = False
    tests: list[str] = Field(default_factory=list)
    test_terms: bool = False
    use_t: bool = False
    subset: str | None = None
    family: str | None = None
    link: str | None = None
    firth: bool = False
    ml: bool = False
    cluster: str | None = None
    check: bool = False


class DescribeSpec(_Spec):
    kind: Literal["describe"]
    columns: list[str] = Field(default_factory=list)
    by: str | None = None


Spec = Annotated[SolveSpec | FitSpec | DescribeSpec, Field(discriminator="kind")]
_SPEC: TypeAdapter[Spec] = TypeAdapter(Spec, config=ConfigDict(defer_build=True))


def read_spec(text: str) -> Spec:
    _check_size(len(text), MAX_JOB_BYTES, "the job")
    try:
        spec = _SPEC.validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][1:]))[:60]
        raise InputError(
            f"the job is not valid, or is from a newer release ({where}: {first['type']})"
        ) from None
    _check_size(len(spec_text(without_arrays(spec))), MAX_TEXT_BYTES, "the text of the job")
    return spec


def spec_text(spec: Spec) -> str:
    return spec.model_dump_json(exclude_defaults=True)


def without_arrays(spec: Spec) -> Spec:
    return spec.model_copy(update={"arrays": {}}) if isinstance(spec, SolveSpec) else spec


def as_asked(spec: Spec) -> dict[str, Any]:
    """The choices that were made, with the shape in place of each array."""
    arrays = {name: array.shape for name, array in spec.arrays.items()} if isinstance(spec, SolveSpec) else {}
    return {"kind": spec.kind} | without_arrays(spec).model_dump(exclude_defaults=True) | arrays


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} takes {size // 1024:,} KiB, over the limit of {limit // 1024:,} KiB")


class JobNote(Record):
    """What a site is told of the job that a task belongs to."""

    # Random, and the same for as long as the server keeps its folder.
    study: str = Field(max_length=64)
    id: int = Field(ge=0, lt=2**31)
    analyst: str = Field(max_length=200)
    # With its sites filled in.
    spec: Spec
    masked: bool
    # Of each site's data, from their answers to the offer.
    versions: dict[str, str] = Field(default_factory=dict)

    @property
    def content(self) -> str:
        """The same when one analyst asks the same again."""
        return hashlib.sha256(
            self.model_dump_json(exclude_defaults=True, exclude={"id", "versions"}).encode()
        ).hexdigest()
