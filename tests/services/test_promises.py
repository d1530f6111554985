"""The promises of docs/security.md and site-limits.md, against a server that writes its own requests."""

import json

import numpy as np
import pytest

from fedlsq.messages.models import Ask, Failure, Question, Reply, Ticket
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.audit import Audit
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.exchange import Slot
from fedlsq.solvers.sums.declaration import OPERATIONS
from support.regression import patients

TICKET = Ticket("e", 1)
FRAME = patients().assign(
    id=np.arange(120),
    name=[f"secret {at}" for at in range(120)],
    rare=["a secret"] * 2 + ["usual"] * 118,
    typo=[*range(119), "7 secret"],
    pay=[-987654.0, *range(1, 120)],
)


def agent(limits=None, **options):
    site = TableSite(FrameTable(FRAME, "t"), "north", LimitFlags(**limits or {}).limits(), print)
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
