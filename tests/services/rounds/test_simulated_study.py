"""Several jobs, cancellations and restarts of each party, from one seed each."""

import json
import os
from functools import cache, partial

import numpy as np
import pytest

import fedlsq
from fedlsq.services.rounds.policy import Policy
from fedlsq.shards.jobs.solve import SolveSpec
from fedlsq.shards.matrix_site import MatrixSite, checked_rows
from support.problems import conditioned, cut
from support.simulated_study import StudyWorld

SHARDS = dict(zip("abc", cut(*conditioned(30, 4, 30, noise=1e-3), 3), strict=True))
SITES = {name: partial(MatrixSite, checked_rows(*shard, name)) for name, shard in SHARDS.items()}
CHOICES = [{}, {"method": "cg"}, {"ridge": 0.5}, {"method": "dgd", "delta": 0.5, "max_rounds": 8}]


@cache
def undisturbed(at, sites):
    return fedlsq.solve({name: SHARDS[name] for name in sites or SHARDS}, **CHOICES[at]).x


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(25), range(25, 500)], ids=str)
def test_every_job_ends_right_or_was_cancelled(seeds, tmp_path):
    done = 0
    for seed in [int(os.environ["FEDLSQ_SEED"])] if "FEDLSQ_SEED" in os.environ else seeds:
        is_masked = seed % 3 == 0
        sites = ["" if is_masked else ["", "ab", "bc", "c"][(seed + at) % 4] for at in range(len(CHOICES))]
        specs = [
            SolveSpec(kind="solve", sites=list(own), **each) for each, own in zip(CHOICES, sites, strict=True)
        ]
        (folder := tmp_path / str(seed)).mkdir()
        policy = Policy(children=3, sites=tuple(SHARDS), round_timeout=5)
        world = StudyWorld(seed, specs, policy, SITES, folder, is_masked)
        jobs = {job.id: job for job in world.run()}
        assert len(jobs) == len(specs), seed
        for at, number in world.ids_given.items():
            assert jobs[number].state == ("cancelled" if number in world.cancelled else "done"), (
                seed,
                jobs[number],
            )
            if number not in world.cancelled:
                x, done = json.loads(world.store.result(number))["x"], done + 1
                np.testing.assert_allclose(
                    x, undisturbed(at, sites[at]), 1e-7 * is_masked, err_msg=f"seed {seed}"
                )
        for database in (world.store, *world.databases.values()):
            database.close()
    assert done
