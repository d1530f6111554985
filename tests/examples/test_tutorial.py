"""The tutorial, run as it is written."""

import re
import shlex
import sys

import pandas as pd
import pytest

from support.processes import free_address, run
from support.regression import pooled
from support.repository import ROOT, call

pytestmark = pytest.mark.slow


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)


def commands(block):
    return [shlex.split(line)[1:] for line in block.replace("\\\n", "").splitlines()]


def estimates(text):
    return dict(re.findall(r"^\s*(Intercept|age|ward\S+) +(\S+)", text, re.MULTILINE))


async def test_each_step_prints_what_the_page_says(launch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call(sys.executable, "-c", *blocks("python"))
    shown = estimates(*blocks("text"))
    expected = pooled("stay ~ age + ward", [pd.read_csv(path) for path in tmp_path.glob("*.csv")]).params
    assert shown == {term: f"{value:.6g}" for term, value in expected.items()}

    local, keys, apart = blocks("sh")
    fit, *others = (run(*words) for words in commands(local + keys))
    assert [done.returncode for done in (fit, *others)] == [0] * 6
    assert estimates(fit.stdout) == shown

    services = [
        await launch(*words) for words in commands(apart.replace("tcp://127.0.0.1:5555", free_address()))
    ]
    assert [await service.exit_code() for service in services] == [0] * 4
    assert estimates(services[0].out.text) == shown
    assert "masked sum" in (tmp_path / "north.jsonl").read_text()
