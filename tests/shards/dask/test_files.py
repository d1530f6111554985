"""The files that `fedlsq agent --dask` takes, with Dask's own threads in place of a cluster."""

import numpy as np
import pytest
import scipy.sparse

from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.dask import files as dask_files
from fedlsq.shards.dask.files import file_site
from fedlsq.shards.matrices import numpy as numpy_files
from fedlsq.shards.matrix_site import checked_rows, write_shard
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.options import Options
from support.problems import conditioned, cut, distance, pooled

A, B = conditioned(300, 6, 1e3, noise=0.1)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(numpy_files, "MAP_ABOVE_BYTES", 0)
    monkeypatch.setattr(dask_files, "BLOCK_BYTES", 70 * 6 * 8)


def error_of(site):
    return distance(run_inline(SolveJob(Options()), {"site": lambda: site}).x, pooled([(A, B)]))


def save(folder, a=A, b=B):
    np.save(folder / "a.npy", a)
    np.save(folder / "b.npy", b)
    return folder / "a.npy", folder / "b.npy"


def save_folders(folder, shards):
    for side, name in enumerate("ab"):
        (folder / name).mkdir()
        for index, shard in enumerate(shards):
            np.save(folder / name / f"{index}.npy", shard[side])
    return folder / "a", folder / "b"


@pytest.mark.parametrize("order", "CF")
def test_one_npy_is_cut_into_blocks(tmp_path, order):
    site = file_site(*save(tmp_path, np.array(A, order=order)))
    assert site.rows(None).total(lambda a, b: {"blocks": np.array(1)}) == {"blocks": 5}
    assert error_of(site) < 1e-10


def test_two_folders_of_npy(tmp_path):
    assert error_of(file_site(*save_folders(tmp_path, [*cut(A, B, 3), (A[:0], B[:0])]))) < 1e-10


def test_a_folder_of_dense_and_sparse_shards(tmp_path):
    for index, (a, b) in enumerate(cut(A, B, 12)):
        rows = checked_rows(scipy.sparse.csr_array(a) if index % 2 else a, b, "")
        write_shard(tmp_path / f"shard-{index}.npz", rows)
    (tmp_path / "notes.txt").write_text("not data")
    assert error_of(file_site(tmp_path, None)) < 1e-10


def test_a_file_that_changes_is_not_read_again(tmp_path):
    site = file_site(*save(tmp_path))
    save(tmp_path, A.astype(np.float32))
    with pytest.raises(InputError, match="has changed since the start"):
        error_of(site)


def test_bad_files_are_named(tmp_path):
    spoiled = A.copy()
    spoiled[222, 4] = np.inf
    a, b = save(tmp_path, spoiled)
    np.save(short := tmp_path / "short.npy", B[1:])
    folders = save_folders(tmp_path, [(A, B), (A[:, 1:], B)])
    (empty := tmp_path / "empty").mkdir()
    for data, rhs, message in [
        (a, b, "a.npy has an infinite value at row 223, column 5"),
        (a, None, "no right-hand side"),
        (a, short, "300 rows, but .*short.npy has the shape"),
        (tmp_path / "absent.npy", b, "absent.npy"),
        (*folders, "1.npy has 5 columns, but .*0.npy has 6"),
        (folders[0], b, "--rhs must be another folder"),
        (folders[0], empty, "0.npy is in only one of"),
        (empty, None, "no .npy or .npz file"),
    ]:
        with pytest.raises(InputError, match=message):
            file_site(data, rhs)
