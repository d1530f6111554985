"""A site that holds a matrix: checking, reading and splitting its rows."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from fedlsq.shards.matrices import mapped
from fedlsq.shards.matrices.files import holds_rhs
from fedlsq.shards.matrix_site import MatrixSite, checked_rows, read_rows, split_rows, write_shard
from fedlsq.solvers.errors import InputError

A = np.array([[1, 0], [0, 1], [1, 1]])
B = np.array([1.0, 2, 3])
SPARSE = [
    getattr(scipy.sparse, f"{layout}_{kind}")
    for layout in ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"]
    for kind in ["array", "matrix"]
]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(
    "convert",
    [
        *SPARSE,
        np.ndarray.tolist,
        np.ma.array,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype({0: bool, 1: "Int64"}),
        lambda a: [[Fraction(int(value)) for value in row] for row in a],
        *(lambda a, dtype=dtype: a.astype(dtype) for dtype in [bool, np.float32, np.longdouble, complex]),
    ],
)
def test_any_form_of_a(convert):
    [(a, b)] = checked_rows(convert(A), B, "site").blocks()
    assert type(a) in (np.ndarray, scipy.sparse.csr_array)
    assert np.array_equal(dense(a), A)
    assert np.array_equal(b, B)


@pytest.mark.parametrize(
    "b", [B.tolist(), B[:, None], pd.Series(B), scipy.sparse.csr_array(B[:, None]), scipy.sparse.coo_array(B)]
)
def test_any_form_of_b(b):
    assert checked_rows(A, b, "site").b.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        (A, B[:2], "A has 3 rows, but b has 2"),
        (A, A.T, "b is 2 x 3"),
        (A, [1, np.inf, 3], "b has an infinite value at row 2"),
        (A, [1, None, 3], "b has NaN or a missing value at row 2"),
        (np.ma.masked_equal(A, 0), B, "missing value at row 1, column 2"),
        (list(np.ma.masked_equal(A, 0)), B, "missing value at row 1, column 2"),
        (pd.DataFrame({"u": B, "v": pd.array([1, 2, None])}), B, "row 3, column 2"),
        (A + np.array([0, complex(0, np.inf)]), B, "infinite value at row 1, column 2"),
        (scipy.sparse.csc_array([[0, 0], [0, 0], [np.nan, 1]]), B, "row 3, column 1"),
        ([[1, 2], [3]], B, "rows differ in length"),
        ([["1", "2"]], [1], "text"),
        (pd.DataFrame({"u": [1], "v": ["2"]}), [1], "str"),
        ([[10**400]], [1], "cannot represent"),
        (None, B, "not NoneType"),
        ("a.mtx", B, "not str"),
        (np.ones((3, 2, 2)), B, "3 dimensions"),
        (np.ones((3, 0)), B, "no columns"),
        ([], [], "no columns"),
        (pd.DataFrame(A), pd.Series(B)[::-1], "different orders"),
    ],
)
def test_bad_arrays(a, b, cause):
    with pytest.raises(InputError, match=f"^north: .*{cause}"):
        checked_rows(a, b, "north")


def test_a_dense_array_is_not_copied_and_large_values_are_fine():
    a = np.full((3, 2), 3e38, np.float32)
    assert np.shares_memory(checked_rows(a, B, "site").a, a)


def test_a_nan_in_a_late_block_is_found():
    a = np.ones((20_000, 300), np.float32)
    a[19_000, 7] = np.nan
    with pytest.raises(InputError, match="row 19001, column 8"):
        checked_rows(a, a[:, 0], "site")


def test_repeated_sparse_entries_add_up_without_overflow_or_touching_the_original():
    values = np.array([100, 100], np.int8)
    for a in (
        scipy.sparse.coo_array((values, ([0, 0], [0, 0]))),
        scipy.sparse.csr_array((values, [0, 0], [0, 2])),
    ):
        assert checked_rows(a, [1], "site").a.toarray().tolist() == [[200]]
        assert a.data.tolist() == [100, 100]
        assert a.dtype == np.int8


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("parts", [1, 3, 9])
def test_split_and_shards(tmp_path, convert, parts):
    a, b = np.arange(14).reshape(7, 2) * 1j, np.arange(7.0)
    pieces = split_rows(checked_rows(convert(a), b, "all"), parts)
    for piece, wanted in zip(pieces, np.array_split(np.arange(7), parts), strict=True):
        write_shard(tmp_path / "shard.npz", piece)
        rows = read_rows(tmp_path / "shard.npz", None)
        assert holds_rhs(tmp_path / "shard.npz")
        assert type(rows.a) is type(convert(a))
        assert np.array_equal(dense(rows.a), a[wanted])
        assert np.array_equal(rows.b, b[wanted])
        assert MatrixSite(rows).digest() == MatrixSite(piece).digest()
        assert MatrixSite(rows).describe({}) == {"rows": len(wanted), "columns": 2, "complex": True}


def test_a_matrix_needs_its_right_hand_side(tmp_path):
    np.save(tmp_path / "a.npy", A)
    np.save(tmp_path / "b.npy", B[:2])
    with pytest.raises(InputError, match=r"a\.npy .*--rhs"):
        read_rows(tmp_path / "a.npy", None)
    with pytest.raises(InputError, match=r"a\.npy has 3 rows, but .*b\.npy has 2"):
        read_rows(tmp_path / "a.npy", tmp_path / "b.npy")


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_the_digest_follows_the_rows(convert):
    changes = [(A, B), (A, B[::-1]), (A[:, ::-1], B), (2 * A, B), (A[:2], B[:2])]
    assert len({MatrixSite(checked_rows(convert(a), b, "site")).digest() for a, b in changes}) == len(changes)


def test_a_matrix_site_refuses_a_formula():
    site = MatrixSite(checked_rows(A, B, "site"))
    with pytest.raises(InputError, match="a matrix, not a table"):
        site.describe({"formula": "y ~ x"})
    with pytest.raises(InputError, match="a matrix, not a table"):
        site.rows("{}")


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_changes_to_a_callers_memory_map_survive(tmp_path, monkeypatch, mode):
    monkeypatch.setattr(mapped, "MAP_ABOVE_BYTES", 0)
    np.save(tmp_path / "a.npy", np.zeros((3, 2)))
    a = np.load(tmp_path / "a.npy", mmap_mode=mode)
    a[:] = A
    list(checked_rows(a, B, "site").blocks())
    assert np.array_equal(a, A)


SUM_MAPPED_ROWS = """
import re, resource, sys
from pathlib import Path
import numpy as np
from fedlsq.shards.matrix_site import read_rows, split_rows

def kilobytes(field):
    return int(re.search(field + r":\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

np.ones((2000, 100)) @ np.ones(100)
before = kilobytes("VmHWM")
resource.setrlimit(resource.RLIMIT_DATA, ((kilobytes("VmData") + 100_000) * 1024, -1))
rows = read_rows(Path(sys.argv[1]), Path(sys.argv[2]))
total = sum(part.total(lambda a, b: {"sum": b @ a})["sum"].sum() for part in split_rows(rows, 2))
print(total, kilobytes("VmHWM") - before)
"""


@pytest.mark.slow(lowest=True)
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_mapped_file_larger_than_the_memory_allowed(tmp_path):
    paths = tmp_path / "a.npy", tmp_path / "b.npy"
    a = np.lib.format.open_memmap(paths[0], "w+", np.float64, (400_000, 100))
    a[::1000] = 1
    np.save(paths[1], np.ones(len(a)))
    total, grown = subprocess.check_output([sys.executable, "-c", SUM_MAPPED_ROWS, *paths]).split()
    paths[0].unlink()
    assert float(total) == 400 * 100
    assert int(grown) * 1024 < a.nbytes / 8
