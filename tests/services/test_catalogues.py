"""What the catalogues do not list is refused, and what is newly declared is guarded."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.messages.jobs import read_spec, spec_text
from fedlsq.orchestrator.jobs.catalogue import SERVER_HALVES, server_half
from fedlsq.shards.jobs.catalogue import SITE_HALVES
from fedlsq.shards.jobs.fit import FitAtSite
from fedlsq.shards.jobs.formula_half import FormulaHalf
from fedlsq.solvers.exchange import Request, Slot, Survey
from fedlsq.solvers.sums.declaration import OPERATIONS, operation
from fedlsq.solvers.sums.rows import Rows
from support.catalogued import JOBS, MATRICES, MODELS, TABLES, answer_of, plain_run
from support.puppets import answers_for
from support.studies import Sites, single_run_site


def last_request(example):
    return next(query for query, _ in reversed(plain_run(example).exchanges) if isinstance(query, Request))


@pytest.fixture
def site(tmp_path):
    """A site with a table and the default limits, outside any study."""
    return single_run_site(tmp_path, TABLES["a"])


@pytest.fixture
def study_site(tmp_path):
    """A site in a study that has just answered a logistic fit, and the last request of that fit."""
    sites, asked = Sites(tmp_path, {"a": TABLES["a"]}), []
    sites.run(MODELS["Binomial"], tamper=lambda query: asked.append(query) or query)
    site = sites.answers["a"]
    assert site.share(asked[-1]).keys() == asked[-1].slots.keys()
    return site, asked[-1]


@pytest.fixture
def declare():
    """Declare the operation `newcomer`, which counts the rows, until the end of the test."""

    def newcomer(rows, request):
        return {"rows": rows.count}

    yield lambda **declared: operation(Rows, **declared)(newcomer)
    del OPERATIONS["newcomer"]


def for_newcomer(request, **arrays):
    return replace(request, operation="newcomer", slots={"rows": Slot()}, arrays=arrays)


def test_the_sites_and_the_server_know_the_same_jobs():
    assert sorted(half.spec_type.job_name() for half in SITE_HALVES) == sorted(set(SERVER_HALVES))


@pytest.mark.parametrize("job", JOBS)
def test_a_job_travels_as_text_and_its_result_is_stored_whole(job):
    spec, result = JOBS[job], plain_run(job).runner.result
    assert read_spec(spec_text(spec)) == spec
    stored = json.loads(json.dumps(result._stored()))
    assert answer_of(server_half(job).read_result(spec.as_asked(), stored)) == answer_of(result)


def test_no_two_jobs_claim_one_question_or_one_design():
    claims = [question for half in SITE_HALVES for question in half.questions]
    assert len(claims) == len(set(claims))
    for half in SITE_HALVES:
        if half.needs_table:
            fields = json.loads(last_request(half.spec_type.job_name()).design)
            answering = FitAtSite if issubclass(half, FormulaHalf) else half
            assert [each for each in SITE_HALVES if each.design_field in fields] == [answering]


def test_a_server_refuses_an_unknown_job():
    with pytest.raises(InputError, match="not valid, or is from a newer release"):
        read_spec('{"kind": "forecast"}')
    with pytest.raises(InputError, match="does not know the kind of job 'forecast'"):
        server_half("forecast")


@pytest.mark.parametrize("change", [{"kind": "forecast"}, {"horizon": 3}], ids=["job", "option"])
def test_a_site_in_a_study_refuses_an_unknown_job_or_option(study_site, change):
    site, request = study_site
    note = json.loads(request.scope.job)
    note["spec"] |= change
    with pytest.raises(InputError, match="does not understand the job: upgrade"):
        site.share(replace(request, scope=request.scope._replace(job=json.dumps(note))))


def test_a_site_refuses_the_questions_and_designs_of_an_unknown_job(site):
    with pytest.raises(InputError, match="does not understand the server's question"):
        site.share(Survey({"ask": "seasons"}))
    with pytest.raises(InputError, match="the design is not valid"):
        site.share(replace(last_request("fit"), design='{"forecast": "y"}'))


def test_a_site_refuses_an_unknown_operation(site):
    for each, example in ((site, "fit"), (answers_for("a", MATRICES["a"]), "solve")):
        with pytest.raises(InputError, match="does not know the operation 'every_row'"):
            each.share(replace(last_request(example), operation="every_row"))


def test_an_unknown_kind_of_model_is_refused_as_an_option_in_a_design_and_in_a_file(site, tmp_path):
    with pytest.raises(InputError, match=r"no family 'tweedie'; choose from .*poisson"):
        fedlsq.fit("visits ~ x", TABLES, family="tweedie")

    request = last_request("Poisson")
    assert site.share(request)
    with pytest.raises(InputError, match="the design is not valid"):
        site.share(replace(request, design=request.design.replace("poisson", "tweedie")))

    path = tmp_path / "model.json"
    plain_run("Poisson").runner.result.save(path)
    path.write_text(path.read_text().replace("poisson", "tweedie"))
    with pytest.raises(InputError, match=r"model\.json"):
        fedlsq.Model.load(path)


@pytest.mark.parametrize(("declared", "is_refused"), [({}, True), ({"is_guarded": False}, False)])
def test_a_new_operation_is_guarded_unless_it_says_otherwise(site, declare, declared, is_refused):
    declare(**declared)
    request = last_request("Binomial")
    assert site.share(for_newcomer(request, x=np.zeros(4), w=np.eye(4)))["rows"] == 100
    steep = for_newcomer(request, x=np.array([-60 * TABLES["a"].x.min(), 60, 0, 0]), w=np.eye(4))
    if is_refused:
        with pytest.raises(InputError, match="--min-level-rows"):
            site.share(steep)
    else:
        assert site.share(steep)["rows"] == 100


def test_a_new_operation_is_no_part_of_a_studys_job_until_a_kind_names_it(declare, request):
    declare()
    site, last = request.getfixturevalue("study_site")
    with pytest.raises(InputError, match="no part of job 1"):
        site.share(for_newcomer(last, x=np.zeros(4), w=np.eye(4)))


def test_an_operations_name_cannot_be_taken_twice(declare):
    declare()
    with pytest.raises(ValueError, match="already an operation named newcomer"):
        declare(is_guarded=False)
    assert OPERATIONS["newcomer"].is_guarded
