"""Nothing leaves the public surface, and nothing joins it unnoticed."""

import sys
from pathlib import Path

import pytest

from support.processes import environment
from support.repository import call

HERE = Path(__file__).parent
RECORDED = set((HERE / "surface.txt").read_text().splitlines())


def surface(python, *sections):
    return set(call(python, HERE / "surface.py", *sections, env=environment()).splitlines())


@pytest.mark.parametrize(
    "section",
    [
        "python",
        "commands",
        pytest.param("outputs", marks=pytest.mark.slow(lowest=True)),
        pytest.param("reproduction", marks=pytest.mark.slow),
    ],
)
def test_the_surface_is_the_recorded_one(section, request):
    if section == "reproduction":
        request.getfixturevalue("data")
    recorded, today = (
        {line for line in RECORDED if line.startswith(section)},
        surface(sys.executable, section),
    )
    assert sorted(recorded - today) == [], "these were public, and programs may rely on them"
    assert sorted(today - recorded) == [], "if these are to be public for good, record them: see surface.py"


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_record_holds_all_that_was_released(pythons, data, release):
    """So that a break cannot be hidden by recording the surface again."""
    released = surface(pythons[release])
    assert len(released) > 1000
    assert sorted(released - RECORDED) == []
