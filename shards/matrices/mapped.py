"""Goes through a memory-mapped array without letting it pile up in the process's resident memory."""

import mmap
from collections.abc import Iterator

import numpy as np

from fedlsq.solvers.sums.rows import ArrayRows, Block, Matrix

# Below this size, keeping an array resident costs less than faulting it in every round.
MAP_ABOVE_BYTES = 2**26


def large_mapping(array: Matrix) -> mmap.mmap | None:
    """The large file mapping under `array`, if its pages can be dropped without losing anything."""
    shared = False
    while isinstance(array, np.ndarray):
        # A copy-on-write map holds the caller's changes in its pages alone.
        shared = isinstance(array, np.memmap) and array.mode != "c"
        array = array.base
    return array if shared and isinstance(array, mmap.mmap) and len(array) > MAP_ABOVE_BYTES else None


def release(array: Matrix) -> None:
    """Unmap the pages read so far. They stay in the system's cache for as long as it has room."""
    mapping = large_mapping(array)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


class MappedRows(ArrayRows):
    """Rows in a memory-mapped file, which may be larger than memory."""

    def blocks(self) -> Iterator[Block]:
        for block in super().blocks():
            yield block
            release(self.a)
            release(self.b)


def array_rows(a: Matrix, b: Matrix) -> ArrayRows:
    """Wrap A and b as rows, which release their pages as they go if either is a large mapped file."""
    mapped = large_mapping(a) is not None or large_mapping(b) is not None
    return MappedRows(a, b) if mapped else ArrayRows(a, b)
