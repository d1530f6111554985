"""The models beyond least squares on every way of running a job, in files, and on the command line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.messages.events import RoundEvent
from fedlsq.orchestrator.local.inline import _ask_all
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.monitor import wording
from fedlsq.services.monitor.lines import plain_line
from fedlsq.services.rounds.instructions import Release
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fedlsq.shards.text.options import TableOptions
from support.jobs import fit_job
from support.outcomes import outcomes
from support.processes import free_address, run, run_json
from support.regression import cut, pooled
from support.studies import Study, write_wards
from support.watching import board_of

FRAME = outcomes()
PARTS = dict(zip("abc", cut(FRAME), strict=True))
# These combine options, which the examples in `support/catalogued.py` take one at a time.
MODELS = [
    ("ill ~ x + g", {"family": "binomial", "link": "probit", "cluster": "person"}),
    ("cbind(hits, k + 2 - hits) ~ x + offset(z / 9)", {"family": "quasibinomial"}),
    ("ill ~ x", {"family": "binomial", "firth": True}),
    ("I(count * k) ~ x + offset(z / 9)", {"family": "negative-binomial", "cov": "HC0"}),
    ("Surv(entry, time, status) ~ x * g + strata(k)", {"cov": "HC0"}),
    ("Surv(time, status) ~ x", {"weights": "w"}),
    ("score ~ x + (1 | person)", {}),
    ("score ~ x + (1 | Site)", {"ml": True}),
]


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(("formula", "choices"), MODELS)
def test_a_resume_after_any_round_gives_the_same_bits_and_a_saved_model_is_whole(formula, choices, tmp_path):
    sites = {name: open_site() for name, open_site in given_tables(PARTS, TableOptions()).items()}
    job, expected = fit_job(formula, **choices), fedlsq.fit(formula, PARTS, **choices)

    def finish(runner, saved):
        while runner.result is None:
            saved.append(runner.save())
            runner.absorb(Release(_ask_all(sites, runner.query, 1), tuple(sites)))
        return runner.result

    states, events = [], []
    finish(JobRunner(job, events.append), states)
    for state in states:
        write_checkpoint(tmp_path / "run", Checkpoint(job.identity(), {}, state, []))
        resumed = finish(
            JobRunner(job, events.append, read_checkpoint(tmp_path / "run", job.identity()).run), []
        )
        assert (resumed.x.tobytes(), resumed.rounds) == (expected.x.tobytes(), expected.rounds)
    last = [event for event in events if isinstance(event, RoundEvent)][-1]
    assert {"step", "deviance"} <= wording.facts(board_of([last])).keys()
    assert "deviance" in plain_line(last)

    expected.save(tmp_path / "model")
    loaded = fedlsq.Model.load(tmp_path / "model")
    assert (loaded.summary(), loaded.to_dict()["format_version"]) == (expected.summary(), 2)
    assert_allclose(
        loaded.predict(FRAME, interval="confidence"), expected.predict(FRAME, interval="confidence")
    )


@pytest.mark.slow
async def test_each_runs_in_a_masked_study_through_a_relay(launch, tmp_path):
    study, below = Study(launch, tmp_path), free_address()
    study.files = write_wards(tmp_path, PARTS)
    await study.server("--secure-sum")
    await launch("relay", "--name", "east", "--connect", study.address, "--bind", below, "--agents", 2)
    agent = await study.agent("a")
    await study.agent("b", address=below), await study.agent("c", address=below)
    async with study.connect() as analyst:
        for formula, choices in MODELS:
            model, expected = await analyst.fit(formula, **choices), fedlsq.fit(formula, PARTS, **choices)
            assert_allclose([model.x, model.bse], [expected.x, expected.bse], 1e-8)
            assert_allclose(model.concordance_std_error, expected.concordance_std_error, 1e-8)
            assert model.cov_type == expected.cov_type
        empty = await analyst.fit("Surv(time, status) ~ strata(k)")
        assert empty.llf == pytest.approx(fedlsq.fit(empty.formula, PARTS).llf, rel=1e-12)
        assert "masks do not hide a, b, c: the term '(1 | Site)'" in model.warnings[0]
        await agent.err.wait_for(r"masks do not hide a: the term '\(1 \| Site\)'")
        separated = await analyst.fit("I(x > 0) ~ x", family="binomial")
        assert (separated.stop_reason, "x" in separated.separated) == ("separated", True)
        assert (await analyst.fit("ill ~ x", family="binomial")).converged


def test_intervals_of_a_linear_prediction():
    model, frame = (
        fedlsq.fit("y ~ x + g", PARTS),
        pooled("y ~ x + g", [FRAME]).get_prediction().summary_frame(0.2),
    )
    for interval, kind in (("confidence", "mean"), ("prediction", "obs")):
        expected = frame[["mean", f"{kind}_ci_lower", f"{kind}_ci_upper"]]
        assert_allclose(model.predict(FRAME, interval=interval, alpha=0.2), expected, 1e-9)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, options = write_wards(tmp_path, PARTS).values(), ["--family", "binomial", "--transport", "inline"]
    saved = run_json("fit", "ill ~ x + g", *files, *options[:2], "--out", "large")
    assert (saved["family"], saved["link"], saved["r_squared"]) == ("binomial", "logit", None)
    assert "odds ratio" in run("fit", "ill ~ x", *files, *options, "--out", "small").stdout
    assert run_json("anova", "small", "large")["df_num"] == 2
    printed = run(
        "predict", "large", "a.csv", "--scale", "link", "--interval", "confidence"
    ).stdout.splitlines()
    expected = fedlsq.Model.load("large").predict(PARTS["a"], scale="link", interval="confidence")
    assert printed[0] == "prediction,low,high"
    assert_allclose(np.loadtxt(printed[1:], delimiter=","), expected)
    assert run("plot", "large", "--out", "forest.svg").returncode == 0
    assert all(word in (tmp_path / "forest.svg").read_text() for word in ("g[T.b]", "odds ratio"))
    assert run("fit", "I(x > 0) ~ x", *files, *options).returncode == 3
    assert "use --split-by" in run("fit", "Surv(time, status) ~ x", "a.csv", "--agents", 2).stderr
