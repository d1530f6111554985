"""The job `solve`, which is least squares on the sites' matrices: its spec, and what it may ask of a site."""

import base64
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from fedlsq.shards.jobs.site_half import Consent, SiteHalf
from fedlsq.shards.jobs.spec import Closed, MethodSpec
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.probes.sparse_factor import PATTERN, PLACES
from fedlsq.solvers.sums.declaration import Operation, Shows, operations_that_show

# The method whose sums show each site's own solution.
_SHOWS_OWN_SOLUTION = "apc"
# The methods that may ask which of a site's columns share a row.
ASK_FOR_PATTERN = ("auto", "ipg-sparse")


class PackedArray(Closed):
    """A vector or a matrix as JSON."""

    shape: list[Annotated[int, Field(ge=0)]] = Field(max_length=2)
    dtype: Literal["<f8", "<c16"]
    base64: str

    @classmethod
    def of(cls, array: Array) -> Self:
        dtype: Any = "<c16" if array.dtype.kind == "c" else "<f8"
        text = base64.b64encode(array.astype(dtype).tobytes()).decode()
        return cls(shape=list(array.shape), dtype=dtype, base64=text)

    def unpacked(self) -> Array:
        try:
            return np.frombuffer(base64.b64decode(self.base64), self.dtype).reshape(self.shape)
        except ValueError:
            raise InputError("an array of the job does not match its shape") from None


class SolveSpec(MethodSpec):
    """What an analyst can choose about a solve."""

    kind: Literal["solve"]
    arrays: dict[Literal["truth", "x0", "k0"], PackedArray] = Field(default_factory=dict)

    def with_arrays(self, **arrays: Array | None) -> Self:
        """This spec with any of `truth`, `x0` and `k0`, to be sent to a study."""
        packed = {name: PackedArray.of(array) for name, array in arrays.items() if array is not None}
        return self.model_copy(update={"arrays": packed})

    def for_sites(self) -> Self:
        return super().for_sites().model_copy(update={"arrays": {}})

    def as_asked(self) -> dict[str, Any]:
        """What was asked, with its shape in place of each array."""
        shapes = {str(name): array.shape for name, array in self.arrays.items()}
        return MethodSpec.as_asked(self.for_sites()) | shapes


class SolveAtSite(SiteHalf[SolveSpec]):
    """A solve as a site sees it. `MatrixSite` gives the answers."""

    spec_type = SolveSpec
    needs_table = False

    def consent(self, columns: str) -> Consent:
        reports = "the numbers of rows and columns"
        if self.spec.method in ASK_FOR_PATTERN:
            reports += ", and if they are sparse which columns share a row"
        return Consent(reports, "the sums of the products of the columns, in pairs" + method_words(self.spec))

    def operations(self) -> list[Operation]:
        return method_operations(self.spec)

    def allows_question(self, question: Report) -> bool:
        if PATTERN in question or PLACES in question:
            return self.spec.method in ASK_FOR_PATTERN
        return "ask" not in question

    def allows_design(self, design: str | None) -> bool:
        return design is None


def method_operations(spec: MethodSpec) -> list[Operation]:
    """The operations that the chosen method of least squares may use."""
    operations = operations_that_show(Shows.GRAM)
    if spec.method == _SHOWS_OWN_SOLUTION:
        operations += operations_that_show(Shows.OWN_SOLUTION)
    return operations


def method_words(spec: MethodSpec) -> str:
    """What the chosen method shows beyond the sums of products, to end the words of consent."""
    if spec.method == _SHOWS_OWN_SOLUTION:
        return ", and this site's own solution"
    return ""
