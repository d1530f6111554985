"""Masks do not hide a site's pattern, so who shows it, and when a study makes its factor again."""

import json

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from examples.state_estimation import generated_grid, measure
from fedlsq import InputError
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.rounds.instructions import Release
from fedlsq.services.server.checkpoint import _migrate_from_1
from fedlsq.shards.matrix_site import MatrixSite, checked_rows, write_shard
from fedlsq.solvers.exchange import Survey
from fedlsq.solvers.options import Options
from support.problems import cut, distance
from support.studies import Study

_RANDOM = np.random.default_rng(0)
_ZONES = measure(*generated_grid(_RANDOM, 1100), _RANDOM).values()
A, B = scipy.sparse.vstack([h for h, _ in _ZONES], "csr"), np.concatenate([z for _, z in _ZONES])
SHOWN, SILENT, INSISTING = MaskPolicy(True, shows_pattern=True), MaskPolicy(), MaskPolicy(True)


def answers(name, shard, policy):
    return SiteAnswers(name, lambda: MatrixSite(checked_rows(*shard, name)), lambda text: None, masks=policy)


def first_choice(policies, method, saved=None):
    """The first thing that the job asks after the shapes, and the keys for masks."""
    sites = [answers(*each) for each in zip("abc", cut(A, B, 3), policies, strict=True)]
    runner = JobRunner(SecureSum(SolveJob(Options(method=method))), lambda event: None, saved)
    while isinstance(query := runner.query, Survey):
        if "pattern" in query.question:
            return "pattern"
        runner.absorb(
            Release(
                {name: report for site in sites for name, report in site.share(query).items()}, tuple("abc")
            )
        )
    return query.operation


def test_auto_asks_for_patterns_only_where_every_operator_has_allowed_it():
    assert first_choice([SHOWN] * 3, "auto") == "pattern"
    assert first_choice([SHOWN, SHOWN, SILENT], "auto") == "gram"
    assert first_choice([SHOWN, SHOWN, INSISTING], "auto") == "gram"
    assert first_choice([SHOWN, SHOWN, SILENT], "ipg-sparse") == "pattern"
    with pytest.raises(InputError, match="needs --show-pattern at c"):
        first_choice([SHOWN, SILENT, INSISTING], "ipg-sparse")


def test_a_site_that_insists_on_masks_tells_nothing_of_it_whatever_the_server_asks():
    site = answers("a", (A, B), INSISTING)
    assert site.share(Survey({"places": True}))["a"].keys() == {"rows", "columns", "complex", "pattern"}
    with pytest.raises(InputError, match="only with --show-pattern"):
        site.share(Survey({"pattern": [0, 10]}))


def test_a_checkpoint_of_the_first_release_keeps_its_method():
    _migrate_from_1(stages := {})
    saved = {
        "stages": stages,
        "agents": list("abc"),
        "seconds": 0,
        "exchanges": 0,
        "bytes_sent": 0,
        "bytes_received": 0,
    }
    assert first_choice([SHOWN] * 3, "auto", saved) == "gram"


async def test_new_readings_reuse_the_factor_and_a_changed_matrix_does_not(launch, tmp_path):
    study = Study(launch, tmp_path)
    study.files = {name: tmp_path / f"{name}.npz" for name in "abc"}

    def write(a, b):
        for path, shard in zip(study.files.values(), cut(a, b, 3), strict=True):
            write_shard(path, checked_rows(*shard, ""))

    write(A, B)
    await study.server("--secure-sum")
    for name in "abc":
        await study.agent(name, "--secure-sum", "--show-pattern")
    changed = A.copy()
    changed.data[5] *= 1 + 1e-6
    async with study.connect() as analyst:
        for job, (a, b, is_reused) in enumerate([(A, B, False), (A, B[::-1], True), (changed, B, False)], 1):
            write(a, b)
            result = await analyst.solve()
            assert distance(result.x, scipy.sparse.linalg.spsolve((a.T @ a).tocsc(), a.T @ b)) < 1e-8
            lines = map(json.loads, (tmp_path / "a/audit.jsonl").read_text().splitlines())
            asked = {line["asked"].get("operation") for line in lines if line["job"] == job}
            assert (result.method, "gram_values" not in asked) == ("ipg-sparse", is_reused)
