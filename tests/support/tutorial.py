"""The tutorial, followed as it is written."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path

import pandas as pd

from support import processes
from support.regression import pooled
from support.repository import ROOT, call


def blocks(language, page="tutorial.md"):
    """The text of each of a page's code blocks in that language."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def commands(block):
    """The words of each command in a block, without the program's name."""
    return [shlex.split(line)[1:] for line in block.replace("\\\n", "").splitlines()]


def estimates(text):
    """Each term's estimate, as a summary prints it."""
    return dict(re.findall(r"^\s*(Intercept|age|ward\S+) +(\S+)", text, re.MULTILINE))


async def follow_tutorial(launch, python=sys.executable, program=None):
    """Do each step in the working folder, and check that it prints what the page says.

    `python` is the reader's interpreter, and `program` the words that start the reader's fedlsq.
    """
    folder = Path.cwd()
    run = partial(processes.run, program=program)
    launch = partial(launch, program=program)
    call(python, "-c", *blocks("python"))
    shown = estimates(*blocks("text"))
    expected = pooled("stay ~ age + ward", [pd.read_csv(path) for path in folder.glob("*.csv")]).params
    assert shown == {term: f"{value:.6g}" for term, value in expected.items()}

    address = processes.free_address()
    local, services, asking, deciding, planning = (
        commands(block.replace("tcp://127.0.0.1:5555", address)) for block in blocks("sh")
    )
    # The tutorial sends its reader to the page on keys for these commands.
    keys = commands(blocks("sh", "keys.md")[0])
    fit, *others = (run(*words) for words in local + keys)
    assert [done.returncode for done in (fit, *others)] == [0] * 7
    assert estimates(fit.stdout) == shown

    for words in services:
        await launch(*words)
    variables = dict(word.split("=") for word in asking.pop(0))
    printed = []
    for number, words in enumerate(asking, 1):
        analyst = await launch(*words, **variables)
        if words != ["jobs"]:
            await analyst.err.wait_for("waiting for the operator at west")
            assert f"request {number}, pending: ana asked" in run(*deciding[0]).stdout
            run(*deciding[1][:-1], number)
        assert await analyst.exit_code() == 0
        printed.append(analyst.out.text)
    assert "508 rows at 3 sites" in printed[0]
    assert estimates(printed[3]) == shown
    assert printed[4].count(" done ") == 4
    assert "north 300, west + south 208" in printed[3]
    assert run("audit", "north").stdout.count("masked sums (") == 4

    (folder / "readmission.plan").write_text(*blocks("ini"))
    analyst = await launch(*planning[0], **variables)
    await analyst.err.wait_for("waiting for the operator at west")
    assert run(*planning[1]).returncode == 0
    assert await analyst.exit_code() == 0
    report = (folder / "paper" / "report.html").read_text(encoding="utf-8")
    assert all(part in report for part in ("6 jobs", "Number at risk", "risk difference", "Predicted risk"))
