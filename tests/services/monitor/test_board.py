"""What a monitor makes of a run's events."""

import tracemalloc

import numpy as np
import pytest

import fedlsq
from fedlsq.messages.events import EndEvent, NoticeEvent, SiteEvent, StartEvent
from fedlsq.services.job_runner import end_event
from fedlsq.services.monitor import wording
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.curve import MOST_POINTS
from fedlsq.services.monitor.feed import Update
from fedlsq.services.monitor.outcome import result_table
from support.watching import board_of, round_event, rounds, site, status


def test_a_long_curve_keeps_its_ends_and_is_thinned_evenly():
    kept = [point.round for point in board_of(rounds(10_001)).curve.points]
    assert MOST_POINTS / 2 <= len(kept) <= MOST_POINTS
    assert (kept[0], kept[-1]) == (1, 10_001)
    assert len(set(np.diff(kept[:-1]))) == 1


def test_the_monitors_memory_is_flat():
    board = board_of()

    def memory_after(first, last):
        for n in range(first, last):
            events = [round_event(n), NoticeEvent(message=f"n{n}"), SiteEvent(site=f"s{n}", state="lost")]
            board.apply(Update(events, status([site(f"s{n}")])))
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        # The curve is at its fullest at both readings.
        early, late = memory_after(1, 990), memory_after(990, 3960)
    finally:
        tracemalloc.stop()
    assert late < 1.05 * early


def test_time_left_is_that_of_a_geometric_decay():
    board = board_of(rounds(300))
    assert board.seconds_left() == pytest.approx(5)
    assert wording.facts(board)["rate"] == "100 rounds/s"
    assert wording.headline(board)[:2] == ("Converging", "the error falls tenfold every 100 rounds")


def test_time_left_allows_for_ipg_speeding_up():
    board = board_of([round_event(n, 10 ** (-8 * (n / 1000) ** 2)) for n in range(1, 201)])
    assert board.rounds_left() == pytest.approx(800)


def test_time_left_ends_at_the_round_limit():
    board = board_of(rounds(300), max_rounds=400)
    assert board.seconds_left() == pytest.approx(1)
    assert "--max-rounds" in wording.headline(board).detail


def test_a_wait_for_a_lost_site_does_not_spoil_the_rate():
    events = [round_event(n, seconds=n / 100 + 60 * (n > 250)) for n in range(1, 301)]
    assert board_of(events).curve.rate() == pytest.approx(100)


@pytest.mark.parametrize(("growth", "title"), [(1.0, "Not improving"), (1.1, "Diverging")])
def test_no_end_is_promised_when_the_error_does_not_fall(growth, title):
    board = board_of([round_event(n, growth**n) for n in range(1, 100)])
    assert wording.headline(board).title == title
    assert wording.facts(board)["time left"] == wording.NOTHING


def test_rounds_that_are_run_again_replace_the_earlier_ones():
    board = board_of([*rounds(50), StartEvent(job={}, resumed=True), round_event(41, 0.25)])
    assert [point.round for point in board.curve.points] == list(range(1, 42))
    assert board.curve.latest.error == 0.25


def test_a_new_run_at_the_same_address_starts_a_clean_board():
    board = board_of([*rounds(50), EndEvent(outcome="paused", message="stopped"), StartEvent(job={})])
    assert (board.curve.points, board.ending, len(board.notes)) == ([], None, 1)


@pytest.mark.parametrize(
    ("culprit", "detail"),
    [
        (site("b", "lost", waiting_seconds=7.0), "lost b;"),
        (site("b", "computing", waiting_seconds=7.0), "no reply from b for 7 s"),
        (site("b", "computing", waiting_seconds=7.0, via="east"), "no reply from relay east for 7 s"),
    ],
)
def test_the_headline_names_who_holds_the_run_up(culprit, detail):
    board = board_of(rounds(300), [site("a"), culprit])
    assert detail in wording.headline(board).detail
    assert board.seconds_left() is None


def test_rounds_that_are_always_slow_are_no_alarm():
    board = board_of(rounds(300), [site("a", "computing", reply_seconds=8.0, waiting_seconds=7.0)])
    assert wording.headline(board).title == "Converging"


def test_one_slow_reply_counts_once_however_often_it_is_reported():
    board = board_of(rounds(3), [site("a", reply_seconds=0.01)])
    for _ in range(30):
        board.apply(Update([], status([site("a", reply_seconds=0.11)], exchanges=6)))
    assert wording.site_rows(board)[0].reply == "25 ms"


def test_the_board_says_what_it_waits_for():
    board = Board("tcp://127.0.0.1:5555")
    assert wording.headline(board).title == "Waiting for the server"
    board.apply(Update([], status([site("a")], expected=3, exchanges=0)))
    assert wording.headline(board).detail == "1 of 3 have joined"
    board.apply(Update([], None))
    assert wording.headline(board).title == "The server is silent"
    assert wording.site_rows(board)[0].state == "unknown"


def test_of_a_thousand_sites_the_worst_are_shown():
    sites = [site(f"s{i}", reply_seconds=0.5 if i == 700 else 0.001) for i in range(999)]
    joins = [SiteEvent(site=each.name, state="joined") for each in sites]
    board = board_of(joins, [*sites, site("z", "lost")])
    assert [row.name for row in wording.site_rows(board, 2)] == ["z", "s700"]
    assert [row.name for row in wording.site_rows(board)][:4] == ["z", "s0", "s1", "s2"]
    assert wording.site_summary(board) == "10,000 rows at 1,000 sites · slowest: s700"
    assert wording.notes(board)[0].text == "999 agents joined"


def test_a_wide_complex_result_is_cut_short_and_says_so():
    result = fedlsq.solve([(np.eye(501), np.full(501, 1 - 2j))])
    table = result_table(end_event(result).result)
    assert len(table.rows) == 500
    assert table.rows[0] == ["x1", "1 - 2i"]
    assert table.footnote.startswith("The first 500 of 501")


def test_a_fit_ends_with_its_coefficients_and_none_of_its_bulk():
    import pandas as pd
    import statsmodels.formula.api as smf

    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 2)), columns=["y", "a"])
    frame["twin"] = 2 * frame.a
    result = end_event(fedlsq.fit("y ~ a + twin", [frame[:20], frame[20:]], tests="a = 1")).result
    pooled = smf.ols("y ~ a", frame).fit()
    expected = ["a", f"{pooled.params['a']:.6g}", f"{pooled.bse['a']:.4g}", f"{pooled.pvalues['a']:.3g}"]
    expected.append("{:.4g} to {:.4g}".format(*pooled.conf_int().loc["a"]))
    assert result_table(result).rows[1:] == [expected, ["twin", "aliased", "–", "–", "–"]]
    assert result_table(result).tests == [
        f"all terms: F = {pooled.fvalue:.4g}, p = {pooled.f_pvalue:.3g}",
        f"a = 1: F = {pooled.f_test('a = 1').fvalue:.4g}, p = {pooled.f_test('a = 1').pvalue:.3g}",
    ]
    assert not {"covariance", "design", "site_rows"} & set(result)


def test_it_names_who_is_missing_how_long_a_lost_site_has_and_whether_sums_are_masked():
    board = board_of(secure_sum=True)
    board.apply(Update([], status([site("a")], expected=3, exchanges=0, missing=["b", "c"])))
    assert wording.headline(board).detail == "1 of 3 have joined; missing: b, c"
    assert [row[:3] for row in wording.site_rows(board)][:2] == [
        ("b", "", "not joined"),
        ("c", "", "not joined"),
    ]
    assert wording.subject(board).startswith("masked sums")
    board = board_of(sites=[site("a", "lost", waiting_seconds=20.0, seconds_left=280.0)])
    assert wording.headline(board).detail.endswith("4 min 40 s left to return")
    assert "sums not masked" in wording.subject(board)
