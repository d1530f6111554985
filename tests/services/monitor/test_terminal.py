"""The full-screen view."""

import io

import pytest
from rich.cells import cell_len
from rich.console import Console

from fedlsq.messages.events import EndEvent, SiteEvent
from fedlsq.services.monitor.terminal import Screen, live_view
from fedlsq.services.monitor.text_chart import chart
from support.watching import board_of, round_event, rounds, site

HOSTILE = "[red]a[/b]\x1b[2J:bug:"
SPELLED = r"[red]a[/b]\x1b[2J:bug:"


def drawn(board, width=100, height=30, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    Console(file=stream, width=width, height=height, color_system=None).print(Screen(board))
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (50, 20), (40, 16)])
def test_a_thousand_sites_fit_the_screen_with_the_lost_one_in_view(width, height):
    sites = [site(f"病院-{i}" * 9, via=f"relay-{i % 10}") for i in range(999)]
    lost = SiteEvent(site="zed", state="lost", reason="why " * 60)
    board = board_of([*rounds(300), lost], [*sites, site("zed", "lost", waiting_seconds=12.0)])
    lines = drawn(board, width, height).splitlines()
    assert len(lines) <= height
    assert max(map(cell_len, lines)) <= width
    assert any(line.startswith("zed") and "lost 12 s" in line for line in lines)


def test_the_curve_runs_from_the_top_left_to_the_target():
    points = [round_event(n, gradient_norm=None, residual_norm=None) for n in range(1, 801)]
    legend, top, *_, bottom, axis = (line.plain for line in chart(points, 60, 12))
    assert "error 1.0e-08" in legend
    assert top[8] != " " and not top[20:].strip()
    assert bottom.startswith(" 1e-08") and bottom[-1] != " "
    assert axis.endswith(" 800 ")


@pytest.mark.parametrize("errors", [[1.0], [0.0, 0.0, 0.0], [1e-320, 1.0, 1e308], [1e-8, 1e-8, 1e-8]])
def test_any_errors_can_be_drawn(errors):
    events = [round_event(n, error, gradient_norm=None) for n, error in enumerate(errors, 1)]
    assert "round └" in drawn(board_of(events, [site("a")]))


def test_an_ascii_terminal_gets_ascii():
    assert "***" in drawn(board_of(rounds(50), [site("a")]), encoding="ascii")


def test_names_stay_text():
    result = {"terms": [HOSTILE], "x": [1.0], "warnings": [HOSTILE]}
    events = [
        SiteEvent(site=HOSTILE, state="back"),
        EndEvent(outcome="converged", message=HOSTILE, result=result),
    ]
    board = board_of(events, [site(HOSTILE, via=HOSTILE)], formula=HOSTILE)
    console = Console(file=io.StringIO(), width=120, height=40, color_system=None)
    with live_view(board, console):
        console.file = io.StringIO()
    text = console.file.getvalue()
    assert "\x1b" not in text
    # The formula, the ending twice, the site, its relay, its return, the term and the warning.
    assert text.count(SPELLED) >= 8


@pytest.mark.parametrize(("width", "height"), [(100, 32), (80, 24), (200, 60)])
@pytest.mark.parametrize("terms", [0, 3, 60])
def test_the_last_frame_and_the_result_leave_the_headline_in_the_window(width, height, terms):
    result = {"x": [1.0] * (terms or 9), "terms": [f"t{at}" for at in range(terms)], "warnings": ["w " * 70]}
    ending = EndEvent(outcome="converged", message="in 9 rounds", result=result)
    board = board_of([*rounds(300), ending], [site(name) for name in "abcdef"])
    console = Console(file=io.StringIO(), width=width, height=height, color_system=None)
    with live_view(board, console):
        console.file = io.StringIO()
    lines = console.file.getvalue().splitlines()
    assert len(lines) < height
    assert "Converged" in lines[1]
