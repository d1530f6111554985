"""Sites upgrade at different times: a release and today's code in one single run."""

import json
import re
import signal

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from release.models import MODELS, PARTS

import fedlsq
from fedlsq.services.monitor.run_log import read_rounds
from fedlsq.services.network.keys import generate
from support import problems, regression
from support.processes import free_address
from support.puppets import Proxy

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

FORMULA = "y ~ x * g + np.log(z) + C(k) + I(x > 0)"
# The release that the server, the relay, agent a, and agents b and c below the relay each run.
MIXES = {
    "released children": "new old old old old",
    "released server": "old new new new new",
    "released relay": "new old new new new",
    "released agents below today's relay": "new new new old new",
    "today's agents below a released relay": "old old old new old",
}
only_0_1 = pytest.mark.parametrize("release", ["0.1"])
only_0_2 = pytest.mark.parametrize("release", ["0.2"])


@pytest.fixture(params=["0.1", "0.2"])
def release(request):
    return request.param


@pytest.fixture
def versions(pythons, release):
    """The interpreters of the release under test, and of today's code."""
    return {"old": pythons[release], "new": pythons["today"]}


@pytest.fixture
def federate(launch, versions, tmp_path):
    """Start a server, agent a, and a relay with agents b and c, all with keys. Gives the server."""
    keys = tmp_path / "keys"
    for name, role in {"server": "server", "east": "relay", "a": "agent", "b": "agent", "c": "agent"}.items():
        generate(name, role, keys)

    def child(name, parent, at):
        return ["--key", keys / f"{name}.key", "--server-key", keys / f"{parent}.pub", "--connect", at]

    async def start(mix, files, *job, site=()):
        server, relay, *agents = (versions[word] for word in mix.split())
        top, below, listen = free_address(), free_address(), ["--agents", 2, "--allow", keys, "--bind"]
        await launch("relay", *listen, below, *child("east", "server", top), python=relay)
        parents = [("server", top), ("east", below), ("east", below)]
        for name, file, parent, python in zip("abc", files, parents, agents, strict=True):
            await launch("agent", file, *child(name, *parent), *site, python=python)
        return await launch(
            "server", *listen, top, "--key", keys / "server.key", "--json", *job, python=server
        )

    return start


def write_tables(folder, frames):
    paths = [folder / f"{name}.csv" for name in "abc"]
    for path, frame in zip(paths, frames, strict=True):
        frame.to_csv(path, index=False)
    return paths


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("masked", [False, True], ids=["plain", "masked"])
@pytest.mark.parametrize("job", ["solve", "fit"])
async def test_a_mixed_federation_gives_the_pooled_answer(federate, tmp_path, job, masked, mix):
    flags, site = (["--secure-sum"], ["--peers", tmp_path / "keys"]) if masked else ([], [])
    if job == "solve":
        shards = problems.cut(*problems.conditioned(90, 6, 1e5, noise=1e-6), 3)
        server = await federate(MIXES[mix], problems.write_shards(tmp_path, shards), *flags, site=site)
        assert problems.distance((await server.result())["x"], problems.pooled(shards)) < 1e-9
        return
    frames = regression.cut(regression.patients(300))
    flags += ["--formula", FORMULA, "--cov", "HC3", "--out", tmp_path / "model.json"]
    await (await federate(MIXES[mix], write_tables(tmp_path, frames), *flags, site=site)).result()
    model, expected = (
        fedlsq.Model.load(tmp_path / "model.json"),
        regression.pooled(FORMULA, frames, cov="HC3"),
    )
    names = list(expected.params.index)
    assert_allclose(model.params[names], expected.params, 1e-9)
    assert_allclose(model.bse[names], expected.bse, 1e-9)


@pytest.mark.parametrize("agents", ["old", "new"])
@pytest.mark.parametrize("job", ["solve", "fit"])
async def test_a_run_that_the_release_left_half_done_resumes_today(launch, versions, tmp_path, job, agents):
    flags = ["--agents", 3, "--method", "dgd", "--tol", 1e-9, "--checkpoint", tmp_path / "run.ckpt", "--json"]
    if job == "solve":
        shards = problems.cut(*problems.conditioned(90, 4, 12, noise=0.1), 3)
        files, expected = problems.write_shards(tmp_path, shards), problems.pooled(shards)
    else:
        frames = regression.cut(regression.patients())
        files, expected = write_tables(tmp_path, frames), regression.pooled("y ~ x + z + g", frames).params
        flags += ["--formula", "y ~ x + z + g"]

    async def start(server, agent, *more):
        address = free_address()
        sites = [await launch("agent", file, "--connect", address, python=versions[agent]) for file in files]
        return await launch("server", "--bind", address, *flags, *more, python=versions[server]), sites

    server, sites = await start("old", "old", "--checkpoint-every", 0, "--log", "/dev/stdout")
    await server.out.wait_for('"round": 20,')
    server.signal(signal.SIGTERM)
    assert await server.exit_code() == 4
    for site in sites:
        await site.kill()
    server, _ = await start("new", agents, "--log", tmp_path / "log")
    assert problems.distance((await server.result())["x"], np.asarray(expected)) <= 1e-9
    assert next(read_rounds(tmp_path / "log")).round > 20


@only_0_2
@pytest.mark.parametrize("agents", ["old", "new"])
@pytest.mark.parametrize(
    ("kind", "operation"),
    [("logistic", b"glm_step"), ("cox", b"cox_step"), ("random intercept", b"group_sums")],
)
async def test_a_model_that_the_release_left_half_fitted_resumes_today(
    launch, versions, tmp_path, kind, operation, agents
):
    address, files = free_address(), write_tables(tmp_path, PARTS.values())
    flags = ["--agents", 3, "--formula", *MODELS[kind].words(), "--checkpoint", tmp_path / "run.ckpt"]
    server = await launch(
        "server", "--bind", address, *flags, "--checkpoint-every", 0, python=versions["old"]
    )
    async with Proxy(address) as proxy:
        for file, parent in zip(files, [proxy.address, address, address], strict=True):
            await launch("agent", file, "--connect", parent, python=versions["old"])
        await proxy.stall_at(operation, 3)
        server.signal(signal.SIGTERM)
        assert await server.exit_code() == 4
        await launch.close()

    flags += ["--log", tmp_path / "log", "--out", tmp_path / "model.json"]
    server = await launch("server", "--bind", address, *flags)
    for file in files:
        await launch("agent", file, "--connect", address, python=versions[agents])
    assert await server.exit_code() == 0, server.err.text
    MODELS[kind].assert_is_fitted_by(json.loads((tmp_path / "model.json").read_text()))
    assert "resumed from the checkpoint" in server.err.lines
    # Any rounds before the model's own belong to the least squares that it starts from.
    rounds = [event.round for event in read_rounds(tmp_path / "log") if event.deviance is not None]
    assert rounds[0] > 1


@pytest.mark.parametrize(("server", "monitor"), [("old", "new"), ("new", "old")])
async def test_a_monitor_follows_a_server_of_the_other_release(launch, versions, tmp_path, server, monitor):
    address, files = free_address(), write_tables(tmp_path, regression.cut(regression.patients()))
    watcher = await launch("monitor", "--connect", address, "--jsonl", python=versions[monitor])
    flags = ["--bind", address, "--agents", 3, "--formula", "y ~ x", "--linger", 30]
    await launch("server", *flags, python=versions[server])
    for file in files:
        await launch("agent", file, "--connect", address)
    assert await watcher.exit_code() == 0
    assert json.loads(watcher.out.lines[-1])["result"]["terms"] == ["Intercept", "x"]


@pytest.mark.parametrize("mix", ["released children", "released server"])
async def test_agents_of_both_releases_sum_the_same_columns(federate, tmp_path, mix):
    frames = regression.cut(regression.patients(300).eval("flag = w > 1"))
    is_new_server = mix == "released children"
    formula = "y - z ~ I(k == 1 & flag == 1)" if is_new_server else "I(y - z) ~ I((k == 1) & flag)"
    result = await (await federate(MIXES[mix], write_tables(tmp_path, frames), "--formula", formula)).result()
    assert_allclose(result["x"], regression.pooled("I(y - z) ~ I((k == 1) & flag)", frames).params, 1e-9)


@only_0_1
@pytest.mark.parametrize(
    ("mix", "named"),
    [("released agents below today's relay", "agent b"), ("released relay", r"relay east \(for")],
)
async def test_a_job_that_the_release_would_read_differently_is_refused(federate, tmp_path, mix, named):
    frames = regression.cut(regression.patients(300).replace({"g": {"a": "250", "b": "250.0"}}))
    files = write_tables(tmp_path, frames)
    server = await federate(MIXES[mix], files, "--formula", "y ~ g", site=["--text", "g"])
    assert await server.exit_code() == 2
    assert re.search(f"{named}.* cannot keep levels such as 250 and 250.0 apart", server.err.text)
    assert "upgrade fedlsq there to 0.2 or later" in server.err.text


@only_0_1
async def test_the_release_refuses_a_new_kind_of_model_as_a_site_and_from_a_file(
    federate, launch, versions, tmp_path
):
    files = write_tables(tmp_path, regression.cut(regression.patients(300)))
    server = await federate(
        MIXES["released children"], files, "--formula", "I(y > 0) ~ x", "--family", "binomial"
    )
    assert await server.exit_code() == 2
    assert "cannot fit more than least squares" in server.err.text
    assert "upgrade fedlsq there to 0.2 or later" in server.err.text
    for formula, choices in (
        ("I(y > 0) ~ x", {"family": "binomial"}),
        ("y ~ x + offset(z)", {}),
        ("y ~ (1 | g)", {}),
    ):
        fedlsq.fit(formula, files, **choices).save(tmp_path / "model.json")
        released = await launch("predict", tmp_path / "model.json", files[0], python=versions["old"])
        assert (await released.exit_code(), released.out.text) == (2, "")


@only_0_1
async def test_the_release_answers_rs_spellings_and_is_named_where_it_cannot(federate, tmp_path):
    frames = regression.cut(regression.patients(300).eval("flag = w > 1"))
    files, mix = write_tables(tmp_path, frames), MIXES["released children"]
    typed = "y ~ factor(k) + I(!g %in% c('a', 'b') & flag == TRUE) + I(x^2)"
    result = await (await federate(mix, files, "--formula", typed)).result()
    assert_allclose(
        result["x"], regression.pooled("y ~ C(k) + I(1 * ((g == 'c') & flag)) + I(x**2)", frames).params, 1e-9
    )
    server = await federate(mix, files, "--formula", "y ~ scale(x)")
    assert await server.exit_code() == 2
    assert "cannot compute scale()" in server.err.text


@only_0_1
@pytest.mark.parametrize(
    ("mix", "method"),
    [("released agents below today's relay", "ipg-factored"), ("released relay", "ipg-sparse")],
)
async def test_with_a_released_agent_auto_chooses_as_before(federate, tmp_path, mix, method):
    a = scipy.sparse.vstack(
        [
            scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(1200, 1200)),
            scipy.sparse.eye_array(1200),
        ],
        "csr",
    )
    files = problems.write_shards(tmp_path, problems.cut(a, a @ np.ones(1200), 3))
    result = await (await federate(MIXES[mix], files)).result()
    assert (result["method"], problems.distance(result["x"], np.ones(1200)) < 1e-12) == (method, True)
