"""A server that changes, drops, replays or reorders the sealed shares gets a refusal, and no sum."""

import base64
import json
from dataclasses import replace

import numpy as np
import pytest

from fedlsq import InputError, SitesError
from fedlsq.messages.masked import PublicKeys
from fedlsq.services.masking.pair_secrets import FreshKey
from fedlsq.services.masking.sealed_sums import SealedSums
from fedlsq.solvers.exchange import Survey
from support.small_sites import pooling_sites

LOGISTIC = "fit 'died ~ bmi + ward' --family binomial"


def shares_in(query):
    if isinstance(query, Survey):
        return query.question.get("pool", {}).get("shares")
    return json.loads(query.options.get("pool", "{}")).get("shares")


def with_shares(query, shares):
    if isinstance(query, Survey):
        return replace(query, question=query.question | {"pool": {"shares": shares}})
    return replace(query, options={**query.options, "pool": json.dumps({"shares": shares})})


def changed(shares, earlier):
    raw = bytearray(base64.b64decode(shares["mid"]))
    raw[-20] ^= 1
    return shares | {"mid": base64.b64encode(raw).decode()}


CHEATS = {
    "changes one": changed,
    "drops one": lambda shares, earlier: {name: share for name, share in shares.items() if name != "mid"},
    "swaps two": lambda shares, earlier: shares | {"mid": shares["few"], "few": shares["mid"]},
    "doubles one": lambda shares, earlier: shares | {"few": shares["big"]},
    "replays one": lambda shares, earlier: shares | {"mid": earlier["mid"]},
    "replays all": lambda shares, earlier: earlier,
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Sites that have answered each job once, with the shares that were passed on for it."""
    sites, passed_on = pooling_sites(tmp_path_factory.mktemp("sites")), {}
    for command in (LOGISTIC, "describe --column bmi"):
        sites.command(command)
        passed_on[command] = [shares_in(query) for query, _ in sites.exchanges if shares_in(query)]
    return sites, passed_on


@pytest.mark.parametrize("cheat", CHEATS)
@pytest.mark.parametrize("command", [LOGISTIC, pytest.param("describe --column bmi", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "steps", [[0, 6], pytest.param(range(99), marks=pytest.mark.slow)], ids=["some", "all"]
)
def test_the_job_is_refused_at_whichever_step(study, command, cheat, steps):
    sites, passed_on = study
    for step in set(steps) & set(range(len(passed_on[command]))):
        seen = []

        def tamper(query, step=step, seen=seen):
            if shares := shares_in(query):
                seen.append(shares)
                if len(seen) == step + 1:
                    # What it replays is from the same step of the same job, when that was asked before.
                    return with_shares(query, CHEATS[cheat](shares, passed_on[command][step]))
            return query

        with pytest.raises(SitesError, match="not those that the other sites sent"):
            sites.command(command, tamper=tamper)
        assert len(seen) == step + 1


def test_the_steps_of_one_job_cannot_be_reordered(study):
    sites, seen = study[0], []

    def tamper(query):
        if shares := shares_in(query):
            seen.append(shares)
            if len(seen) == 4:
                return with_shares(query, seen[0])
        return query

    with pytest.raises(SitesError, match="not those that the other sites sent"):
        sites.command(LOGISTIC, tamper=tamper)


def test_a_round_that_the_sites_have_not_weighed_is_refused(study):
    def other_point(query):
        if "x" in getattr(query, "arrays", ()):
            return replace(query, arrays={**query.arrays, "x": query.arrays["x"] + 1})
        return query

    def without_shares(query):
        return query if isinstance(query, Survey) or not shares_in(query) else with_shares(query, {})

    for tamper in (other_point, without_shares):
        with pytest.raises(SitesError, match="not those that the other sites sent"):
            study[0].command(LOGISTIC, tamper=tamper)


def with_pool(query, change):
    note = json.loads(query.scope.job)
    if "pool" in note:
        note["pool"] = change(note["pool"])
    return replace(query, scope=query.scope._replace(job=json.dumps(note)))


def as_impostor(pool):
    return pool | {"big": pool["big"] | {"keys": FreshKey(None).public.model_dump()}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda pool: {}, "at least 10 complete rows here"),
        (lambda pool: {name: pool[name] for name in ("few", "two")}, "3 or more sites"),
        (as_impostor, "pinned --peers|restarted"),
    ],
    ids=["no pool", "two members", "an impostor"],
)
def test_without_its_true_pool_a_small_site_answers_nothing(study, change, words):
    sites = study[0]
    told = []

    def tamper(query):
        told.append(query)
        if len(told) > 12:
            raise InputError(json.dumps([line["sent"].get("reason") for line in sites.audit("two")[-12:]]))
        return with_pool(query, change)

    before = len(sites.audit("two"))
    with pytest.raises(InputError, match=words):
        sites.command(LOGISTIC, tamper=tamper)
    assert {line["sent"]["kind"] for line in sites.audit("two")[before:]} <= {"report", "refusal", "nothing"}


def test_a_share_shows_nothing_to_the_server_and_only_the_total_to_a_site():
    keys = {name: FreshKey(None) for name in "abc"}
    public = {name: PublicKeys.model_validate(key.public) for name, key in keys.items()}
    members = {name: SealedSums(name, key.pair_secrets(name, public), b"job") for name, key in keys.items()}
    own = {name: np.full(500, count) for name, count in zip("abc", (1, 20, 300), strict=True)}
    shares = {name: member.seal(own[name], b"step") for name, member in members.items()}
    assert [set(member.others_total(shares).tolist()) for member in members.values()] == [{320}, {301}, {21}]
    # A site that opens one share finds it masked, and the server's sum of the sealed ones is no total.
    assert len(set(members["a"]._opened("b", base64.b64decode(shares["b"])).tolist())) == 500
    sealed = sum(np.frombuffer(base64.b64decode(share)[96:-16], np.int64) for share in shares.values())
    assert len(set(sealed.tolist())) == 500
