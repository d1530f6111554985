"""`fedlsq audit`: what it says of real jobs, and of logs that are damaged, long or from a later release."""

import json
import time
import tracemalloc
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

from fedlsq import InputError
from fedlsq.services.agent.account import Account
from fedlsq.services.server.offer import PendingError
from support.plans import spec_of
from support.processes import environment, free_address, run, run_json
from support.studies import WARDS, Sites, write_wards

TIME = "2031-02-03T04:05:06.789+00:00"
RARE = "refused by the site's limit --min-level-rows: a level is rare. Merge it"


def line(kind="report", reason=None, asked=None, **fields):
    sent = {"kind": kind, "bytes": 10} | ({} if reason is None else {"reason": reason})
    return (
        json.dumps({"format_version": 1, "time": TIME, **fields, "asked": asked or {}, "sent": sent}) + "\n"
    )


def job(number, *kinds, analyst="ana", study="s", **spec):
    """The lines of one job: its offer, and then an answer of each of these kinds."""
    spec = spec or {"kind": "fit", "formula": f"y ~ x{number}"}
    note = json.dumps({"study": study, "id": number, "analyst": analyst, "spec": spec, "masked": False})
    who = {"job": number, "analyst": analyst}
    offer = line(asked={"question": {"offer": True}, "job": note}, **who)
    return offer + "".join(line(kind, RARE if kind == "refusal" else None, **who) for kind in kinds)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "audit.jsonl"


def counts(entry):
    return {each["kind"]: each["count"] for each in entry["sent"]}


def attempt(sites, command, **how):
    with suppress(InputError, PendingError):
        sites.run(spec_of(command), **how)


@pytest.mark.slow
def test_each_job_has_a_line_with_what_left_and_who_decided(tmp_path):
    sites, folder = Sites(tmp_path, {"a": WARDS["a"]}), tmp_path / "a"
    rare = "fit 'stay ~ I(age < 22)'"
    attempt(sites, "fit 'stay ~ age + log(bmi)' --subset 'age >= 30'")
    attempt(sites, rare, analyst="ben")
    attempt(sites, "fit 'stay ~ exp(age / 100)'")
    attempt(sites, "fit 'stay ~ agee'")
    run("requests", folder, "--accept", 2, env=environment(SUDO_USER="olga"))
    run("requests", folder, "--deny", 3, env=environment(SUDO_USER="omar"))
    attempt(sites, rare, analyst="ben")
    attempt(sites, "describe --by hospital")

    _, fit, accepted, denied, misspelt, lifted, described, _, totals = run(
        "audit", folder
    ).stdout.splitlines()
    assert fit.split()[2:4] == ["1", "ana"]
    assert fit.startswith(sites.audit()[0]["time"][:16].replace("T", " "))
    assert fit.endswith("| fit stay ~ age + log(bmi) (subset age >= 30)")
    assert "unmasked sums" in fit
    assert "REFUSED by the limit --min-level-rows; olga accepted request 2 to lift the job's" in accepted
    assert "REFUSED by the limit --grammar; omar denied request 3" in denied
    assert "REFUSED" not in misspelt
    assert [text for text in (accepted, denied, misspelt) if "sums" in text] == []
    assert "the refusals listed in request 2 are lifted" in lifted
    assert described.endswith("| describe (by hospital)")
    assert totals == "6 jobs: 3 sent unmasked sums, 2 refused"

    entries = run_json("audit", folder)["jobs"]
    assert [entry["refused"] for entry in entries] == [False, True, True, False, False, False]
    assert [(step["state"], step["by"]) for step in entries[1]["requests"]] == [
        ("pending", None),
        ("accepted", "olga"),
    ]
    for entry in entries:
        own = [each["sent"] for each in sites.audit() if each["job"] == entry["job"]]
        left = [each for each in own if each["kind"] not in ("refusal", "nothing")]
        assert counts(entry) == Counter(each["kind"] for each in left)
        assert sum(each["bytes"] for each in entry["sent"]) == sum(each["bytes"] for each in left)


def test_masked_sums_are_told_from_unmasked_and_a_waiting_job_sent_nothing(tmp_path):
    sites = Sites(tmp_path, masked=True, approve=True)
    attempt(sites, "fit 'stay ~ age'")
    sites.accept_all()
    attempt(sites, "fit 'stay ~ age'", again=True)
    attempt(sites, "describe")
    _, ran, waiting, *_ = run("audit", tmp_path / "a").stdout.splitlines()
    assert ", masked sums (" in ran
    assert "unmasked" not in ran
    assert "sent no data; no decision on request 2 to approve the job" in waiting
    sites.decide("denied")
    attempt(sites, "describe", again=True)
    assert "did not answer: its operator has denied this job" in run("audit", tmp_path / "a").stdout


def test_a_log_that_is_kept_elsewhere_is_found_from_the_folder(tmp_path):
    Sites(tmp_path, {"a": WARDS["a"]}, audit=tmp_path / "elsewhere").fit("stay ~ age")
    assert [entry["asked"] for entry in run_json("audit", tmp_path / "a")["jobs"]] == [
        {"kind": "fit", "formula": "stay ~ age"}
    ]


@pytest.mark.slow
async def test_single_runs_that_share_a_file_have_a_line_each(launch, tmp_path, log):
    file = write_wards(tmp_path)["a"]
    for words in (["stay ~ age", "--subset", "age > 30"], ["stay ~ I(age < 22)"], ["stay ~ . - hospital"]):
        address = free_address()
        server = await launch("server", "--bind", address, "--agents", 1, "--formula", *words)
        agent = await launch("agent", file, "--connect", address, "--audit", log)
        await server.exit_code(), await agent.exit_code()
    first, refused, last = run_json("audit", log)["jobs"]
    assert (first["job"], first["analyst"], first["asked"]["formula"]) == (None, None, "stay ~ age")
    assert "30" in first["asked"]["subset"]
    assert (refused["refused"], refused["refusals"][0]["rule"]) == (True, "min-level-rows")
    assert ["sum" in counts(entry) for entry in (first, refused, last)] == [True, False, True]


@pytest.mark.parametrize(
    ("story", "runs"),
    [
        ("RR", []),
        ("RRR", [[1, 2, 3]]),
        ("R..R.R", [[1, 4, 6]]),
        ("RR...R", []),
        ("RRR...RRRR", [[1, 2, 3], [7, 8, 9, 10]]),
        ("RbRb", []),
        ("RbbbRR", [[1, 5, 6], [2, 3, 4]]),
        ("sss", []),
    ],
)
def test_runs_of_refusals_are_found_for_each_analyst(log, story, runs):
    """R is a job of ana's that is refused, a dot one that is answered, s one that goes on, b one of ben's."""
    answers = {"R": ["refusal", "report"], "b": ["refusal"], ".": ["sum"], "s": ["refusal", "sum"]}
    log.write_text(
        "".join(
            job(number, *answers[mark], analyst="ben" if mark == "b" else "ana")
            for number, mark in enumerate(story, 1)
        )
    )
    assert [[each.number for each in run] for run in Account(log).runs_of_refusals()] == runs


def test_a_run_is_pointed_out_below_the_jobs(log):
    log.write_text(job(1, "refusal") + job(2, "sum") + job(3, "refusal") + job(4, "refusal"))
    assert run("audit", log).stdout.splitlines()[-1] == (
        "a run of refusals: ana had 3 jobs refused "
        "between 2031-02-03 04:05 and 2031-02-03 04:05 (jobs 1, 3, 4)"
    )
    assert run_json("audit", log)["runs_of_refusals"] == [
        {"analyst": "ana", "jobs": [1, 3, 4], "started": TIME, "ended": TIME}
    ]


def test_a_number_that_a_server_uses_again_is_another_job(log):
    log.write_text(job(1, "sum") + job(1, "masked sum", study="new") + job(1, study="new", kind="describe"))
    assert [(each.study, each.asked["kind"], set(each.answers)) for each in Account(log).jobs] == [
        ("s", "fit", {"report", "sum"}),
        ("new", "fit", {"report", "masked sum"}),
        ("new", "describe", {"report"}),
    ]


def test_kinds_of_job_and_of_answer_that_it_does_not_know_go_by_their_names(log):
    log.write_text(job(1, "sketch", "sketch", kind="forecast", steps=[{"ahead": 3}]) + line(job=1, extra=1))
    assert "sketch (2) | forecast (steps {'ahead': 3})" in run("audit", log).stdout
    assert counts(run_json("audit", log)["jobs"][0]) == {"report": 1, "sketch": 2}


def test_other_peoples_text_stays_text(log):
    evil = "\x1b[2J\r\n\x9b\u202e[bold]"
    request = {"id": 1, "about": evil, "state": "denied", "by": evil}
    log.write_text(
        job(1, evil, analyst=evil, kind=evil, formula=evil, subset=evil)
        + line("refusal", evil, job=1, analyst=evil, remarks=[evil])
        + line("nothing", job=1, analyst=evil, request=request)
        + line(asked={"question": {"ask": "kinds", "formula": "y ~ \ud800"}})
    )
    lines = run("audit", log).stdout.split("\n")
    assert all(text.isprintable() for text in lines)
    assert len(lines) == 6
    assert lines[1].count(r"\x1b[2J") == 9
    assert run("audit", log, "--json").stdout.isascii()


@pytest.mark.parametrize("note", ["[" * 10_000, "null", '{"id": "x"}', job(1).replace("y ~", "")])
def test_a_job_that_the_site_could_not_read_is_still_listed(log, note):
    log.write_text(line("refusal", "it does not understand the job", {"question": {}, "job": note}))
    (entry,) = Account(log).jobs
    assert (entry.asked, list(entry.reasons)) == ({}, ["it does not understand the job"])


def test_damage_costs_only_the_lines_that_it_is_in(log):
    offer, answer = job(2, "sum").encode().splitlines(keepends=True)
    parts = [job(1, "sum").encode(), offer[:70], offer, b"\0" * 500, answer, b"\xff\xfe\n", b"\n"]
    parts += [answer.replace(b'"bytes": 10', b'"bytes": "x"'), answer.replace(b"\n", b"\r\n"), answer[:-9]]
    log.write_bytes(b"".join(parts))
    found = run_json("audit", log)
    assert [counts(entry) for entry in found["jobs"]] == [{"report": 1, "sum": 1}, {"report": 1, "sum": 2}]
    assert found["damaged"] == {"count": 5, "lines": [3, 4, 5, 7, 9]}
    assert "warning: 5 lines are damaged" in run("audit", log).stdout
    assert "warning: 5 lines are damaged" in run("audit", log, "--json").stderr


def test_no_line_is_lost_without_a_word_whatever_bytes_are_cut_out(tmp_path, log):
    sites = Sites(tmp_path, {"a": WARDS["a"]})
    for command in ("fit 'stay ~ age'", "fit 'stay ~ I(age < 22)'", "describe --column age"):
        attempt(sites, command)
    whole, random = (tmp_path / "a/audit.jsonl").read_bytes(), np.random.default_rng(0)
    for _ in range(100):
        start = random.integers(len(whole))
        end = start + random.integers(1, 60)
        log.write_bytes(whole[:start] + random.choice([b"", b"\xff", b"\n", b'"']) + whole[end:])
        account = Account(log)
        read = sum(each.answers.total() + each.reasons.total() + len(each.requests) for each in account.jobs)
        lost = whole.count(b"\n") - read
        assert lost == 0 or (lost <= 2 and account.damaged_count)


def test_what_is_no_log_is_refused_and_an_empty_log_is_not(tmp_path, log):
    table = write_wards(tmp_path)["a"]
    (newer := tmp_path / "newer").write_text(job(1).replace('"format_version": 1', '"format_version": 2'))
    (edited := tmp_path / "edited").write_text(job(1).replace("+00:00", "Z"))
    for place, cause in (
        (edited, "as an agent wrote it"),
        (tmp_path, "has no audit.jsonl"),
        (tmp_path / "absent", "No such file"),
        (table, "is not an audit log"),
        (newer, "from a newer release"),
    ):
        done = run("audit", place)
        assert (done.returncode, done.stdout) == (2, "")
        assert cause in done.stderr
    log.touch()
    assert run("audit", tmp_path).stdout == "the log holds no job\n"


@pytest.mark.slow
def test_a_long_log_takes_seconds_and_no_memory_for_its_rounds(log):
    def write(rounds):
        with log.open("w") as stream:
            for number in range(10):
                stream.write(job(number))
                stream.writelines([line("sum", job=number, analyst="ana")] * (rounds // 10))

    write(1_000_000)
    start = time.process_time()
    assert [each.answers["sum"] for each in Account(log).jobs] == [100_000] * 10
    assert time.process_time() - start < 30
    write(50_000)
    tracemalloc.start()
    try:
        Account(log)
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()
