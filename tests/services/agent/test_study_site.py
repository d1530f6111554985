"""What a site in a study lets through: its operator's decisions, the job's own bounds, and its memory."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.messages.codec import decode, encode
from fedlsq.messages.models import Ticket
from fedlsq.messages.shares import to_task
from fedlsq.services.server.offer import PendingError
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.exchange import Request
from fedlsq.solvers.sums.operations import evaluate
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Sites, ward

NEAR = r"differ from those of job 1 \(.*\) by fewer than 3"


def test_a_job_waits_for_the_operator_and_nothing_leaves_meanwhile(tmp_path):
    sites = Sites(tmp_path, approve=True)
    for again in (False, True):
        with pytest.raises(PendingError):
            sites.fit("stay ~ age + sex", again)
    (request,) = sites.requests().all()
    assert (request.state, request.note.analyst) == ("pending", "ana")
    assert [line["sent"]["kind"] for line in sites.audit()] == ["nothing"]
    assert "stay, age, sex" in request.words
    assert "not masked" in request.words
    sites.decide("accepted")
    sites.restart()
    assert_same_fit(sites.fit("stay ~ age + sex", again=True), pooled("stay ~ age + sex", WARDS.values()))
    assert {(line["job"], line["analyst"]) for line in sites.audit()} == {(1, "ana")}
    with pytest.raises(PendingError):
        sites.fit("stay ~ age + sex")
    sites.decide("denied")
    with pytest.raises(InputError, match="its operator has denied this job"):
        sites.fit("stay ~ age + sex", again=True)


def test_an_accepted_number_does_not_serve_for_another_job_nor_without_the_offer(tmp_path):
    sites, offers = Sites(tmp_path, approve=True), []
    with pytest.raises(PendingError):
        sites.fit("stay ~ age")
    sites.decide("accepted")
    with pytest.raises(PendingError):
        sites.fit("stay ~ bmi", again=True)
    sites.fit("stay ~ age", again=True, tamper=lambda query: offers.append(query) or query)
    last = offers[-1]
    forged = replace(last, scope=last.scope._replace(job=last.scope.job.replace('"id":1', '"id":7')))
    with pytest.raises(InputError, match="has not accepted"):
        sites.answers["a"].share(forged)
    with pytest.raises(InputError, match="started for a study"):
        sites.answers["a"].share(replace(last, scope=None))


def fit(formula, **choices):
    return FitSpec(kind="fit", formula=formula, **choices)


@pytest.mark.parametrize(
    ("told", "done"),
    [
        *(
            (fit("stay ~ age + sex"), fit(text))
            for text in ("stay ~ age + bmi", "stay ~ age * sex", "age ~ stay + sex")
        ),
        (fit("stay ~ I(age > 50)"), fit("stay ~ I(age > 60)")),
        *(
            (fit("stay ~ age"), fit("stay ~ age", **choice))
            for choice in ({"weights": "age"}, {"subset": "age > 50"}, {"site_effects": True}, {"cov": "HC3"})
        ),
        (fit("stay ~ age"), fit("stay ~ age", method="apc")),
        (fit("stay ~ age", check=True), fit("stay ~ age")),
        (fit("stay ~ age"), DescribeSpec(kind="describe", columns=["age"])),
        (DescribeSpec(kind="describe"), fit("stay ~ age")),
        (DescribeSpec(kind="describe", columns=["age"]), DescribeSpec(kind="describe")),
        (DescribeSpec(kind="describe"), DescribeSpec(kind="describe", by="sex")),
    ],
)
def test_the_job_that_a_site_is_told_is_all_that_it_computes(tmp_path, told, done):
    with pytest.raises(InputError, match="no part of job 1"):
        Sites(tmp_path, {"a": WARDS["a"]}).run(told, instead=done)


def test_a_job_that_was_told_as_masked_gets_no_plain_sum(tmp_path):
    sites = Sites(tmp_path, masked=True)
    with pytest.raises(InputError, match="no part of job 1"):
        sites.fit(
            "stay ~ age",
            tamper=lambda query: replace(query, options={}) if isinstance(query, Request) else query,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "rule"),
    [
        ("stay ~ exp(age / 100)", "--grammar"),
        ("stay ~ age * hospital", "--secure-sum: masks do not hide"),
        ("stay ~ I(age < 22)", "--min-level-rows"),
    ],
)
def test_a_refused_job_is_listed_and_runs_once_every_operator_has_accepted_it(tmp_path, formula, rule):
    sites = Sites(tmp_path, masked=True)
    with pytest.raises(InputError, match=rule):
        sites.fit(formula)
    assert rule in sites.requests().all()[0].refusal
    sites.requests("a").decide(1, "accepted")
    with pytest.raises(InputError, match=r"^agent b: "):
        sites.fit(formula)
    sites.decide("accepted", 1)
    for _ in range(2):
        assert sites.fit(formula).x == pytest.approx(fedlsq.fit(formula, WARDS).x)
    with pytest.raises(InputError, match=rule):
        sites.fit(formula, cov="HC0")


def test_under_masks_a_subset_must_leave_every_site_some_rows(tmp_path):
    sites = Sites(tmp_path, WARDS | {"d": ward(3)}, masked=True)
    with pytest.raises(InputError, match=r"^agent d: .* the job leaves it no rows"):
        sites.fit("stay ~ age", subset="hospital != 'h3'")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"formula": "stay ~ I(age > 50)"}, {"formula": "stay ~ I(age > 51)"}),
        ({"formula": "stay ~ I(age > 50)"}, {"formula": "bmi ~ sex + I(age < 53)"}),
        ({"formula": "stay ~ I(age > 50)"}, {"formula": "stay ~ 1", "subset": "age > 52"}),
        ({"formula": "stay ~ 1", "subset": "age > 50"}, {"formula": "stay ~ 1", "subset": "age <= 51"}),
        ({"formula": "stay ~ I(age > 50)"}, {"formula": "stay ~ I(abs(age - 51.5) / (age - 51.5))"}),
        ({"formula": "stay ~ sex"}, {"formula": "stay ~ I(sex == 'F' | age < 23)"}),
        ({"formula": "stay ~ sex:I(age > 50)"}, {"formula": "stay ~ I(sex == 'F' & age > 53)"}),
        ({"formula": "stay ~ I(age > 50)"}, {"formula": "I(age > 51) ~ stay"}),
    ],
)
def test_two_jobs_may_not_differ_by_a_row_or_two_even_across_a_restart(tmp_path, first, second):
    frame = WARDS["a"].assign(sex=["F", "M"] * 40, age=range(20, 100))
    sites = Sites(tmp_path, {"a": frame})
    sites.fit(**first)
    frame[::-1].assign(added=1).to_csv(sites.files["a"], index=False)
    sites.restart()
    with pytest.raises(InputError, match=NEAR):
        sites.fit(**second)
    sites.fit(**first)
    sites.fit("stay ~ I(age > 70)")


def test_a_check_is_judged_but_not_remembered(tmp_path):
    sites = Sites(tmp_path)
    assert sites.fit("stay ~ I(age > 51)", check=True).refusals == {}
    sites.fit("stay ~ I(age > 50)")
    check = sites.fit("stay ~ I(age > 51)", check=True)
    assert (list(check.refusals), check.site_rows) == (list("abc"), {})
    assert not any(line["sent"]["kind"] == "sum" for line in sites.audit() if line["job"] != 2)


def test_a_patient_who_is_appended_is_such_a_difference(tmp_path):
    sites = Sites(tmp_path)
    before = sites.fit("stay ~ age").data_versions
    # A twin of an earlier patient is a patient too.
    pd.concat([WARDS["a"], WARDS["a"][5:6]]).to_csv(sites.files["a"], index=False)
    for job in (lambda: sites.fit("stay ~ age"), sites.describe):
        with pytest.raises(InputError, match=r"^agent a: .* its data has been updated"):
            job()
    pd.concat([WARDS["a"], ward(9)[:3]]).to_csv(sites.files["a"], index=False)
    model = sites.fit("stay ~ age")
    assert (model.nobs, [site for site in before if model.data_versions[site] != before[site]]) == (
        243,
        ["a"],
    )


def test_the_groups_of_a_description_count_and_its_quantiles_do_not(tmp_path):
    sites = Sites(tmp_path, {"a": WARDS["a"].assign(old=WARDS["a"].age > 50)})
    sites.describe(by="old")
    with pytest.raises(InputError, match=NEAR):
        sites.fit("stay ~ I(age > 51)")
    sites.fit("stay ~ I(age > 59)")


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_difference_through_missing_values_is_logged_or_refused(tmp_path, is_strict):
    sites = Sites(tmp_path, strict_missing=is_strict)
    sites.fit("stay ~ sex")
    if is_strict:
        with pytest.raises(InputError, match=f"--strict-missing: .* {NEAR}"):
            sites.fit("stay ~ sex + bmi")
    else:
        sites.fit("stay ~ sex + bmi")
        assert [line["job"] for line in sites.audit() if "missing values" in str(line.get("remarks"))] == [2]


def test_a_file_that_changes_during_a_job_or_breaks_costs_no_more_than_a_job(tmp_path):
    sites = Sites(tmp_path)

    def spoil(query):
        if isinstance(query, Request):
            sites.files["a"].write_text("stay,age\n1,secret,3\n")
        return query

    assert sites.fit("stay ~ age", tamper=spoil).x == pytest.approx(fedlsq.fit("stay ~ age", WARDS).x)
    with pytest.raises(
        InputError, match=r"^agent a: its file has changed and cannot be read; its own log says why$"
    ):
        sites.fit("stay ~ age")
    WARDS["a"].to_csv(sites.files["a"], index=False)
    assert sites.fit("stay ~ age").nobs == 240


def test_the_short_way_of_a_loop_keeps_the_audit_and_the_limits(tmp_path):
    sites, asked = Sites(tmp_path, {"a": WARDS["a"]}), []
    sites.fit("I(stay > 5) ~ age", family="binomial", tamper=lambda query: asked.append(query) or query)
    step, site = (
        next(each for each in asked if getattr(each, "operation", "") == "glm_step"),
        sites.answers["a"],
    )

    def answer(number, request):
        return site.answer(decode(encode(to_task(request, Ticket("e", number), []))))

    for number in range(5):
        request = replace(step, arrays=step.arrays | {"x": step.arrays["x"] * number / 5})
        expected, lines = evaluate(site.study.rows(request.design), request), len(sites.audit())
        assert answer(number, request).arrays["score"].tolist() == expected["score"].tolist()
        assert len(sites.audit()) == lines + 1
    assert sites.audit()[-1] | {"time": ""} == sites.audit()[-4] | {"time": ""}
    assert "too far" in answer(5, replace(step, arrays=step.arrays | {"x": np.array([-1000.0, 10])})).reason
    assert sites.audit()[-1]["sent"]["kind"] == "refusal"
    assert "no part of job" in answer(6, replace(step, operation="projection")).reason
