"""The promises of docs/security.md and site-limits.md, against a server that writes its own requests.

The second half replays what each kind of job and of model really asks, so it covers every operation.
"""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq.messages.models import Ask, Failure, Question, Reply, Ticket
from fedlsq.messages.shares import to_task
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.audit import Audit
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.shards.formulas.design import Design, Factor, read_design
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.saved_model import SavedModelSpec
from fedlsq.shards.jobs.weighting import split_design
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.sums.declaration import OPERATIONS
from support.catalogued import EXAMPLES, MATRICES, MODELS, TABLES, needs_table, plain_run
from support.puppets import answers_for
from support.regression import patients

TICKET = Ticket("e", 1)
FRAME = patients().assign(
    id=np.arange(120),
    name=[f"secret {at}" for at in range(120)],
    rare=["a secret"] * 2 + ["usual"] * 118,
    typo=[*range(119), "7 secret"],
    pay=[-987654.0, *range(1, 120)],
)


def agent(limits=None, frame=FRAME, **options):
    site = TableSite(FrameTable(frame, "t"), "north", LimitFlags(**limits or {}).limits(), print)
    return SiteAnswers("north", lambda: site, print, **options)


def design(*expressions, response="y", levels=None, **fields):
    factors = tuple(Factor(expression=text, levels=levels) for text in expressions)
    terms = tuple(((at, False),) for at in range(len(factors)))
    return Design(response=response, factors=factors, terms=terms, **fields).sent()


def ask(operation, text, **arrays):
    return Ask(ticket=TICKET, operation=operation, slots={"squares": Slot()}, design=text, arrays=arrays)


def every_way_to_ask(text):
    yield from (ask(operation, text, x=np.ones(1), w=np.eye(1), v=np.ones(1)) for operation in OPERATIONS)
    for question in (
        {"ask": "levels", "design": text},
        {"ask": "levels", "final": text},
        {"mask_key": True, "mask_traits": text},
    ):
        yield Question(ticket=TICKET, question=question)


@pytest.mark.parametrize(
    ("limits", "text"),
    [
        ({"min_rows": 121}, design("x")),
        ({}, design("name", levels=tuple(FRAME.name))),
        ({}, design("rare", levels=("a secret", "usual"))),
        ({"allow_columns": "y,x"}, design("x", weights="w")),
        ({"allow_columns": "y,x"}, design("x", response="I(y + 0 * id)")),
        ({"allow_formula": ["y ~ x"]}, design("I(x + 1)")),
        ({"grammar": "plain"}, design("I(x % 2)")),
    ],
)
def test_no_operation_or_question_gets_past_a_limit(limits, text):
    site = agent(limits)
    for task in every_way_to_ask(text):
        answer = site.answer(task)
        assert isinstance(answer, Failure)
        assert answer.reason.startswith("refused by the site's limit")


@pytest.mark.parametrize(
    "text",
    [
        design("typo"),
        design("log(pay)"),
        design("x", weights="pay"),
        design("name"),
        design("rare", levels=("usual",)),
        design("C(pay)", levels=("1",)),
        design("I(rare == 'usual' | name == 'x')", text_columns=("rare", "name")),
    ],
)
def test_no_error_or_report_quotes_a_cell(text):
    site = agent()
    for task in every_way_to_ask(text):
        said = site.answer(task).model_dump_json()
        assert "secret" not in said
        assert "987654" not in said


def test_a_hidden_column_cannot_be_told_from_an_absent_one():
    def answers(name):
        site = agent({"allow_columns": "y,x"})
        tasks = [
            Question(ticket=TICKET, question={"ask": "names"}),
            Question(ticket=TICKET, question={"ask": "kinds", "columns": [name]}),
            Question(ticket=TICKET, question={"ask": "kinds", "columns": ["x"], "joined": [name]}),
            *every_way_to_ask(design(name)),
        ]
        return [site.answer(task).model_dump_json().replace(name, "?") for task in tasks]

    assert answers("rare") == answers("rave")


@pytest.mark.parametrize(
    "terms", [("x", "I(id > 50)", "I(id > 53)"), ("id", "I(id**2)", "I(1 / (id + 0.1))")]
)
def test_the_best_w_for_a_row_still_mixes_it_with_others(terms):
    site = agent()
    ((a, _),) = site.open_site().rows(design(*terms)).blocks()
    slots = {"gram": Slot((1,))}
    for row, w in enumerate(np.linalg.pinv(a).T):
        task = Ask(
            ticket=TICKET, operation="gram", slots=slots, design=design(*terms), arrays={"w": w[:, None]}
        )
        assert (a[row] @ w) ** 2 <= 0.9999 * site.answer(task).arrays["gram"][0]


def test_a_site_that_insists_on_masks_sends_no_plain_sum():
    site = agent(masks=MaskPolicy(is_required=True))
    for task in every_way_to_ask(design("x")):
        answer = site.answer(task)
        assert "masked sums only" in answer.reason if isinstance(task, Ask) else not answer.arrays


def test_the_audit_log_has_a_line_for_each_answer_and_no_values(tmp_path):
    site = agent(audit=Audit(path := tmp_path / "audit"))
    tasks = [*every_way_to_ask(design("x")), ask("gradient", design("x"), x=np.array([1234.5678]))]
    answers = [site.answer(task) for task in tasks]
    kinds = [json.loads(line)["sent"]["kind"] for line in path.read_text().splitlines()]
    assert [kind == "refusal" for kind in kinds] == [isinstance(answer, Failure) for answer in answers]
    assert "1234.5" not in path.read_text()
    assert str(int(answers[-1].arrays["squares"])) not in path.read_text()


def test_nothing_is_sent_that_the_audit_log_lacks(tmp_path):
    site, task = agent(audit=Audit(path := tmp_path / "audit")), ask("gram", design("x"))
    path.unlink()
    path.mkdir()
    assert site.answer(task) == Failure(ticket=TICKET, reason="it cannot write its audit log")
    path.rmdir()
    assert isinstance(site.answer(task), Reply)
    assert json.loads(path.read_text())["asked"]["design"] == design("x")


def test_the_reason_for_a_refusal_is_not_sent_if_the_audit_log_lacks_it(tmp_path):
    site, task = agent({"min_rows": 121}, audit=Audit(path := tmp_path / "audit")), ask("gram", design("x"))
    assert "--min-rows" in site.answer(task).reason
    path.unlink()
    path.mkdir()
    assert site.answer(task).reason == "it cannot write its audit log"


# ---- What each kind of job and of model really asks ----

TABLE = TABLES["a"]
ON_TABLES = [example for example in EXAMPLES if needs_table(example)]
# The jobs that fit a model, or apply one.
FITS = [example for example, spec in EXAMPLES.items() if isinstance(spec, FitSpec | SavedModelSpec)]
REFUSED = "refused by the site's limit"


@cache
def real_requests(example):
    """The example's last request for each operation under each design."""
    queries = [query for query, _ in plain_run(example).exchanges if isinstance(query, Request)]
    return list({(query.operation, query.design): query for query in queries}.values())


def distinct_requests(examples):
    """The same for several examples, without the requests that they have in common."""
    requests = [request for example in examples for request in real_requests(example)]
    return list({(request.operation, request.design): request for request in requests}.values())


def answer_to(site, request, **arrays):
    return site.answer(to_task(replace(request, arrays={**request.arrays, **arrays}), TICKET, []))


def reason_of(answer):
    return answer.reason if isinstance(answer, Failure) else ""


@pytest.mark.parametrize(
    "example", [pytest.param(name, marks=() if name == "Poisson" else pytest.mark.slow) for name in MODELS]
)
def test_the_limits_judge_every_row_of_a_table_that_takes_many_blocks(example):
    large = pd.concat([TABLE] * (150_000 // len(TABLE)), ignore_index=True)
    design = real_requests(example)[-1].design
    assert agent(frame=large).open_site().rows(design).count == len(large)
    large.loc[len(large) - 1, "x"] = 1e9
    with pytest.raises(fedlsq.InputError, match="singles out a row"):
        agent(frame=large).open_site().rows(design)


def test_the_examples_use_every_operation():
    """An operation that fails here is either needless, or needs an example in `support/catalogued.py`."""
    assert {request.operation for request in distinct_requests(EXAMPLES)} == OPERATIONS.keys()


def test_the_default_limits_let_every_real_request_through():
    site = agent({"max_fit_rounds": 0}, TABLE)
    for request in distinct_requests(ON_TABLES):
        assert reason_of(answer_to(site, request)) == "", request


@pytest.mark.parametrize(
    ("flag", "limits", "frame"),
    [
        ("--min-rows", {"min_rows": len(TABLE) + 1}, TABLE),
        ("--min-rows-per-parameter", {"min_rows_per_parameter": len(TABLE) // 2}, TABLE),
        ("--min-level-rows", {}, TABLE.assign(g=["c", "c", *np.resize(["a", "b"], len(TABLE) - 2)])),
        ("--allow-columns", {"allow_columns": ",".join(TABLE.columns.drop("x"))}, TABLE),
        ("--allow-formula", {"allow_formula": ["w ~ z"]}, TABLE),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_sum_of_any_model_gets_past_a_limit(flag, limits, frame):
    site = agent(limits, frame)
    for request in distinct_requests(FITS):
        assert reason_of(answer_to(site, request)).startswith(f"{REFUSED} {flag}:"), request


@pytest.mark.parametrize(
    "limits", [{"min_rows": len(TABLE) + 1}, {"allow_columns": "w,z"}], ids=["too few rows", "hidden column"]
)
def test_no_sum_of_any_job_tells_of_values_that_a_limit_covers(limits):
    """A job may withhold a figure instead of refusing. Its answer must then be the same for other values."""
    tables = [TABLE, TABLE.assign(x=TABLE.x + 1)]
    limited = [agent(limits, table) for table in tables]
    unlimited = [answers_for("north", table) for table in tables]

    def are_the_same(sites, request):
        one, other = (answer_to(site, request) for site in sites)
        if isinstance(one, Failure) or isinstance(other, Failure):
            return reason_of(one) == reason_of(other)
        return all(np.array_equal(one.arrays[name], other.arrays[name]) for name in one.arrays)

    assert all(are_the_same(limited, request) for request in distinct_requests(ON_TABLES))
    for example in ON_TABLES:
        assert not all(are_the_same(unlimited, request) for request in real_requests(example)), example


@pytest.mark.parametrize("cell", ["7 secret", -987654.0], ids=["text", "out of range"])
def test_no_error_of_any_job_quotes_a_cell(cell):
    # Every response is spoiled, and the terms are not, so that each model comes to read its own.
    responses = TABLE.columns.drop(["x", "g", "person"])
    site = agent(frame=TABLE.assign(**{name: [cell, *TABLE[name][1:]] for name in responses}))
    reasons = [reason_of(answer_to(site, request)) for request in distinct_requests(ON_TABLES)]
    assert any(reasons)
    assert [reason for reason in reasons if "secret" in reason or "987654" in reason] == []


def keeps_its_weights(site, request):
    """Whether the sums are quadratic in the coefficients, as they are if those do not weigh the rows."""
    x = request.arrays["x"]
    answers = [answer_to(site, request, x=x + step / 100).arrays for step in range(4)]
    sums = np.array([np.concatenate([array.ravel() for array in each.values()]) for each in answers])
    return np.abs(np.diff(sums, 3, axis=0)).max() <= 1e-11 * np.abs(sums).max()


def steep_coefficients(request):
    """Coefficients of "x + g" that set the row with the least x apart, whichever way a model weighs it."""
    model = read_design(split_design(request.design)[1])
    by_term = model.coefficients_by_term()
    intercepts = by_term.get("Intercept", [])
    for slope in (-60, -20, 20, 60):
        x = np.zeros(len(model.coefficients))
        x[by_term["x"]] = slope
        x[intercepts] = 0.01 - slope * TABLE.x.min()
        if model.kind.response.is_ordered:
            x[intercepts] = np.arange(len(intercepts)) / 10 - x[intercepts]
        yield x


def test_every_sum_whose_weights_the_server_chooses_is_guarded():
    """This judges each operation by what it computes, and not by what it declares."""
    unlimited = answers_for("north", TABLE)
    with_coefficients = [request for request in distinct_requests(FITS) if "x" in request.arrays]
    weighed = [request for request in with_coefficients if not keeps_its_weights(unlimited, request)]
    assert {"glm_step", "cox_step", "row_scores", "arm_balance", "prediction_errors", "mean_prediction"} <= {
        request.operation for request in weighed
    }
    site = agent({"max_fit_rounds": 0}, TABLE)
    for request in weighed:
        assert OPERATIONS[request.operation].is_guarded, request
        if request.arrays["x"].shape[0] > 1:
            reasons = (reason_of(answer_to(site, request, x=x)) for x in steep_coefficients(request))
            assert any(reason.startswith(f"{REFUSED} --min-level-rows") for reason in reasons), request


def test_a_site_that_insists_on_masks_sends_no_real_sum_in_the_clear():
    table, matrix = (
        answers_for("north", rows, masks=MaskPolicy(is_required=True)) for rows in (TABLE, MATRICES["a"])
    )
    for request in distinct_requests(EXAMPLES):
        site = matrix if request.design is None else table
        assert "masked sums only" in reason_of(answer_to(site, request)), request


def test_the_audit_log_names_every_real_sum_that_left(tmp_path):
    site = agent({"max_fit_rounds": 0}, TABLE, audit=Audit(path := tmp_path / "audit"))
    requests = distinct_requests(ON_TABLES)
    for request in requests:
        answer_to(site, request)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["asked"]["operation"] for line in lines] == [request.operation for request in requests]
    assert {line["sent"]["kind"] for line in lines} == {"sum"}
    assert {request.design for request in requests} <= {line["asked"].get("design") for line in lines}
