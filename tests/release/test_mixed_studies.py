"""A study whose server, relay, agents and analysts run different releases. 0.2 is the first with studies."""

import json
import re

import pytest
from numpy.testing import assert_allclose
from release.models import FRAME, KINDS_OF_0_2, MODELS, PARTS

import fedlsq
from support import catalogued, problems, regression
from support.processes import free_address, run, run_json
from support.puppets import Proxy
from support.studies import WARDS, Study, until_state, write_wards

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

SHARDS = problems.cut(*problems.conditioned(90, 6, 3, noise=0.1), 3)
# The release that the server, the relay, agent a, and agents b and c below the relay each run.
MIXES = {
    "released sites": "today 0.2 0.2 0.2 0.2",
    "released server": "0.2 today today today today",
    "released relay": "today 0.2 today today today",
    "a released agent below today's relay": "today today today 0.2 today",
    "today's agent below a released relay": "0.2 0.2 0.2 today 0.2",
}
# The figures that a result lacks if a site of 0.2 takes part, as the manual says.
NOT_FROM_0_2 = ("concordance", "concordance_std_error", "approximate")
both_directions = pytest.mark.parametrize(("server", "analyst"), [("today", "0.2"), ("0.2", "today")])
plain_and_masked = pytest.mark.parametrize("flags", [[], ["--secure-sum"]], ids=["plain", "masked"])


@pytest.fixture
def study(launch, tmp_path):
    study = Study(launch, tmp_path)
    study.files = write_wards(tmp_path, PARTS)
    return study


@pytest.fixture
def start(study, launch, pythons):
    """Start the study's server, agent a, and a relay with agents b and c, in the releases of a mix."""

    async def start(mix, *flags):
        server, relay, a, b, c = (pythons[name] for name in mix.split())
        await study.server(*flags, python=server)
        below = free_address()
        words = ["--name", "east", "--connect", study.address, "--bind", below, "--agents", 2]
        await (await launch("relay", *words, python=relay)).address()
        await study.agent("a", python=a)
        await study.agent("b", address=below, python=b)
        await study.agent("c", address=below, python=c)

    return start


def hold_matrices(study):
    study.files = dict(zip("abc", problems.write_shards(study.folder, SHARDS), strict=True))


def assert_solves_the_shards(x):
    assert problems.distance(x, problems.pooled(SHARDS)) < 1e-9


def assert_describes(study, python):
    columns = ask(study, python, "describe", "--column", "x", "--column", "g", "--by", "k")["columns"]
    assert columns["g"]["levels"] == FRAME.g.value_counts().to_dict()
    x = columns["x"]
    assert_allclose([x["rows"], x["mean"], x["std"]], [len(FRAME), FRAME.x.mean(), FRAME.x.std()], 1e-10)
    assert_allclose([group["mean"] for group in x["groups"].values()], FRAME.groupby("k").x.mean(), 1e-10)
    assert_allclose(list(x["quantiles"].values()), FRAME.x.quantile([0.25, 0.5, 0.75]), atol=0.01)


def ask(study, python, *words, code=0):
    """Run an analyst's command with that interpreter's fedlsq, and return its JSON."""
    return run_json(*words, "--connect", study.address, python=python, code=code)


@plain_and_masked
@pytest.mark.parametrize("mix", MIXES)
async def test_a_mixed_study_describes_checks_and_fits_every_kind_of_model(study, start, pythons, mix, flags):
    await start(MIXES[mix], *flags)
    assert_describes(study, pythons["today"])
    check = ask(study, pythons["today"], "fit", "y ~ x + g", "--check")
    assert (check["terms"], check["refusals"]) == (["Intercept", "x", "g[T.b]", "g[T.c]"], {})
    async with study.connect() as analyst:
        for example in MODELS.values():
            example.assert_is_fitted_by((await analyst.fit(example.formula, **example.choices)).to_dict())
        with pytest.raises(fedlsq.InputError, match="--grammar"):
            await analyst.fit("y ~ exp(x)")


@plain_and_masked
@pytest.mark.parametrize("mix", MIXES)
async def test_a_mixed_study_solves(study, start, mix, flags):
    hold_matrices(study)
    await start(MIXES[mix], *flags)
    async with study.connect() as analyst:
        for method in ("auto", "ipg"):
            assert_solves_the_shards((await analyst.solve(method, tol=1e-10)).x)


@pytest.mark.parametrize(
    ("mix", "named"),
    [("a released agent below today's relay", "agent b"), ("released relay", "relay east")],
)
async def test_each_kind_runs_with_0_2_or_names_the_release_that_it_needs(study, start, mix, named):
    study.files = write_wards(study.folder, catalogued.TABLES)
    await start(MIXES[mix])
    for example, spec in catalogued.KINDS.items():
        if not catalogued.needs_table(example):
            continue
        if example in KINDS_OF_0_2:
            catalogued.assert_close_to_plain_run(example, await study.run(spec), NOT_FROM_0_2)
        else:
            with pytest.raises(
                fedlsq.InputError, match=rf"{named}.* upgrade fedlsq there to 0\.[3-9] or later"
            ):
                await study.run(spec)


@both_directions
async def test_the_commands_ask_a_server_of_the_other_release(study, start, pythons, server, analyst):
    await start(f"{server} " * 5)
    python = pythons[analyst]
    assert_describes(study, python)
    assert ask(study, python, "fit", "y ~ x", "--check")["terms"] == ["Intercept", "x"]
    assert list(ask(study, python, "fit", "y ~ exp(x)", "--check", code=2)["refusals"]) == list("abc")
    for example in MODELS.values():
        example.assert_is_fitted_by(ask(study, python, "fit", *example.words()))
    jobs = ask(study, python, "jobs")["jobs"]
    assert [job["state"] for job in jobs] == ["done", "done", "refused"] + ["done"] * len(MODELS)
    assert [job["formula"] for job in jobs[3:]] == [example.formula for example in MODELS.values()]

    # The analyst's own release lays each result out as text.
    shown = ["300 rows at 3 sites", "Intercept", "--grammar", *[r"(?m)^(scale\()?x\)? +-?\d"] * len(MODELS)]
    for job, pattern in zip(jobs, shown, strict=True):
        done = run("jobs", job["id"], "--connect", study.address, python=python)
        assert re.search(pattern, done.stdout), done


ASK_FROM_PYTHON = """
import json, sys, fedlsq
with fedlsq.connect(sys.argv[1]) as study:
    means = study.describe(["x"], sites="a,b,c")["mean"].tolist()
    models = [study.fit(formula, sites="a,b,c", **choices) for formula, choices in json.loads(sys.argv[2])]
    print(json.dumps({
        "means": means,
        "models": [model.to_dict() for model in models],
        "summaries": [model.summary() for model in models],
        "x": study.solve(sites="m0,m1,m2").x.tolist(),
        "states": study.jobs().state.tolist(),
        "fetched": study.result(2).to_dict(),
    }))
"""


@both_directions
async def test_python_asks_a_server_of_the_other_release(study, launch, pythons, server, analyst):
    study.files |= zip(["m0", "m1", "m2"], problems.write_shards(study.folder, SHARDS), strict=True)
    await study.server(sites=",".join(study.files), python=pythons[server])
    for name in study.files:
        await study.agent(name, python=pythons[server])
    script = [pythons[analyst], "-c", ASK_FROM_PYTHON]
    told = await (await launch(study.address, json.dumps(list(MODELS.values())), program=script)).result()
    assert_allclose(told["means"], [FRAME.x.mean()], 1e-10)
    for example, model, summary in zip(MODELS.values(), told["models"], told["summaries"], strict=True):
        example.assert_is_fitted_by(model)
        assert model["terms"][1] in summary
    assert_solves_the_shards(told["x"])
    assert told["states"] == ["done"] * (2 + len(MODELS))
    assert told["fetched"] == told["models"][0]
    assert_solves_the_shards(ask(study, pythons[analyst], "solve", "--sites", "m0,m1,m2")["x"])


async def test_0_1_is_turned_away_from_a_study_with_the_release_that_it_needs(study, launch, pythons):
    server = await study.server()
    words = ["--name", "a", "--connect", study.address]
    agent = await launch("agent", study.files["a"], *words, python=pythons["0.1"])
    assert await agent.exit_code() == 4
    assert "upgrade fedlsq there to 0.2 or later" in agent.err.text
    await server.err.wait_for("upgrade fedlsq there to 0.2 or later")


@pytest.mark.parametrize("later", ["today today", "today 0.2", "0.2 today"])
async def test_the_folders_that_0_2_wrote_keep_their_jobs_requests_and_memory(study, launch, pythons, later):
    """`later` names the releases that the server and the agents run after the upgrade."""
    study.files = write_wards(study.folder, WARDS)
    old = pythons["0.2"]

    async def start_study(server, agents):
        await study.server(sites="a,b", python=server)
        await study.agent("a", python=agents)
        await study.agent("b", "--approve", python=agents)

    async def refusal(formula):
        analyst = await launch("fit", formula, "--sites", "a", "--connect", study.address, python=old)
        assert await analyst.exit_code() == 2
        return analyst.err.text

    await start_study(old, old)
    fitted = ask(study, old, "fit", "stay ~ I(age > 50)", "--sites", "a")
    described = ask(study, old, "describe", "--sites", "a")
    assert "differ from those of job 1" in await refusal("stay ~ I(age > 51)")
    assert "--grammar" in await refusal("stay ~ exp(age / 100)")
    for formula in ("stay ~ age", "stay ~ sex"):
        waiting = await launch("fit", formula, "--connect", study.address, python=old)
        await waiting.err.wait_for("waiting for the operator at b")
    jobs = ask(study, old, "jobs")["jobs"]
    await launch.close()
    # The operators accept the job that a's grammar refused, and the first of those that wait for b.
    run_json("requests", study.folder / "a", "--accept", 4, python=old)
    run_json("requests", study.folder / "b", "--accept", 5, python=old)
    requests = {name: run_json("requests", study.folder / name, python=old)["requests"] for name in "ab"}
    assert [request["state"] for request in requests["b"]] == ["accepted", "pending"]

    def operator(name, *flags):
        """An operator's command is of the same release as the agent."""
        return run_json("requests", study.folder / name, *flags, python=pythons[later.split()[1]])["requests"]

    for name in "ab":
        for before, after in zip(requests[name], operator(name), strict=True):
            assert before.items() <= after.items()
    await start_study(*(pythons[name] for name in later.split()))
    today = pythons["today"]
    for before, after in zip(jobs[:4], ask(study, today, "jobs")["jobs"], strict=False):
        assert before.items() <= after.items()
    assert fitted.items() <= ask(study, today, "jobs", 1).items()
    assert described.items() <= ask(study, today, "jobs", 2).items()

    both = [WARDS["a"], WARDS["b"]]
    async with study.connect() as analyst:
        await until_state(analyst, 5, "done")
        regression.assert_same_fit(await analyst.result(5), regression.pooled("stay ~ age", both))
        await until_state(analyst, 6, "waiting")
        spent = "used" if later.endswith("today") else "accepted"
        assert [request["state"] for request in operator("b")] == [spent, "pending"]
        operator("b", "--accept", 6)
        await until_state(analyst, 6, "done")
        regression.assert_same_fit(await analyst.result(6), regression.pooled("stay ~ sex", both))

        again = await analyst.fit("stay ~ I(age > 50)", sites="a")
        assert again.data_versions == fitted["data_versions"]
        accepted = await analyst.fit("stay ~ exp(age / 100)", sites="a")
        assert_allclose(accepted.x, regression.pooled("stay ~ np.exp(age / 100)", both[:1]).params, 1e-9)
    assert "--grammar" in await refusal("stay ~ exp(age / 100)")
    for near in ("stay ~ I(age > 51)", "stay ~ I(age > 49)"):
        assert "differ from those of job 1" in await refusal(near)


@plain_and_masked
@pytest.mark.parametrize(("kind", "operation"), [("logistic", b"glm_step"), ("cox", b"cox_step")])
async def test_a_job_that_0_2_left_half_done_goes_on_today(study, launch, pythons, kind, operation, flags):
    async def start_study(python, address_of_a):
        server = await study.server("--checkpoint-every", 0, *flags, python=python)
        await study.agent("a", address=address_of_a, python=python)
        await study.agent("b", python=python)
        await study.agent("c", python=python)
        return server

    async with Proxy(study.address) as proxy:
        await start_study(pythons["0.2"], proxy.address)
        await launch("fit", *MODELS[kind].words(), "--connect", study.address, python=pythons["0.2"])
        await proxy.stall_at(operation, 4)
        await launch.close()

    async with Proxy(study.address) as proxy:
        server = await start_study(pythons["today"], proxy.address)
        async with study.connect() as analyst:
            await until_state(analyst, 1, "done")
            MODELS[kind].assert_is_fitted_by((await analyst.result(1)).to_dict())
            steps_to_finish = proxy.traffic.count(operation)
            await analyst.fit(MODELS[kind].formula, **MODELS[kind].choices)
            steps_from_the_start = proxy.traffic.count(operation) - steps_to_finish
    assert "it goes on from its checkpoint" in server.err.text
    assert steps_to_finish < steps_from_the_start


@plain_and_masked
@pytest.mark.parametrize("mix", ["a released agent below today's relay", "released relay"])
async def test_a_figure_that_0_2_cannot_sum_is_left_out_with_the_reason(study, start, mix, flags):
    """Only the agents compute, so a relay of 0.2 is no obstacle."""
    await start(MIXES[mix], *flags)
    formula = "Surv(time, status) ~ x"
    async with study.connect() as analyst:
        model = await analyst.fit(formula, weights="w")
        chosen = await analyst.fit(formula, weights="w", cov="nonrobust")
        with pytest.raises(fedlsq.InputError, match="cannot fit a model that has no terms"):
            await analyst.fit("Surv(time, status) ~ 1")
    expected = fedlsq.fit(formula, PARTS, weights="w")
    assert model.null_test.statistic == pytest.approx(expected.null_test.statistic)
    assert chosen.cov_type == "nonrobust"
    if mix == "released relay":
        assert (model.cov_type, model.warnings) == ("HC0", [])
        assert model.concordance == pytest.approx(expected.concordance)
        return
    assert (model.cov_type, model.to_dict()["concordance"]) == ("nonrobust", None)
    about_weights, about_concordance = model.warnings
    assert re.match("agent b cannot say whether the weights are whole.*--cov HC0", about_weights)
    assert re.match(r"the concordance is left out: agent b cannot .* fedlsq 0\.3", about_concordance)


@pytest.mark.parametrize("mix", ["released sites", "released server"])
async def test_a_plan_runs_again_where_a_description_has_no_check(study, start, mix):
    await start(MIXES[mix])
    plan = study.folder / "a.plan"

    def run_plan(text):
        plan.write_text(text)
        done = run("run", plan, "--connect", study.address, "--out", study.folder / "out")
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stderr

    run_plan("describe --column x")
    assert "asked again" in run_plan('describe --column x\nfit "x ~ g"')
    # The fit's check now tells that the data is the same.
    assert run_plan('describe --column x\nfit "x ~ g"').count("kept from an earlier run") == 2
