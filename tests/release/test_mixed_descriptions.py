"""A description in a study where one site still runs 0.2."""

import re

import numpy as np
import pandas as pd
import pytest

from support.planted import hospital
from support.studies import Study, write_wards

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def tables():
    """Twelve rows lack a ward at each site. At site a, a single patient in ward a has a lab value."""
    frames = {name: hospital(seed) for seed, name in enumerate("abc")}
    for frame in frames.values():
        frame.loc[:11, "ward"] = None
    a = frames["a"]
    a.loc[a.index[a.ward == "a"][1:], "lab"] = np.nan
    frames["c"]["unit"] = frames["c"].unit.replace("east", "ｅast")
    return frames


@pytest.mark.parametrize("flags", [[], ["--secure-sum"]], ids=["plain", "masked"])
async def test_what_the_older_site_cannot_do_is_said_and_the_rest_is_right(launch, pythons, tmp_path, flags):
    study, frames = Study(launch, tmp_path), tables()
    study.files = write_wards(tmp_path, frames)
    await study.server(*flags)
    for name, release in zip("abc", ("today", "0.2", "today"), strict=True):
        await study.agent(name, python=pythons[release])

    async def describe(*words, code=0):
        command = await study.ask("describe", *words, "--json")
        assert await command.exit_code() == code, command.err.text
        return await command.result() if code == 0 else command.err.text

    pooled = pd.concat(frames.values())
    found = await describe("--column", "bmi", "--column", "lab", "--column", "sex", "--by", "ward")
    bmi, lab, sex = found["columns"].values()
    warnings = "\n".join(found["warnings"])
    assert (bmi["rows"], bmi["mean"]) == (600, pytest.approx(pooled.bmi.mean()))
    for ward, rows in pooled.groupby("ward"):
        assert found["groups"][ward] == len(rows)
        assert bmi["groups"][ward]["mean"] == pytest.approx(rows.bmi.mean())
        assert sex["groups"][ward]["levels"] == rows.sex.value_counts().to_dict()
    assert [group["mean"] for group in lab["groups"].values()] == [None] * len(found["groups"])
    assert lab["mean"] == pytest.approx(pooled.lab.mean())
    assert found["groups"]["(missing)"] == 24
    assert "12 rows lack 'ward' and are in no group" in warnings
    assert "quartiles may be approximate" in warnings
    assert "'lab' is withheld in every group, as site 'b' cannot leave out just some: upgrade" in warnings
    assert re.search("agent b .* 0.3", await describe("--column", "unit", code=2))
