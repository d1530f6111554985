"""A regression through masks, losses and resumes."""

import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support import nist
from support.nist import digits
from support.regression import cut, patients, pooled

NO_LIMITS = ["--min-rows", 0, "--min-level-rows", 0, "--min-rows-per-parameter", 0]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "Filip" else pytest.mark.slow) for name in nist.NAMES]
)
async def test_nist_keeps_its_digits_under_masks_with_an_agent_killed(federation, data, name):
    case = nist.read(data, name)
    federation.hold_tables(cut(case.frame))
    server = await federation.server("--formula", case.formula, "--secure-sum")
    victim = await federation.agent("c", *NO_LIMITS)
    federation.puppet("a")
    gate = federation.puppet("b", hold_at=6)
    assert (await gate.held()).type == "ask"
    victim.signal(signal.SIGSTOP)
    gate.release()
    await victim.kill()
    await federation.agent("c", *NO_LIMITS)
    masked, plain = await server.result(), fedlsq.fit(case.formula, federation.shards)
    assert "agent c is back" in server.err.lines
    assert digits(masked["x"], case.estimates) >= digits(plain.x, case.estimates) - 1
    if case.errors.all():
        assert digits(masked["std_errors"], case.errors) >= max(6, digits(plain.bse, case.errors) - 1)


@pytest.mark.slow
async def test_a_resumed_fit_has_the_same_bits(federation, tmp_path):
    federation.hold_tables(cut(patients()))
    flags = [
        "--formula",
        "y ~ x * g",
        "--cov",
        "HC3",
        "--checkpoint",
        tmp_path / "run",
        "--checkpoint-every",
        0,
    ]
    server = await federation.server(*flags)
    federation.puppet("a"), federation.puppet("c")
    await federation.puppet("b", hold_at=5).held()
    await server.kill()
    result = await (await federation.server(*flags)).result()
    expected = fedlsq.fit("y ~ x * g", federation.shards, cov="HC3")
    assert (result["x"], result["std_errors"]) == (expected.x.tolist(), expected.bse.tolist())


@pytest.mark.slow
async def test_continue_agrees_on_a_new_design_without_the_lost_sites_level(federation):
    a, b, c = cut(patients())
    federation.hold_tables([a, b, c.assign(g=np.resize(["a", "only here"], len(c)))])
    server = await federation.server("--formula", "y ~ x + g", "--on-drop", "continue")
    federation.puppet("a"), federation.puppet("b")
    victim = federation.puppet("c", hold_at=4)
    await victim.held()
    await victim.close()
    result, expected = await server.result(), pooled("y ~ x + g", [a, b])
    assert (result["dropped"], result["rows"], result["terms"]) == (["c"], 80, list(expected.params.index))
    assert_allclose([result["x"], result["std_errors"]], [expected.params, expected.bse], 1e-10)
