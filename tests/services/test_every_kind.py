"""Every kind of job and of model works after a resume, under masks, and in a study through a relay."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fedlsq
from fedlsq.messages.masked import PLAN
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.solvers.exchange import Request
from fedlsq.solvers.sums.declaration import OPERATIONS
from support import problems
from support.catalogued import (
    EXAMPLES,
    KINDS,
    MATRICES,
    MODELS,
    TABLES,
    answer_of,
    assert_close_to_plain_run,
    every_example,
    needs_table,
    open_sites,
    plain_run,
)
from support.jobs import SteppedRun
from support.processes import free_address
from support.studies import Sites, Study, write_wards


@pytest.mark.slow
@every_example
def test_a_resume_after_any_round_gives_the_same_bits(example, tmp_path):
    job, sites = make_job(EXAMPLES[example], Setting()), open_sites(example)
    expected = json.dumps(answer_of(plain_run(example).runner.result))
    first = SteppedRun(job, sites)
    while first.runner.result is None:
        write_checkpoint(tmp_path / "run", Checkpoint(job.identity(), {}, first.runner.save(), []))
        resumed = SteppedRun(job, sites, read_checkpoint(tmp_path / "run", job.identity()).run)
        assert json.dumps(answer_of(resumed.finish())) == expected
        first.step()
    if example in MODELS and first.runner.result.family != "gaussian":
        assert len(resumed.exchanges) < len(first.exchanges), "the last resume did all the work again"


@every_example
def test_masks_hide_every_sum_and_change_no_answer(example):
    job = SecureSum(make_job(EXAMPLES[example], Setting(is_masked=True)))
    runs = [SteppedRun(job, open_sites(example, shows_pattern=True)) for _ in range(2)]
    for run in runs:
        assert_close_to_plain_run(example, run.finish())
    # Both runs sum the same numbers, so any digit that a site sends twice has no mask on it.
    first, second = (digits_sent(run) for run in runs)
    assert first.size > 0
    assert (first != second).all()


def digits_sent(run):
    """Every digit of every sum that a site sent in a masked run."""
    return np.concatenate(
        [
            share[name].ravel()
            for query, shares in run.exchanges
            if isinstance(query, Request)
            for name in json.loads(query.options[PLAN])["slots"]
            for share in shares
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("has_tables", "flags", "examples"),
    [
        pytest.param(True, ["--secure-sum"], KINDS, id="tables-masked-kinds"),
        pytest.param(True, ["--secure-sum"], EXAMPLES, id="tables-masked", marks=pytest.mark.slow),
        pytest.param(True, [], EXAMPLES, id="tables-plain", marks=pytest.mark.slow),
        pytest.param(False, ["--secure-sum"], EXAMPLES, id="matrices-masked", marks=pytest.mark.slow),
        pytest.param(False, [], EXAMPLES, id="matrices-plain", marks=pytest.mark.slow),
    ],
)
async def test_each_runs_in_a_study_through_a_relay(launch, tmp_path, has_tables, flags, examples):
    study, below = Study(launch, tmp_path), free_address()
    if has_tables:
        study.files = write_wards(tmp_path, TABLES)
    else:
        study.files = dict(zip(MATRICES, problems.write_shards(tmp_path, MATRICES.values()), strict=True))
    await study.server(*flags)
    await launch("relay", "--name", "east", "--connect", study.address, "--bind", below, "--agents", 2)
    await study.agent("a", "--show-pattern")
    await study.agent("b", "--show-pattern", address=below)
    await study.agent("c", "--show-pattern", address=below)
    for example, spec in examples.items():
        if needs_table(example) == has_tables:
            assert_close_to_plain_run(example, await study.run(spec))


@pytest.mark.parametrize("example", [name for name in KINDS if needs_table(name)])
def test_a_site_in_a_study_computes_no_operation_that_the_job_lacks(example, tmp_path):
    sites, asked = Sites(tmp_path, {"a": TABLES["a"]}), []
    sites.run(EXAMPLES[example], tamper=lambda query: asked.append(query) or query)
    request = next(query for query in reversed(asked) if isinstance(query, Request))
    own = {operation.name for operation in site_half(EXAMPLES[example]).operations()}
    # No job may ask for a site's own solution unless it chose the method that needs it.
    assert "projection" not in own
    for name in OPERATIONS.keys() - own:
        with pytest.raises(fedlsq.InputError, match="no part of job 1"):
            sites.answers["a"].share(replace(request, operation=name))


@pytest.mark.parametrize("example", MODELS)
def test_a_saved_model_is_whole(example, tmp_path):
    model = plain_run(example).runner.result
    assert model.converged
    model.save(tmp_path / "model.json")
    loaded = fedlsq.Model.load(tmp_path / "model.json")
    assert loaded.summary() == model.summary()
    assert_close_to_plain_run(example, loaded)
    predictions = [each.predict(TABLES["a"], interval="confidence") for each in (loaded, model)]
    assert np.isfinite(predictions).all()
    np.testing.assert_allclose(*predictions, rtol=1e-12)
