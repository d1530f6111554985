"""What an operator is told in a request, and exactly what accepting it lets through."""

import json

import pandas as pd
import pytest

from fedlsq import InputError, SitesError
from fedlsq.services.server.offer import PendingError
from fedlsq.solvers.exchange import Request
from support.plans import spec_of
from support.planted import hospital
from support.processes import run, run_json
from support.studies import WARDS, Sites

BY_WARD = "describe --by ward --column bmi --column unit"


def with_rare_ward(rows=2, level="burns"):
    frame = hospital(0)
    frame.loc[: rows - 1, "ward"] = level
    return frame


def rule_against(sites, command, **how):
    with pytest.raises(SitesError) as caught:
        sites.command(command, **how)
    return caught.value.rules["a"]


def states(sites):
    return [(request.about, request.state) for request in sites.requests().all()]


def test_a_request_names_the_level_and_its_patients_to_the_operator_alone(tmp_path):
    sites = Sites(tmp_path, {"a": with_rare_ward()})
    with pytest.raises(SitesError) as caught:
        sites.command(BY_WARD)
    (request,) = sites.requests().all()
    assert any("2 patients with 'burns'" in each.facts for each in request.refusals), request.refusals
    for elsewhere in (str(caught.value), json.dumps(sites.audit())):
        assert "burns" not in elsewhere
        assert "2 patients" not in elsewhere


def test_accepting_a_rare_group_shows_its_size_and_not_its_patients_values(tmp_path):
    frame = with_rare_ward(1)
    sites = Sites(tmp_path, {"a": frame})
    rule_against(sites, "describe --by ward")
    sites.accept_all()
    found = sites.command("describe --by ward")
    assert found.groups["burns"] == 1
    for column in found.columns.values():
        hidden = [group for group, figures in column.groups.items() if figures.rows is None]
        # With one more group withheld, hers does not follow from the total.
        assert "burns" in hidden
        assert len(hidden) == 2
        assert column.groups["burns"].mean is None
    assert found.columns["bmi"].mean == pytest.approx(frame.bmi.mean())


def test_an_acceptance_is_for_that_analyst_and_that_job_as_often_as_it_is_asked(tmp_path):
    sites, command = Sites(tmp_path, {"a": with_rare_ward()}), "fit 'bmi ~ ward'"
    rule_against(sites, command)
    sites.accept_all()
    for _ in range(2):
        assert "ward[T.burns]" in sites.command(command).terms
        sites.restart()
    assert rule_against(sites, command, analyst="ben") == "min-level-rows"
    assert rule_against(sites, "fit 'lab ~ ward'") == "min-level-rows"
    assert rule_against(sites, BY_WARD) == "min-level-rows"
    sites.decide("denied", 1)
    assert rule_against(sites, command) == "min-level-rows"


def test_an_acceptance_does_not_lift_a_refusal_that_arose_after_the_request(tmp_path):
    sites, command = Sites(tmp_path, {"a": WARDS["a"]}), "fit 'stay ~ exp(bmi / 100) + I(age > 51)'"
    assert rule_against(sites, command) == "grammar"
    sites.fit("stay ~ bmi + I(age > 50)")
    sites.accept_all()
    assert rule_against(sites, command) == "memory"
    first, second = sites.requests().all()
    assert [each.rule for each in first.refusals] == ["grammar"]
    assert (second.state, {each.rule for each in second.refusals}) == ("pending", {"memory"})
    assert "job 2" in second.refusals[0].facts
    sites.accept_all()
    assert sites.command(command).nobs == 79


def test_an_accepted_job_that_fails_at_the_server_shows_nothing_of_later_data(tmp_path):
    def fail_before_any_sum(query):
        if isinstance(query, Request):
            raise InputError("the server gave up")
        return query

    sites, command = Sites(tmp_path, {"a": with_rare_ward()}), "fit 'bmi ~ ward'"
    rule_against(sites, command)
    sites.accept_all()
    with pytest.raises(InputError, match="the server gave up"):
        sites.command(command, tamper=fail_before_any_sum)

    sites.replace_table("a", pd.concat([with_rare_ward(), hospital(1, 30), with_rare_ward(1, "secret")[:1]]))
    reports, share = [], sites.answers["a"].share
    sites.answers["a"].share = lambda query: reports.append(share(query)) or reports[-1]
    assert rule_against(sites, command) == "min-level-rows"
    assert reports
    assert "secret" not in str(reports)
    assert states(sites) == [("refusals", "expired"), ("refusals", "pending")]
    with pytest.raises(InputError, match="request 1 has expired"):
        sites.decide("accepted", 1)


@pytest.mark.parametrize(
    ("command", "shows_own_sums"),
    [
        ("fit 'stay ~ age' --site-effects", True),
        ("fit 'stay ~ age + (1 | Site)'", True),
        ("fit 'stay ~ age + Site'", True),
        ("fit 'stay ~ age' --cov cluster", True),
        ("fit 'stay ~ age'", False),
    ],
)
def test_a_request_says_if_the_sites_own_sums_show_through_the_masks(tmp_path, command, shows_own_sums):
    sites = Sites(tmp_path, masked=True, approve=True)
    with pytest.raises(PendingError):
        sites.command(command)
    (request,) = sites.requests().all()
    assert ("this site's own sums show" in request.words) == shows_own_sums
    assert ("it reads the total" in request.words) != shows_own_sums


def test_a_column_that_came_while_an_approved_description_waited_needs_a_new_approval(tmp_path):
    sites = Sites(tmp_path, {"a": WARDS["a"]}, approve=True)
    with pytest.raises(PendingError):
        sites.describe()
    sites.accept_all()
    sites.replace_table("a", WARDS["a"].assign(hiv=[0, 1] * 40))
    with pytest.raises(PendingError):
        sites.run(spec_of("describe"), again=True)
    first, second = sites.requests().all()
    assert [(each.state, "hiv" in each.words) for each in (first, second)] == [
        ("expired", False),
        ("pending", True),
    ]
    assert {line["sent"]["kind"] for line in sites.audit()} == {"nothing"}
    sites.accept_all()
    assert sites.run(spec_of("describe"), again=True).columns["hiv"].mean == 0.5


def test_an_approval_never_becomes_a_waiver_however_often_it_is_accepted(tmp_path):
    sites = Sites(tmp_path, {"a": with_rare_ward()}, approve=True)
    with pytest.raises(PendingError):
        sites.command(BY_WARD)
    sites.decide("accepted", 1)
    assert rule_against(sites, BY_WARD, again=True) == "min-level-rows"
    sites.decide("accepted", 1)
    assert states(sites) == [("approval", "used"), ("refusals", "pending")]
    with pytest.raises(PendingError):
        sites.command(BY_WARD)
    sites.decide("accepted", 2)
    assert rule_against(sites, BY_WARD, again=True) == "min-level-rows"
    assert "sum" not in {line["sent"]["kind"] for line in sites.audit()}


def test_the_command_shows_a_refusal_with_its_facts_and_then_the_decision(tmp_path):
    sites, folder = Sites(tmp_path, {"a": with_rare_ward(level="\x1b[2Jburns")}), tmp_path / "a"
    assert run("requests", folder).stdout == "nothing has been asked that needs you\n"
    rule_against(sites, BY_WARD, analyst="ana\x1b[1m")

    text = run("requests", folder).stdout
    assert all(line.isprintable() for line in text.splitlines())
    assert text.startswith(r"request 1, pending: ana\x1b[1m asked on ")
    for words in (
        "by ward",
        "for this site alone and not masked",
        "- limit --min-level-rows: ",
        r"2 patients with '\x1b[2Jburns'",
        "lifts these refusals and no others",
        f"fedlsq requests {folder} --accept 1",
    ):
        assert words in text

    listed = run_json("requests", folder)
    (entry,) = listed["requests"]
    expected = {"id": 1, "job": 1, "state": "pending", "about": "refusals", "kind": "describe", "by": "ward"}
    assert (listed["format_version"], {name: entry[name] for name in expected}) == (1, expected)
    assert (entry["analyst"], entry["masked"]) == ("ana\x1b[1m", False)
    assert entry["leaves"] in text
    assert "burns" not in entry["refusal"]
    # The second is for the group that hides the rare one's figures: with those two, it is near to itself.
    assert [(each["rule"], "burns" in each["facts"]) for each in entry["refusals"]] == [
        ("min-level-rows", True),
        ("memory", False),
    ]

    assert run_json("requests", folder, "--accept", 1)["requests"] == [entry | {"state": "accepted"}]
    (denied,) = run("requests", folder, "--deny", 1).stdout.splitlines()
    assert denied.startswith("request 1, denied: ")


def test_the_command_lists_what_waits_last_and_refuses_what_makes_no_sense(tmp_path):
    sites, folder = Sites(tmp_path, {"a": with_rare_ward()}), tmp_path / "a"
    for response in ("bmi", "lab"):
        rule_against(sites, f"fit '{response} ~ ward'")
    sites.decide("denied", 2)
    headings = [line for line in run("requests", folder).stdout.splitlines() if line.startswith("request")]
    assert [line.split(":")[0] for line in headings] == ["request 2, denied", "request 1, pending"]
    for words, cause in (
        ([folder, "--accept", 7], "there is no request 7"),
        ([folder, "--accept", 1, "--deny", 1], "not both"),
        ([tmp_path], "is not the --study folder of an agent"),
    ):
        done = run("requests", *words)
        assert (done.returncode, cause in done.stderr) == (2, True)
    assert states(sites) == [("refusals", "pending"), ("refusals", "denied")]
