"""Masked sums: what the server can and cannot read, and what they cost in accuracy."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import fedlsq
from fedlsq.messages import ring
from fedlsq.messages.masked import PLAN, STALE, Plan
from fedlsq.messages.ring import Window
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.network.keys import generate, read_folder, read_public
from fedlsq.solvers.exchange import Survey
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.sums.gram import unpack_triangle
from support.masking import MaskedRun
from support.problems import conditioned, cut, distance
from support.processes import run
from support.puppets import answers_for

SHARDS = cut(*conditioned(30, 4, 3), 3)


def read_gram(options, digits):
    window = Window(*Plan.model_validate_json(options[PLAN]).windows["gram"])
    return ring.from_digits(digits, window)


def assert_unreadable(values):
    assert np.abs(values).min() > 1e6


@pytest.mark.parametrize("is_masked", [False, True])
async def test_one_reply_gives_away_a_sites_gram_matrix_unless_it_is_masked(federation, is_masked):
    server = await federation.server(*["--secure-sum"] * is_masked)
    puppets = [federation.puppet(name) for name in "abc"]
    await server.result()
    rounds = [next(pair for pair in puppet.exchanges if pair[0].type == "ask") for puppet in puppets]
    grams = [a.T @ a for a, _ in federation.shards.values()]
    ask, replies = rounds[0][0], [reply.arrays["gram"] for _, reply in rounds]
    if not is_masked:
        np.testing.assert_allclose(unpack_triangle(replies[0], 5), grams[0], atol=1e-15)
        return
    for some in (replies[0], replies[0] + replies[1]):
        assert_unreadable(read_gram(ask.options, some))
    np.testing.assert_allclose(
        unpack_triangle(read_gram(ask.options, sum(replies)), 5), sum(grams), atol=1e-15
    )


@pytest.mark.parametrize("method", NAMES[1:])
@pytest.mark.parametrize("twist", [1, 1 + 1j])
def test_every_method_works_masked(method, twist):
    shards = [(a * twist, b) for a, b in cut(*conditioned(9, 4, 3), 3)]
    plain, masked = fedlsq.solve(shards, method), MaskedRun(shards, method=method).finish()
    assert masked.converged
    assert distance(masked.x, np.ones(4) / twist) <= max(10 * distance(plain.x, np.ones(4) / twist), 1e-15)


@pytest.mark.parametrize("scales", [[1e-80] * 4, [1e80] * 4, [1e-60, 1e-20, 1e20, 1e60]])
def test_values_outside_the_window_widen_it_and_lose_nothing(scales):
    result = MaskedRun([(a * scales, b) for a, b in SHARDS]).finish()
    np.testing.assert_allclose(result.x * scales, 1, rtol=1e-14)


def test_a_total_that_overflows_is_an_error():
    with pytest.raises(fedlsq.InputError, match="overflows"):
        MaskedRun([([[1e154]], [1.0])] * 3).finish()


def test_a_site_that_does_not_fit_the_window_exposes_nobody():
    masked = MaskedRun([SHARDS[0], *[(a * 1e30, b) for a, b in SHARDS[1:]]])
    request = masked.first_request()
    assert_unreadable(read_gram(request.options, sum(share["gram"] for share in masked.shares(request))))


def test_a_site_never_masks_twice_under_one_counter():
    masked = MaskedRun(SHARDS)
    request = masked.first_request()
    site = masked.sites["a"]
    assert not site.share(request)[STALE]
    assert site.share(replace(request, arrays={"x": np.ones(4)}))[STALE]
    assert site.share(request)[STALE]
    assert answers_for("a", SHARDS[0]).share(request)[STALE]


def test_masks_do_not_cancel_if_the_sites_were_asked_different_things():
    masked = MaskedRun(SHARDS)
    request = masked.first_request()
    # With W = 0 the other two would add nothing, and the total would be the first site's share.
    silencer = replace(request, arrays={"w": np.zeros((4, 4))})
    shares = [site.share(request if name == "a" else silencer) for name, site in masked.sites.items()]
    assert_unreadable(read_gram(request.options, sum(share["gram"] for share in shares)))


def test_two_sites_are_too_few_and_a_site_will_not_shrink_its_group():
    with pytest.raises(fedlsq.InputError, match="needs from 3"):
        MaskedRun(SHARDS[:2]).finish()
    masked = MaskedRun([*SHARDS, SHARDS[0]])
    masked.step(), masked.step()
    keys = masked.runner.query.question["mask_peers"]["keys"]
    masked.step()
    for names, cause in (("ab", "at least 3 sites"), ("abc", "group of sites has changed")):
        with pytest.raises(fedlsq.InputError, match=cause):
            masked.sites["a"].share(Survey({"mask_peers": {"keys": {name: keys[name] for name in names}}}))


def test_pinned_peers_expose_a_planted_site(keys, tmp_path):
    pinned = {key.name: key for key in read_folder(keys.folder).values()}
    planted = read_public(generate("c", "agent", tmp_path / "planted")[0])

    def masks(name):
        return MaskPolicy(True, planted if name == "c" else keys.credentials(name).own, pinned)

    with pytest.raises(fedlsq.InputError, match="the key given for c is not among its pinned --peers"):
        MaskedRun(SHARDS, masks).finish()


async def test_an_agent_can_insist_on_masking(federation):
    server = await federation.server()
    await federation.agent("c", "--secure-sum")
    federation.puppet("a"), federation.puppet("b")
    assert await server.exit_code() == 2
    assert "agent c: it sends masked sums only" in server.err.lines[-1]


def test_continue_is_refused():
    done = run("server", "--agents", 4, "--secure-sum", "--on-drop", "continue")
    assert done.returncode == 2
    assert "cannot go with --on-drop continue" in done.stderr


@pytest.mark.slow
async def test_bcsstm07_keeps_its_digits_through_a_killed_agent_and_a_killed_server(
    federation, data, tmp_path
):
    a = scipy.io.mmread(data / "matrices/bcsstm07.mtx", spmatrix=False).toarray()
    federation.hold(cut(a, a @ np.ones(420), 3))
    flags = ["--secure-sum", "--checkpoint", tmp_path / "run", "--checkpoint-every", 0]
    server, victim = await federation.server(*flags), await federation.agent("c")
    federation.puppet("a")
    gate = federation.puppet("b", hold_at=4)
    await gate.held()
    victim.signal(signal.SIGSTOP)
    gate.release(hold_again_after=5)
    await victim.kill()
    await federation.agent("c")
    await gate.held()
    await server.kill()
    result = await (await federation.server(*flags)).result()
    assert result["rounds"] <= 4
    assert distance(result["x"], np.ones(420)) <= 10 * distance(
        fedlsq.solve(federation.shards).x, np.ones(420)
    )
    questions = [task.question for task, _ in gate.exchanges if task.type == "question"]
    assert sum("mask_key" in question for question in questions) == 3, "each restart must bring new keys"
