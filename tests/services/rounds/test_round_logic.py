"""The barrier and the parent's logic, one event at a time."""

from itertools import permutations

import numpy as np
import pytest

from fedlsq.messages.events import NoticeEvent, SiteEvent
from fedlsq.messages.models import Ask, Failure, Hello, Ping, Pong, Refuse, Reply, Ticket
from fedlsq.messages.shares import to_task
from fedlsq.services.rounds import barrier
from fedlsq.services.rounds.barrier import RoundBarrier
from fedlsq.services.rounds.instructions import Finish, Release, Send
from fedlsq.services.rounds.parent import ParentLogic
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.solvers.exchange import Request, Slot

REQUEST = Request("sum", {"v": Slot()})
TICKET = Ticket(epoch="e", number=1)


def reply(value, ticket=TICKET):
    return Reply(ticket=ticket, arrays={"v": np.array(value, float)})


def open_barrier(names):
    return RoundBarrier(REQUEST, to_task(REQUEST, TICKET, []), {name: [name] for name in names})


def test_the_sum_has_the_same_bits_in_any_order_of_arrival():
    shares = {"a": 1e16, "b": 1.0, "c": -1e16, "d": 3.0}
    for order in permutations(shares):
        round_ = open_barrier(order)
        round_.next_to_ask()
        for name in order:
            assert not round_.is_complete
            round_.deliver(name, reply(shares[name]))
        assert round_.total()["v"] == ((1e16 + 1.0) - 1e16) + 3.0


def test_late_repeated_and_foreign_replies_are_ignored():
    round_ = open_barrier("ab")
    round_.next_to_ask()
    assert round_.deliver("a", reply(1))
    assert not round_.deliver("a", reply(10))
    assert not round_.deliver("z", reply(10))
    assert not round_.deliver("b", reply(10, Ticket(epoch="e", number=0)))
    assert not round_.deliver("b", reply(10, Ticket(epoch="an earlier server", number=1)))
    assert round_.deliver("b", reply(2))
    assert round_.total()["v"] == 3


def test_only_so_many_replies_are_in_flight_behind_a_slow_agent(monkeypatch):
    monkeypatch.setattr(barrier, "IN_FLIGHT_BYTES", 3 * 8)
    round_ = open_barrier("abcdefg")
    assert round_.next_to_ask() == ["a", "b", "c"]
    round_.deliver("b", reply(1))
    round_.deliver("c", reply(1))
    assert round_.next_to_ask() == []
    round_.deliver("a", reply(1))
    assert round_.next_to_ask() == ["d", "e", "f"]


class Bench:
    """A parent whose agents answer every ping, and nothing else, unless they are told to be silent."""

    def __init__(self, names="ab", **policy):
        self.logic = ParentLogic(Policy(**{"children": len(names), "round_timeout": 5} | policy), "e", 0)
        self.now, self.silent, self.seen = 0.0, set(), []
        for name in names:
            self.hello(name)
        self.logic.open(REQUEST, 0)
        self.wait(0)

    def hello(self, name, instance="first", **fields):
        hello = Hello(**{"name": name, "instance": instance, "sites": {name: "rows"}} | fields)
        self.logic.receive(f"{name} {instance}".encode(), hello, self.now)

    def wait(self, seconds):
        for _ in range(int(seconds * 2) + 1):
            self.logic.tick(self.now)
            while instructions := self.logic.outbox.take():
                self.seen += instructions
                for send in instructions:
                    if (
                        isinstance(send, Send)
                        and isinstance(send.message, Ping)
                        and send.peer not in self.silent
                    ):
                        self.logic.receive(
                            send.peer, Pong(serial=send.message.serial, working_on=TICKET), self.now
                        )
            self.now += 0.5

    def of_kind(self, kind):
        return [item for item in self.seen if isinstance(item, kind)]

    def sent(self, kind):
        return [
            (send.peer.decode(), send.message)
            for send in self.of_kind(Send)
            if isinstance(send.message, kind)
        ]

    @property
    def error(self):
        return next((str(finish.error) for finish in self.of_kind(Finish)), None)


def test_an_agent_that_computes_is_not_lost_until_the_rounds_deadline():
    bench = Bench(on_drop=OnDrop.FAIL, compute_timeout=100)
    bench.logic.receive(b"a first", reply(1), 0)
    bench.wait(95)
    assert (bench.error, len(bench.sent(Ask))) == (None, 2)
    bench.wait(10)
    assert bench.error.startswith("agent b was lost: it did not finish a round within 100 s")


def test_a_pause_of_the_server_is_not_the_agents_silence():
    bench = Bench(on_drop=OnDrop.FAIL)
    bench.now += 600
    bench.wait(10)
    assert bench.error is None


def test_waiting_for_agents_to_join_has_an_end():
    bench = Bench("a", children=3, join_timeout=20)
    bench.wait(21)
    assert bench.error == "only 1 of 3 agents joined within 20 s (a)"


def test_an_agent_that_leaves_before_the_start_frees_its_place():
    bench = Bench("a", children=2)
    bench.silent.add(b"a first")
    bench.wait(10)
    bench.hello("b")
    bench.hello("c")
    bench.wait(0)
    assert [peer for peer, _ in bench.sent(Ask)] == ["b first", "c first"]


def test_an_agent_in_a_crash_loop_cannot_hold_a_round_for_ever():
    bench = Bench()
    for life in range(10):
        assert bench.error is None
        bench.logic.unreachable(bench.logic.membership.members["b"].peer, bench.now)
        bench.hello("b", f"life {life}")
        bench.wait(1)
    assert "10 times in one round" in bench.error


def test_a_brief_break_in_the_link_drops_nobody():
    bench = Bench(on_drop=OnDrop.CONTINUE)
    bench.logic.unreachable(b"b first", bench.now)
    bench.wait(1.5)
    bench.hello("b")
    bench.wait(10)
    assert {event.state for event in bench.of_kind(SiteEvent)} == {"joined"}


@pytest.mark.parametrize(
    ("name", "fields", "reason"),
    [
        ("c", {"sites": {"a": "rows"}}, "an agent may speak for itself alone"),
        (
            "c",
            {"role": "relay", "sites": {"a": "rows", "d": "rows"}},
            "the name a is taken, by a site of agent a",
        ),
    ],
)
def test_nobody_can_bring_a_site_in_twice(name, fields, reason):
    bench = Bench("a", children=2)
    bench.hello(name, **fields)
    bench.wait(0)
    assert [message.reason for _, message in bench.sent(Refuse)] == [reason]


def test_a_reply_for_too_few_sites_never_enters_the_sum():
    bench = Bench("a", children=2)
    bench.hello("r", role="relay", sites={"x": "rows", "y": "rows"})
    bench.logic.receive(b"a first", reply(1), 0)
    bench.logic.receive(b"r first", reply(1), 0)
    bench.wait(0)
    assert not bench.of_kind(Release)
    assert "relay r: the reply covers 1 sites instead of 2" in bench.of_kind(NoticeEvent)[0].message


def test_an_outage_that_silences_everyone_drops_nobody():
    bench = Bench("abc", on_drop=OnDrop.CONTINUE)
    bench.silent = {b"a first", b"b first", b"c first"}
    bench.wait(10)
    assert "that leaves 0, and --min-agents is 1" in bench.error
    assert bench.logic.membership.dropped == []


NEW_REQUEST = Request("sum", {"v": Slot()}, needs=("juggle",))


def test_a_task_that_older_children_cannot_do_is_sent_to_nobody_and_names_them():
    bench = Bench(names="", children=3)
    bench.logic.open(NEW_REQUEST, 0)
    bench.hello("a", abilities=["juggle"])
    bench.hello("b")
    bench.hello("east", role="relay", sites={"c": "rows", "d": "rows"}, abilities=["sing"])
    bench.wait(1)
    assert bench.error.startswith("agent b, relay east (for c, d) cannot juggle")
    assert not bench.sent(Ask)


def test_a_site_that_comes_back_under_an_older_release_is_not_asked_again():
    bench = Bench(names="", children=1)
    bench.logic.open(NEW_REQUEST, 0)
    bench.hello("a", abilities=["juggle"])
    bench.wait(1)
    bench.logic.unreachable(b"a first", bench.now)
    bench.hello("a", instance="second")
    bench.wait(1)
    assert bench.error.startswith("agent a cannot juggle")
    assert [(peer, ask.needs) for peer, ask in bench.sent(Ask)] == [("a first", ["juggle"])]


def test_a_refusal_waits_for_the_others_but_not_for_long():
    bench = Bench("abc")
    bench.logic.receive(b"b first", Failure(ticket=TICKET, reason="no"), bench.now)
    bench.wait(2)
    assert not bench.of_kind(Finish)
    bench.logic.receive(b"a first", Failure(ticket=TICKET, reason="never"), bench.now)
    bench.wait(4)
    assert bench.error == "agent a: never; agent b: no"


def test_a_repeated_hello_is_answered_without_a_pass_over_the_members():
    class Counted(dict):
        passes = 0

        def values(self):
            self.passes += 1
            return super().values()

    bench = Bench()
    members = bench.logic.membership.members = Counted(bench.logic.membership.members)
    bench.hello("a")
    assert [(send.peer, type(send.message)) for send in bench.logic.outbox.take()] == [(b"a first", Ping)]
    assert members.passes == 0


def test_a_repeated_hello_with_other_rows_is_still_refused():
    bench = Bench()
    bench.hello("a", sites={"a": "other rows"})
    bench.wait(0)
    assert [message.reason for _, message in bench.sent(Refuse)] == [
        "a has different rows than when the run began"
    ]
