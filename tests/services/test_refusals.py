"""Who takes part, and who hears of a refusal, among real processes."""

import json

import pytest

from support.processes import free_address, run
from support.regression import patients


@pytest.mark.parametrize("masks", [[], ["--secure-sum"]])
async def test_the_analyst_hears_every_refusal_and_the_sites_none_but_their_own(federation, launch, masks):
    federation.hold_tables([patients()[at::3] for at in range(3)])
    server = await federation.server("--formula", "y ~ g + exp(x)", *masks, agents=2)
    below = free_address()
    relay = await launch(
        "relay", "--name", "east", "--connect", federation.address, "--bind", below, "--sites", "b,c"
    )
    strict = await federation.agent("a", "--grammar", "plain", "--audit", federation.folder / "audit")
    await federation.agent("b", "--min-rows-per-parameter", 30, address=below)
    willing = federation.puppet("c", below)
    assert await server.exit_code() == 2
    of_a, of_b = server.err.lines[-2:]
    assert "agent a: refused by the site's limit --grammar: 'exp(x)'" in of_a
    assert "agent b: refused" in of_b
    assert "'g' has 2" in of_b
    with pytest.raises(
        Exception, match=r"^the run failed: it ended without a result, and the server's log says why$"
    ):
        await willing.running
    assert (await strict.exit_code(), await relay.exit_code()) == (4, 4)
    assert strict.err.text.count("refused by") == 1
    assert "parameter" not in strict.err.text
    assert "grammar" not in relay.err.text
    assert f"waiting for 2 agents (b, c), before it joins {federation.address}" in relay.err.lines
    lines = (federation.folder / "audit").read_text().splitlines()
    assert json.loads(lines[-1])["sent"]["kind"] == "refusal"


async def test_sites_names_who_takes_part_and_who_is_missing(federation, launch):
    server = await launch("server", "--bind", federation.address, "--sites", "a,b,d", "--json")
    await server.err.wait_for(r"waiting for 3 agents \(a, b, d\)")
    federation.puppet("a")
    await server.err.wait_for("still waiting for b, d")
    with pytest.raises(Exception, match="c is not among the --sites of this run"):
        await federation.puppet("c").running
    federation.shards["d"] = federation.shards.pop("c")
    federation.puppet("b"), federation.puppet("d")
    federation.assert_undisturbed(await server.result())


def test_spare_keys_are_a_warning_and_the_timeout_names_who_did_not_come(keys):
    flags = ["server", "--bind", free_address(), *keys.listening("server"), "--join-timeout", 0.2]
    loose, named = run(*flags, "--agents", 2), run(*flags, "--sites", "a,c")
    assert "whichever 2 come first will be the study" in loose.stderr
    assert loose.stderr.endswith("missing: a, b, c, east\n")
    assert "warning" not in named.stderr
    assert named.stderr.endswith("only 0 of 2 agents joined within 0.2 s; missing: a, c\n")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--sites or --agents"),
        (["--sites", "a,a"], "each site once"),
        (["--sites", "a", "--agents", 2], "only 1"),
    ],
)
def test_a_slip_in_naming_the_sites(flags, cause):
    done = run("server", "--bind", free_address(), *flags)
    assert (done.returncode, cause in done.stderr) == (2, True)
