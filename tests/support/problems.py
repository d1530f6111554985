"""Generated problems, and their answers from pooled LAPACK."""

from fractions import Fraction

import numpy as np
import scipy.sparse

from fedlsq.shards.matrix_site import write_shard
from fedlsq.solvers.sums.rows import ArrayRows


def conditioned(rows, columns, condition, seed=0, noise=0.0):
    """Generate A with the given condition number, and b = A·1 plus noise."""
    random = np.random.default_rng(seed)
    left = np.linalg.qr(random.standard_normal((rows, columns)))[0]
    right = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    a = left * np.geomspace(1, 1 / condition, columns) @ right
    return a, a @ np.ones(columns) + noise * random.standard_normal(rows)


def cut(a, b, parts):
    """Split A and b into consecutive parts, one for each site."""
    return [(a[rows], b[rows]) for rows in np.array_split(np.arange(len(b)), parts)]


def write_shards(folder, shards):
    paths = [folder / f"site-{index}.npz" for index in range(len(shards))]
    for path, (a, b) in zip(paths, shards, strict=True):
        write_shard(path, ArrayRows(a, b)) if scipy.sparse.issparse(a) else np.savez(path, A=a, b=b)
    return paths


def pooled(shards):
    """Solve the least-squares problem of all the parts together, with LAPACK."""
    a, b = np.vstack([a for a, _ in shards]), np.concatenate([b for _, b in shards])
    return np.linalg.lstsq(a, b, rcond=None)[0]


def exact(a, b):
    """Solve the least-squares problem of the stored numbers exactly, in fractions."""
    if np.iscomplexobj(a):
        parts = exact(np.block([[a.real, -a.imag], [a.imag, a.real]]), np.concatenate([b.real, b.imag]))
        return parts[: a.shape[1]] + 1j * parts[a.shape[1] :]
    rows = np.vectorize(Fraction)(np.column_stack([a, b]))
    normal = (rows.T @ rows)[:-1]
    for pivot in range(len(normal)):
        row = normal[pivot] / normal[pivot, pivot]
        normal -= np.outer(normal[:, pivot], row)
        normal[pivot] = row
    return normal[:, -1].astype(float)


def distance(x, reference):
    """Return the relative error of x."""
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)
