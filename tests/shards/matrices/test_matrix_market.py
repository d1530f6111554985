"""Reading every form of the Matrix Market format."""

import bz2
import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fedlsq.shards.matrices import matrix_market
from fedlsq.shards.matrices.files import read_matrix, read_vector
from fedlsq.solvers.errors import InputError

NIST_EXAMPLE = [
    [1, 0, 0, 6, 0],
    [0, 10.5, 0, 0, 0],
    [0, 0, 0.015, 0, 0],
    [0, 250.5, 0, -280, 33.32],
    [0, 0, 0, 0, 12],
]
# The files that scipy refuses or misreads.
BEYOND_SCIPY = {
    "nist_ex1_fortran_d_exponent.mtx": NIST_EXAMPLE,
    "py_windows_newlines.mtx": np.eye(3),
    "vector_array.mtx": [[101], [202], [0], [404]],
    "vector_coordinate.mtx": [[101], [202], [0], [404]],
    "vector_coordinate_dupes.mtx": [[101], [202], [0], [404]],
    "vector_coordinate_complex.mtx": [[101], [202 + 1j], [0], [404]],
    "vector_coordinate_complex_dupes.mtx": [[101], [202 + 1j], [0], [404]],
}


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def saved(tmp_path, kind, body):
    path = tmp_path / "a.mtx"
    path.write_text(f"%%MatrixMarket {kind}\n{body}", encoding="utf-8")
    return path


def test_every_public_file(data):
    paths = [*data.glob("matrix-market-format/*.mtx*"), *data.glob("matrices/*.mtx")]
    assert len(paths) > 50
    for path in paths:
        general = path.with_name(f"{path.stem}_general.mtx")
        expected = BEYOND_SCIPY.get(path.name)
        if expected is None:
            expected = dense(scipy.io.mmread(general if general.exists() else path, spmatrix=False))
        assert np.array_equal(dense(read_matrix(path)), expected), path.name


@pytest.mark.parametrize(
    ("spelling", "value"),
    [
        ("1.5D+02", 150),
        ("1.5d-1", 0.15),
        ("+2.5E+1", 25),
        (".5", 0.5),
        ("-3.", -3),
        ("1e-999", 0),
        ("007", 7),
    ],
)
def test_spellings_of_a_number(tmp_path, spelling, value):
    assert (
        read_matrix(saved(tmp_path, "matrix coordinate real general", f"1 1 1\n1 1 {spelling}"))[0, 0]
        == value
    )
    assert read_vector(saved(tmp_path, "matrix array real general", f"1 1\n{spelling}\n")) == [value]


@pytest.mark.parametrize(
    "entry",
    [
        *(
            f"2 2 {number}"
            for number in ["1,5", "1.2.3", "1e", "1e+", "1.5-300", "0x1p3", "1_0", "1/2", "−1", "-"]
        ),
        *[
            "2 2",
            "2 2 1 5",
            "2 2.5 1",
            "2 2.5",
            "2,2,1",
            "-1 1 1",
            "2 2 1\0",
            "0 1 1",
            "3 1 1",
            "1 99999999999 1",
        ],
    ],
)
def test_a_bad_entry_names_its_line(tmp_path, entry):
    path = saved(tmp_path, "matrix coordinate real general", f"% note\n2 2 2\n1 1 1\n\n{entry}\n")
    with pytest.raises(InputError, match=r"a\.mtx, line 6: "):
        read_matrix(path)


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("matrix coordinate integer general", "1 1 1\n1 1 2.7", "line 3.*fraction"),
        ("matrix array integer general", "2 1\n1\n-2.7", "line 4.*fraction"),
        ("matrix coordinate pattern general", "1 1 1\n1 1 2", "line 3"),
        ("matrix coordinate complex general", "1 1 1\n1 1 2", "line 3"),
        ("matrix array real general", "2 2\n1 2\n3 4", "line 3"),
        ("matrix coordinate real general", "2 2 3\n1 1 1", "truncated.*promises 3 entries and holds 1"),
        ("matrix coordinate real general", "2 2 1\n1 1 1\n2 2 1", "promises 1 entries and holds 2"),
        ("matrix coordinate real general", "2 2 1000000000000\n1 1 1", "promises 1,000,000,000,000"),
        ("matrix coordinate real general", "1000000000000 2 1\n1 1 1", "claims to be 1,000,000,000,000 x 2"),
        ("matrix coordinate real general", "2 1000000000000 1\n1 1 1", "claims to be"),
        ("matrix array real general", "1000000 1000000\n1", "promises 1,000,000,000,000"),
        ("matrix array real general", "1000000000000 0\n", "claims to be"),
        ("matrix coordinate real general", "2 2 1\n2 1 NaN", "NaN .* row 2, column 1"),
        ("matrix array real general", "1 2\n1\n-Inf", "infinite value at row 1, column 2"),
        ("matrix array real general", "1 1\n1e999", "infinite"),
        ("matrix coordinate real symmetric", "2 2 2\n1 2 1\n2 1 1", r"stores both \(2, 1\) and \(1, 2\)"),
        ("matrix coordinate real symmetric", "3 2 1\n1 1 1", "not square"),
        ("matrix coordinate real general", "2 2\n1 1 1", "line 2: expected"),
        ("matrix coordinate real general", "% only a comment", "truncated"),
        ("matrix coordinate quaternion general", "1 1 0", "banner"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, kind, body, cause):
    with pytest.raises(InputError, match=rf"a\.mtx.*{cause}"):
        read_matrix(saved(tmp_path, kind, body))


def test_without_a_banner_it_is_not_taken_for_three_columns(tmp_path):
    (tmp_path / "a.mtx").write_text("2 2 1\n1 1 5\n")
    with pytest.raises(InputError, match="banner"):
        read_matrix(tmp_path / "a.mtx")


def test_a_matrix_without_entries(tmp_path):
    assert dense(read_matrix(saved(tmp_path, "matrix coordinate real general", "1 2 0\n"))).tolist() == [
        [0, 0]
    ]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lambda b: b.decode().encode("utf-16")])
def test_many_chunks_and_their_truncation(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(matrix_market, "CHUNK_CHARACTERS", 500)
    matrix = scipy.sparse.random_array((40, 30), density=0.3, rng=np.random.default_rng(0))
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, matrix)
    content = path.read_bytes()
    path.write_bytes(pack(content))
    assert np.array_equal(dense(read_matrix(path)), matrix.toarray())
    path.write_bytes(pack(content)[:-100])
    with pytest.raises(InputError, match=r"truncated|not an entry"):
        read_matrix(path)
    path.write_bytes(pack(content + b"1 1 x\n"))
    with pytest.raises(InputError, match=f"line {len(content.splitlines()) + 1}:"):
        read_matrix(path)
