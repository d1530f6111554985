"""A Dask cluster that the tests of one module share."""

import pytest

from support.clusters import local_cluster


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2)
    return cluster
