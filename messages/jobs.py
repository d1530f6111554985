"""What travels between an analyst, a study's server and its sites to say which job is meant."""

import hashlib
import operator
from functools import reduce
from typing import TYPE_CHECKING, Annotated

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from fedlsq.messages.events import Record
from fedlsq.messages.pool import PoolMember
from fedlsq.shards.jobs.catalogue import SITE_HALVES
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError

MAX_JOB_BYTES = 8 * 2**20
# A site is told the job in every round, without its arrays, so that much must be small.
MAX_TEXT_BYTES = 64 * 2**10

# The spec of any kind of job in the catalogue. Any other kind fails to validate.
if TYPE_CHECKING:
    AnySpec = Spec
else:
    AnySpec = Annotated[
        reduce(operator.or_, (half.spec_type for half in SITE_HALVES)), Field(discriminator="kind")
    ]
_ANY_SPEC: TypeAdapter[Spec] = TypeAdapter(AnySpec, config=ConfigDict(defer_build=True))


def read_spec(text: str) -> Spec:
    """Check the JSON that an analyst submitted, and give the spec in it."""
    _check_size(len(text), MAX_JOB_BYTES, "the job")
    try:
        spec = _ANY_SPEC.validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][1:]))[:60]
        raise InputError(
            f"the job is not valid, or is from a newer release ({where}: {first['type']})"
        ) from None
    _check_size(len(spec_text(spec.for_sites())), MAX_TEXT_BYTES, "the text of the job")
    return spec


def spec_text(spec: Spec) -> str:
    """A spec as JSON. Defaults are left out, so that an older release can read all that it can do."""
    return spec.model_dump_json(exclude_defaults=True)


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} takes {size // 1024:,} KiB, over the limit of {limit // 1024:,} KiB")


class JobNote(Record):
    """What a site is told of the job that a task belongs to."""

    # The study's name, which is random, and the same for as long as the server keeps its folder.
    study: str = Field(max_length=64)
    id: int = Field(ge=0, lt=2**31)
    analyst: str = Field(max_length=200)
    # The job's spec, with its sites filled in.
    spec: AnySpec
    masked: bool
    # The version of each site's data, from its answer to the offer.
    versions: dict[str, str] = Field(default_factory=dict)
    # The sites that add up counts among themselves, from the same answers. Empty if none has --pool-limits.
    pool: dict[str, PoolMember] = Field(default_factory=dict)

    @property
    def content(self) -> str:
        """A hash that is the same whenever one analyst asks for the same thing again."""
        text = self.model_dump_json(exclude_defaults=True, exclude={"id", "versions", "pool"})
        return hashlib.sha256(text.encode()).hexdigest()
