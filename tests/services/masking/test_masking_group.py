"""Masks hide a site only among enough real sites that are like it, whatever the server says."""

from dataclasses import replace

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.messages.masked import NEW_KEY, PEERS, PLAN, STALE, TRAITS, Peers, Plan, Roll, masked_slots
from fedlsq.messages.ring import Window, from_digits
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.network.keys import generate, read_public
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.solvers.exchange import Request, Slot, Survey
from support.masking import MaskedRun
from support.regression import patients

PARTS = [patients()[at::4].assign(hospital=f"h{at}", code=at) for at in range(4)]
EMPTY = PARTS[0].assign(y=np.nan)
LINE = Design(response="y", factors=(Factor(expression="x"),), terms=((), ((0, False),)))


def pinning(folder, roles, **demands):
    keys = {name: read_public(generate(name, role, folder)[0]) for name, role in roles.items()}
    return lambda name: MaskPolicy(True, keys[name], keys, **demands)


def own_server(sites, design, roll_for=lambda name, truth: None):
    """One masked sum of y², by a server that tells each site what it likes about the others."""
    reports = {
        name: site.share(Survey({NEW_KEY: True, TRAITS: design}))[name] for name, site in sites.items()
    }
    peers, truth = Peers(keys=reports), {name: report[TRAITS] for name, report in reports.items()}
    slots, window, total = {"squares": Slot()}, Window(21, 25), 0
    for name, site in sites.items():
        told = roll_for(name, truth)
        roll = told and Roll(design=design, traits=told)
        site.share(Survey({PEERS: peers.model_dump()} | ({TRAITS: roll.model_dump()} if roll else {})))
        plan = Plan(
            peers=peers.digest,
            roll=roll and roll.digest,
            counter=1,
            slots=slots,
            windows={"squares": (21, 25)},
        )
        request = Request(
            "gram", masked_slots(slots, {"squares": window}), options={PLAN: plan.model_dump_json()}
        )
        share = site.share(replace(request, design=design))
        assert not share[STALE]
        total = total + share["squares"]
    return from_digits(total, window)[0]


def test_the_server_refuses_a_total_of_fewer_than_three_sites_with_rows():
    with pytest.raises(InputError, match=r"needs 3 sites that add rows.* at b, c"):
        MaskedRun([PARTS[1], EMPTY, EMPTY], formula="y ~ x").finish()
    nothing = np.empty((0, 2)), np.empty(0)
    with pytest.raises(InputError, match="needs 3 sites that add rows"):
        MaskedRun([(np.eye(2), np.ones(2))] * 2 + [nothing] * 2).finish()
    model = MaskedRun([*PARTS[:3], EMPTY], formula="y ~ x").finish()
    np.testing.assert_allclose(model.x, fedlsq.fit("y ~ x", PARTS[:3]).x)


def test_so_do_the_sites_whether_the_server_is_silent_truthful_or_lying(tmp_path):
    masks = pinning(tmp_path, dict.fromkeys("abc", "agent"))
    full = MaskedRun(PARTS[:3], masks).sites
    assert own_server(full, LINE.sent()) == pytest.approx(sum(part.y @ part.y for part in PARTS[:3]))
    sites = MaskedRun([PARTS[1], EMPTY, EMPTY], masks).sites
    for roll_for, cause in (
        (lambda name, truth: None, "it has none itself"),
        (lambda name, truth: truth, "there are fewer"),
        (lambda name, truth: dict.fromkeys(truth, truth["a"]), "is not true"),
        (lambda name, truth: truth | {"x": truth["a"], "y": truth["a"]}, "is not true"),
    ):
        with pytest.raises(InputError, match=cause):
            own_server(sites, LINE.sent(), roll_for)


def test_a_lie_that_suits_each_site_leaves_the_server_with_noise():
    sites = MaskedRun([PARTS[1], EMPTY, EMPTY, EMPTY]).sites
    total = own_server(
        sites, LINE.sent(), lambda name, truth: dict.fromkeys(truth, truth["a"]) | {name: truth[name]}
    )
    assert abs(total) > 1e9


def test_a_relays_key_does_not_count_as_a_site(tmp_path):
    masks = pinning(tmp_path, {"a": "agent", "b": "relay", "c": "relay", "d": "agent", "e": "agent"})
    with pytest.raises(InputError, match="a relay's key does not count"):
        own_server(MaskedRun(PARTS[:3], masks).sites, LINE.sent())
    with pytest.raises(InputError, match="there are fewer"):
        own_server(MaskedRun([*PARTS[:3], EMPTY, EMPTY], masks).sites, LINE.sent(), lambda name, truth: truth)
    assert MaskedRun([*PARTS, PARTS[0]], masks, "y ~ x").finish().nobs == 150


def test_an_absent_peer_is_a_warning_or_a_refusal(tmp_path):
    roles = dict.fromkeys("abcd", "agent") | {"east": "relay"}
    masked = MaskedRun(PARTS[:3], pinning(tmp_path / "1", roles), "y ~ x")
    assert masked.finish().converged
    (line,) = masked.logs["a"]
    assert line.startswith("warning: this run lacks d from --peers")
    masks = pinning(tmp_path / "2", roles, needs_all=True)
    with pytest.raises(InputError, match=r"all of its --peers or not at all, and this run lacks d$"):
        MaskedRun(PARTS[:3], masks, "y ~ x").finish()
    assert MaskedRun(PARTS, masks, "y ~ x").finish().converged


WARDS = [
    part.assign(ward=np.where(part.x > part.x.median(), f"{at} east", f"{at} west"))
    for at, part in enumerate(PARTS)
]


@pytest.mark.parametrize(
    ("formula", "site_effects", "whose", "shown"),
    [
        ("y ~ x * hospital", False, "a, b, c, d", "squares and products"),
        ("y ~ x * code", False, "a, b, c, d", "squares and products"),
        ("y ~ x + I(x * (hospital == 'h1'))", False, "a, b, c, d", "squares and products"),
        ("I(y * (code == 1)) ~ x", False, "a, b, c, d", "squares and products"),
        ("y ~ x * ward", False, "a, b, c, d", "squares and products"),
        ("y ~ x * kind", False, "d", "squares and products"),
        ("y ~ x + hospital", False, "a, b, c, d", "each column"),
        ("y ~ x", True, "a, b, c, d", "each column"),
    ],
)
def test_both_ends_say_whose_sums_the_totals_show(formula, site_effects, whose, shown):
    parts = [part.assign(kind=kind) for part, kind in zip(WARDS, "pppq", strict=True)]
    masked = MaskedRun(parts, formula=formula, site_effects=site_effects)
    (warning,) = (text for text in masked.finish().warnings if "masks" in text)
    assert warning.startswith(f"masks do not hide {whose}: ")
    assert warning.endswith(shown)
    assert {name for name, log in masked.logs.items() if any(shown in line for line in log)} == {
        *whose.split(", ")
    }


@pytest.mark.parametrize(
    "formula", ["y ~ x * kind", "y ~ x * teaching", "y ~ x * beds", "y ~ x * sex", "y ~ x * g"]
)
def test_what_three_sites_share_is_ordinary(formula):
    frame = patients().assign(sex=["f", "f", "f", "f", "m"] * 24)
    parts = [
        frame.sample(40, random_state=at).assign(kind="pq"[at % 2], teaching=at % 2, beds=100 + at)
        for at in range(12)
    ]
    parts[0]["sex"] = "f"
    masked = MaskedRun(parts, formula=formula)
    assert masked.finish().warnings == []
    assert not any(masked.logs.values())


def test_a_site_sees_its_own_factor_in_an_interaction_without_being_told():
    factors = (Factor(expression="x"), Factor(expression=None, levels=tuple("abc")))
    design = Design(response="y", factors=factors, terms=(((0, False), (1, False)),))
    masked = MaskedRun(PARTS[:3])
    own_server(masked.sites, design.sent())
    assert "masks do not hide b: the term 'x:Site' shows" in masked.logs["b"][0]
