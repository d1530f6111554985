"""Ordinal, multinomial and mixed models in a plan's report and in a forest plot."""

import html
import re

import pytest

import fedlsq
from fedlsq.orchestrator.cli.experiments.plot import plot
from support.catalogued import TABLES

PLAN = """# Grades
fit "grade ~ x" --family ordinal --out ordinal.json
fit "grade ~ x + g" --family ordinal
fit "grade ~ x" --family multinomial
fit "grade ~ x + g" --family multinomial
fit "ill ~ x + (1 | person)" --family binomial
"""


@pytest.mark.slow
def test_each_model_has_its_table_and_intercepts_have_no_ratio(tmp_path):
    (tmp_path / "a.plan").write_text(PLAN)
    fedlsq.run(tmp_path / "a.plan", TABLES, out=tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())
    ordinal = fedlsq.Model.load(tmp_path / "out/ordinal.json")
    assert f"x {ordinal.x[0]:.3g} {ordinal.bse['x']:.3g} {ordinal.ratios().iloc[0, 0]:.3g}" in text
    assert f"2|3 {ordinal.x[-1]:.3g} {ordinal.bse['2|3']:.3g} <0.001" in text
    for words in (
        "grade (of a higher level)",
        "grade (against 0)",
        "3:g[T.c]",
        "prop. odds",
        "median odds ratio",
    ):
        assert words in text

    plot([tmp_path / "out/ordinal.json"], out=tmp_path / "forest.svg")
    drawn = (tmp_path / "forest.svg").read_text()
    assert (">x<" in drawn, "2|3" in drawn) == (True, False)
