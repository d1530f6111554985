"""Reading matrices and vectors from each kind of file."""

import gzip
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from fedlsq.shards.matrices.files import holds_rhs, read_matrix, read_vector
from fedlsq.shards.matrix_site import read_rows
from fedlsq.solvers.errors import InputError

A = np.array([[1.5, 0, -2], [0, 4000.25, 6], [7, 0.125, 0], [0, 0, 1e-3]])
B = np.array([1.0, 2, 3, 4])


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def refused(path, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_matrix(path)
    assert path.name in str(caught.value)
    assert str(caught.value).isprintable()


def npy_claiming(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue() + bytes(16)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float16, np.float32, ">f8", np.complex64])
def test_npy_keeps_its_type(tmp_path, dtype):
    stored = np.asfortranarray(np.arange(6).reshape(3, 2).astype(dtype))
    np.save(tmp_path / "a.npy", stored)
    (tmp_path / "a.npy.gz").write_bytes(gzip.compress((tmp_path / "a.npy").read_bytes()))
    for name in ["a.npy", "a.npy.gz"]:
        matrix = read_matrix(tmp_path / name)
        assert matrix.dtype == stored.dtype
        assert np.array_equal(matrix, stored)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(A).asformat(layout))
    matrix = read_matrix(tmp_path / "a.npz")
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert np.array_equal(matrix.toarray(), A)
    assert not holds_rhs(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path: np.savez_compressed(path, A=A, b=B, notes=np.array([{}]))),
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": A, "b": B, "title": "text"})),
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": A, "b": B}, format="4")),
        ("a.mat", lambda path: scipy.io.savemat(path, {"Problem": {"A": scipy.sparse.csc_array(A), "b": B}})),
    ],
)
def test_a_file_with_both_sides(tmp_path, name, save):
    save(tmp_path / name)
    rows = read_rows(tmp_path / name, None)
    assert holds_rhs(tmp_path / name)
    assert np.array_equal(dense(rows.a), A)
    assert np.array_equal(rows.b, B)


def test_suitesparse_mat_equals_its_matrix_market_twin(data):
    path = data / "matrices/bcsstm07.mat"
    assert np.array_equal(
        dense(read_matrix(path)), scipy.io.mmread(path.with_suffix(".mtx"), spmatrix=False).toarray()
    )
    assert not holds_rhs(path)


def test_several_arrays_need_names(tmp_path):
    np.savez(tmp_path / "one.npz", A)
    assert np.array_equal(read_matrix(tmp_path / "one.npz"), A)
    np.savez(tmp_path / "two.npz", A, B)
    refused(tmp_path / "two.npz", "'arr_0', 'arr_1'.*name the matrix A")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", A=scipy.sparse.csr_array(A), b=B)
    refused(tmp_path / "a.npy", "pickled")
    refused(tmp_path / "a.npz", "pickled")


@pytest.mark.parametrize(("shape", "cause"), [((10**12, 2), "truncated"), ((1,), "data after its array")])
def test_a_header_that_does_not_match_the_size(tmp_path, shape, cause):
    (tmp_path / "a.npy").write_bytes(npy_claiming(shape))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", npy_claiming(shape))
    refused(tmp_path / "a.npy", cause)
    refused(tmp_path / "a.npz", cause)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 7]}, "corrupt"),
        ({"indices": [0, -1]}, "corrupt"),
        ({"indices": [0, 0.5]}, "corrupt"),
        ({"indptr": [0, 5, 2]}, "corrupt"),
        ({"indptr": [0, 1, 1]}, "corrupt"),
        ({"shape": [10**12, 2]}, "corrupt"),
        ({"shape": [2, 10**12]}, "claims to be"),
        ({"format": "csc", "shape": [10**12, 2]}, "claims to be"),
        ({"format": "coo", "row": [0, 2], "col": [0, 0]}, "corrupt"),
        ({"data": [1, np.inf]}, "infinite value at row 2, column 2"),
        ({"format_version": 2}, "version '2'.*upgrade"),
    ],
)
def test_a_bad_sparse_npz(tmp_path, change, cause):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", **parts | change)
    refused(tmp_path / "a.npz", cause)


def test_a_mat_with_corrupt_indices(tmp_path):
    matrix = scipy.sparse.csc_array(A)
    matrix.indices[-1] = 99
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix})
    refused(tmp_path / "a.mat", "corrupt")


@pytest.mark.parametrize(
    ("name", "save"),
    [("a.npy", np.save), ("a.npz", np.savez), ("a.mat", lambda p, a: scipy.io.savemat(p, {"A": a}))],
)
def test_every_truncation_is_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path, A)
    content = path.read_bytes()
    for size in range(0, len(content), 7):
        path.write_bytes(content[:size])
        refused(path, "empty|truncated|no numbers")


@pytest.mark.parametrize("variables", [{"A": A, "b": B}, {"Problem": {"A": scipy.sparse.csc_array(A)}}])
def test_a_damaged_mat_never_crashes_the_process(tmp_path, variables):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, variables)
    content, refusals = path.read_bytes(), 0
    for at in range(128, len(content)):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x48]) + content[at + 1 :])
        try:
            read_matrix(path)
        except InputError:
            refusals += 1
    assert refusals > 50


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    refused(tmp_path / "pipe", "pipe")
    refused(tmp_path / "absent.mtx", "no such file")
    refused(tmp_path, "folder")


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savetxt(path, A),
        lambda path: np.savetxt(path, A, fmt="%12.4f", header="made by a script\nu v w", footer="end"),
        lambda path: np.savetxt(path, A, delimiter=", ", newline="\r\n"),
        lambda path: pd.DataFrame(A).to_csv(path),
        lambda path: pd.DataFrame(A).to_csv(path, sep=";", decimal=",", header=False, index=False),
        lambda path: pd.DataFrame(A).to_csv(path, sep=" ", decimal=",", header=False, index=False),
        lambda path: pd.DataFrame(A, columns=list("uvw")).to_csv(path, sep="\t", encoding="utf-16"),
        lambda path: path.write_text("sep=;\n" + "".join(f"{u};{v};{w};\n" for u, v, w in A)),
    ],
)
def test_text_as_people_save_it(tmp_path, save):
    save(tmp_path / "a.txt")
    assert np.array_equal(read_matrix(tmp_path / "a.txt"), A)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n-3\n",
        "1.5,2,-3",
        "1.5 2 -3\n",
        "b\n1,5\n2\n-3\n",
        "b\n1,5\n2,0\n-3,0\n",
        "1,5\n2\n-3",
        "1,5;2;-3",
        "b\n1.5D+00\n2\n-3",
    ],
)
def test_a_vector_in_text(tmp_path, text):
    (tmp_path / "b.txt").write_text(text)
    assert read_vector(tmp_path / "b.txt").tolist() == [1.5, 2, -3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n5,6\n", "line 2 has 1 cell"),
        ("1\n3,4,5\n5,6,7\n", "line 1 has 1 cell"),
        ("1 2\n3 x\n5 6\n", "line 2, column '2': 'x'"),
        ("1 x\n3 4\n5 6\n", "line 1, column '2': 'x'"),
        ("1.5x\n3\n5\n", "line 1, column '1': '1.5x'"),
        ("a,1\nb,2\n", "'a' is not a number"),
        ("u,v\n1,2\n3,nan\n", r"row 2, column 2 \(line 3\)"),
        ("1,2\n,5\n3,4\n", "line 2"),
        ("1;1,234\n2;5,678\n", "decimal mark or a thousands separator"),
        ("1,05\n2,5\n", "decimal marks or delimiters"),
        ("Doses\n1,2\n3,4\n", "one number or several"),
        ("Doses\n1 200\n3 400\n", "one number or several"),
        ("0,1\n0.5,2.5\n", "column numbers or data"),
        ("hello\n", "no numbers"),
        ("u,v\n\n", "no numbers"),
        ("# nothing\n# here\n", "no numbers"),
    ],
)
def test_bad_text(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    refused(tmp_path / "a.csv", cause)


def test_a_matrix_is_not_a_vector(tmp_path):
    np.save(tmp_path / "b.npy", A)
    with pytest.raises(InputError, match=r"b\.npy is 4 x 3"):
        read_vector(tmp_path / "b.npy")


def test_only_text_needs_pandas(tmp_path):
    np.save(tmp_path / "a.npy", A)
    np.savez(tmp_path / "a.npz", A)
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    scipy.io.savemat(tmp_path / "a.mat", {"A": A})
    code = (
        "import sys, pathlib, fedlsq.shards.matrix_site;"
        "from fedlsq.shards.matrices.files import read_matrix;"
        "print(len([read_matrix(p) for p in pathlib.Path(sys.argv[1]).iterdir()]), 'pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True) == "4 False\n"


@pytest.mark.parametrize("kind", ["RUA", "psa"])
def test_a_boeing_file_is_named_as_such(tmp_path, kind):
    scipy.io.hb_write(path := tmp_path / "a.rb", scipy.sparse.csc_array(np.eye(3)))
    path.write_text(path.read_text().replace("RUA", kind))
    with pytest.raises(InputError, match="Harwell-Boeing or Rutherford-Boeing"):
        read_matrix(path)
