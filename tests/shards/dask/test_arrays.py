"""`fedlsq.solve` on Dask arrays, with Dask's own threads in place of a cluster."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fedlsq
from fedlsq.shards.dask.arrays import dask_site
from fedlsq.solvers.methods.catalogue import ITERATIVE
from support.problems import conditioned, distance, pooled

A, B = conditioned(300, 6, 1e3, noise=0.1)
X = pooled([(A, B)])


def chunked(values, rows=70):
    return da.from_array(values, chunks=(rows, *values.shape[1:]))


FORMS = {
    "row chunks": lambda: (chunked(A), chunked(B)),
    "tiles, and other chunks for b": lambda: (da.from_array(A, chunks=(100, 4)), chunked(B, 41)),
    "more blocks than one task adds": lambda: (chunked(A, 4), chunked(B, 4)),
    "an empty chunk": lambda: (da.from_array(A, chunks=((100, 0, 200), 6)), chunked(B)),
    "numpy b": lambda: (chunked(A), B),
    "numpy A": lambda: (A, chunked(B)),
    "scipy.sparse A": lambda: (scipy.sparse.csr_array(A), chunked(B)),
    "b as a column": lambda: (chunked(A), chunked(B[:, None])),
    "sparse chunks": lambda: (chunked(A).map_blocks(scipy.sparse.csr_matrix), B),
    "unknown sizes": lambda: (chunked(A)[chunked(B) < np.inf], chunked(B)[chunked(B) < np.inf]),
    "data frames": lambda: (dd.from_pandas(pd.DataFrame(A), 3), dd.from_pandas(pd.Series(B), 2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_agrees_with_pooled_lapack(form):
    result = fedlsq.solve([FORMS[form]()])
    assert result.converged
    assert distance(result.x, X) < 1e-10


@pytest.mark.parametrize("kind", [np.float32, np.int16, np.complex128])
def test_other_number_types_beside_an_ordinary_and_an_empty_site(kind):
    a = (1e4 * A * (np.exp(1j * A[::-1]) if kind is np.complex128 else 1)).astype(kind)
    shards = [(chunked(a[:200]), B[:200]), (a[200:], B[200:]), (da.zeros((0, 6)), da.zeros(0))]
    assert distance(fedlsq.solve(shards).x, pooled([(a + np.zeros(1), B)])) < 1e-9


def test_one_flat_column():
    assert fedlsq.solve([(chunked(A[:, 0]), B)]).x == pytest.approx(pooled([(A[:, :1], B)]))


@pytest.mark.parametrize("method", sorted(ITERATIVE.keys() - {"apc"}))
def test_the_iterative_methods_take_the_same_steps_as_on_numpy(method):
    options = {"method": method, "max_rounds": 3}
    assert distance(fedlsq.solve([(chunked(A), B)], **options).x, fedlsq.solve([(A, B)], **options).x) < 1e-9


async def test_the_awaitable_twin():
    assert distance((await fedlsq.solve_async([(chunked(A), B)])).x, X) < 1e-10


def test_the_scheduler_does_not_change_a_bit():
    threaded = fedlsq.solve([(chunked(A, 7), B)]).x
    with dask.config.set(scheduler="synchronous"):
        assert fedlsq.solve([(chunked(A, 7), B)]).x.tobytes() == threaded.tobytes()


def changed(values, *cells):
    values = values.copy()
    for cell in cells:
        values[cell] = np.nan
    return values


def test_the_fingerprint_follows_the_rows():
    other = B.copy()
    other[-1] += 1e-12
    digests = [dask_site(chunked(A), b, "site").digest() for b in (B, B.copy(), other)]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (chunked(changed(A, (150, 2), (290, 0))), B, "north: A has NaN .* at row 151, column 3 "),
        (chunked(A), chunked(changed(B, 299)), "north: b has NaN .* at row 300,"),
        (da.ma.masked_greater(chunked(A), 0), B, "north: A has NaN or a missing value"),
        (chunked(A), B[1:], "north: A has 300 rows, but b has 299"),
        (chunked(A), chunked(A), "north: b is 300 x 6"),
        (chunked(A.astype(str)), B, "not one of numbers"),
        (da.ones((300, 2, 2)), B, "3 dimensions"),
        (da.ones((300, 0)), B, "no columns"),
        (dask.delayed(A), B, "must be a Dask array"),
        (chunked(A).map_blocks(lambda block: block[1:]), B, "another shape"),
    ],
)
def test_bad_input_is_named(a, b, message):
    with pytest.raises(fedlsq.InputError, match=message):
        fedlsq.solve({"north": (a, b)})


def test_apc_is_refused_since_it_would_fetch_the_rows():
    with pytest.raises(fedlsq.InputError, match="stay with Dask"):
        fedlsq.solve([(chunked(A), B)], "apc")


def test_agent_processes_are_refused():
    with pytest.raises(fedlsq.InputError, match='need transport="inline"'):
        fedlsq.solve([(chunked(A), B)], transport="tcp")
