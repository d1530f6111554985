"""A plan's report: its figures against statsmodels and pandas, its plots, and users' text in a browser."""

import math
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from playwright.async_api import async_playwright

import fedlsq
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from fedlsq.orchestrator.plans.report import figures
from fedlsq.orchestrator.plans.report.axis import Axis
from fedlsq.orchestrator.plans.report.effects import Effect
from fedlsq.orchestrator.plans.report.flow import flow_of
from fedlsq.orchestrator.plans.report.forest import forests
from fedlsq.orchestrator.plans.report.page import report_html
from fedlsq.orchestrator.results.estimates import SiteRows
from support.plans import write_centres
from support.studies import WARDS

TABLES = {name: ward.assign(long=(ward.stay > 5.5).astype(int)) for name, ward in WARDS.items()}
POOLED = pd.concat(TABLES.values())
PLAN = """# Table 1
describe --by sex
# Models
fit "long ~ sex" --family binomial
fit "long ~ sex + bmi" --family binomial --subset "age > 29" --test sex
fit "stay ~ sex"
fit "stay ~ nothing"
"""
MARKUP = "<img src=x onerror=alert(1)></svg></style><script>alert(2)</script>{{7*7}}&amp;\u202e"


class _Tree(HTMLParser):
    """Reads a page into elements that can be searched."""

    def __init__(self, text):
        super().__init__()
        self._builder = ElementTree.TreeBuilder()
        self.feed(text)
        self.root = self._builder.close()

    def handle_starttag(self, tag, attributes):
        self._builder.start(tag, dict(attributes))
        if tag == "meta":
            self._builder.end(tag)

    def handle_endtag(self, tag):
        self._builder.end(tag)

    def handle_data(self, data):
        self._builder.data(data)


def run_plan(tmp_path, text, tables=TABLES):
    (tmp_path / "a.plan").write_text(text, encoding="utf-8")
    result = fedlsq.run(tmp_path / "a.plan", tables, out=tmp_path / "out")
    return result, _Tree(result.report.read_text(encoding="utf-8")).root


def text_of(element):
    return " ".join("".join(element.itertext()).split())


def rows_of(page, name):
    return [list(map(text_of, row)) for row in page.findall(f".//*[@id='{name}']//tbody/tr")]


def numbers(text):
    return [float(word) for word in text.replace("−", "-").split(" to ")]


def test_it_has_the_flow_the_tables_the_failures_and_the_versions(tmp_path):
    result, page = run_plan(tmp_path, PLAN)
    headings = ["Flow of patients", "Table 1", "Models", "Not answered", "Versions"]
    assert [text_of(each) for each in page.iter("h2") if text_of(each) != "Warnings"] == headings
    older = POOLED[POOLED.age > 29]
    lacking = int(older.bmi.isna().sum())
    assert lacking
    assert rows_of(page, "flow") == [
        ["2, 4", "all rows", "0", "0", "", "240"],
        ["3", "age > 29", "30", str(lacking), f"bmi {lacking}", str(210 - lacking)],
    ]
    assert rows_of(page, "job-1")[0] == ["rows", "240", *map(str, POOLED.groupby("sex").size())]
    expected = smf.logit("long ~ sex + bmi", older).fit(disp=False)
    for term, estimate, error, ratio, interval, p in rows_of(page, "job-3")[1:]:
        found = [*numbers(estimate), *numbers(error), *numbers(ratio), *numbers(interval)]
        logs = [expected.params[term], *expected.conf_int().loc[term]]
        assert found == pytest.approx([logs[0], expected.bse[term], *np.exp(logs)], rel=5e-3)
        assert p == figures.p_value(expected.pvalues[term])
    (test,) = page.findall(".//p[@class='test']")
    assert float(text_of(test).split()[-1]) == pytest.approx(expected.pvalues["sex[T.M]"], rel=5e-3)
    ((position, state, reason),) = rows_of(page, "unanswered")
    assert (position, state, "'nothing'" in reason) == ("5", "failed", True)
    assert rows_of(page, "versions") == [
        [site, each, "1–4"] for site, each in result.jobs[0].data_versions.items()
    ]


def test_a_forest_plot_draws_each_interval_where_its_axis_says(tmp_path):
    _, page = run_plan(tmp_path, PLAN.replace("sex + bmi", "sex"))
    (plot,) = page.iter("figure")
    ticks = {float(each.text): float(each.get("x")[:-1]) for each in plot.iter("text")}
    slope, offset = np.polyfit(list(ticks.values()), np.log(list(ticks)), 1)
    drawn = [row for row in plot.iter("tr") if row.find(".//circle") is not None]
    for row, rows in zip(drawn, [POOLED, POOLED[POOLED.age > 29]], strict=True):
        line, fit = row.find(".//line[@class='interval']"), smf.logit("long ~ sex", rows).fit(disp=False)
        places = [
            float(each[:-1]) for each in (row.find(".//circle").get("cx"), line.get("x1"), line.get("x2"))
        ]
        expected = [fit.params.iloc[1], *fit.conf_int().iloc[1]]
        assert slope * np.array(places) + offset == pytest.approx(expected, abs=2e-3)


def test_only_like_is_set_beside_like(tmp_path):
    tables = {name: each.assign(ward=list("uvwx") * 20) for name, each in TABLES.items()}
    lines = [
        'fit "stay ~ ward + ns(age, df = 3)" --site-effects',
        """fit "stay ~ ward + sex * bmi" --subset "ward != 'u'" """,
        'fit "bmi ~ ward"',
        'fit "stay ~ ward" --family gamma --link log',
        'fit "stay ~ ward + age" --method dgd --max-rounds 2',
    ]
    result, page = run_plan(tmp_path, "\n".join(lines), tables)
    assert result.jobs[4].message in text_of(page.find(".//*[@id='job-5']"))
    (plot,) = forests(result.jobs)
    found = {term: [(row.position, row.is_conditional) for row in rows] for term, rows in plot.terms.items()}
    assert found == {
        **{(f"ward[T.{level}]", "u"): [(1, False)] for level in "vwx"},
        **{(f"ward[T.{level}]", "v"): [(2, False)] for level in "wx"},
        ("sex[T.M]", "F"): [(2, True)],
        ("bmi", ""): [(2, True)],
        ("sex[T.M]:bmi", "F"): [(2, False)],
    }


_SIZES = st.floats(-12, 2.5).map(lambda power: 10**power)


@given(
    st.lists(st.tuples(_SIZES, st.sampled_from([-1, 0, 1]), _SIZES), min_size=1, max_size=6), st.booleans()
)
def test_an_axis_holds_every_estimate_and_has_a_few_distinct_ticks(sizes, is_ratio):
    scale = math.exp if is_ratio else float
    effects = [
        Effect("x", *(scale(sign * size + side * reach) for side in (0, -1, 1)), 0.5, is_ratio)
        for size, sign, reach in sizes
    ]
    axis = Axis.around(effects)
    assert all(axis.holds(effect.value) for effect in effects)
    ticks = axis.ticks()
    assert axis.no_effect in ticks
    assert len(set(ticks.values())) == len(ticks) <= 7


@pytest.mark.parametrize(
    ("value", "text"), [(1.5, "1.50"), (-0.012345, "−0.0123"), (99.96, "100"), (12345, "12300"), (0, "0")]
)
def test_a_figure_has_three_digits(value, text):
    assert figures.figure(value) == text


def test_a_limit_is_never_rounded_to_no_effect():
    assert figures.interval(0.9996, 1.0004, is_ratio=True) == "0.9996 to 1.0004"


def test_a_site_that_withholds_its_rows_is_shown_so_and_the_totals_stay(tmp_path):
    result, _ = run_plan(tmp_path, 'describe\nfit "stay ~ bmi"')
    described, fitted = result.jobs
    rows = {"a": 80, "b": None, "c": None}
    described = replace(described, result=described.result.model_copy(update={"site_rows": rows}))
    html = report_html(read_plan(tmp_path / "a.plan", tmp_path), replace(result, jobs=[described]))
    assert "a 80 b withheld c withheld 240 rows at 3 sites" in text_of(_Tree(html).root)

    site_rows = fitted.result.site_rows | {"b": None, "c": None}
    fitted = replace(
        fitted, result=replace(fitted.result, site_rows=site_rows, withheld_rows=SiteRows(158, 2))
    )
    flow = flow_of([fitted], "abc")
    assert (flow.rows, flow.site_rows) == (240, {"a": 80, "b": None, "c": None})
    assert (flow.samples[0].used, flow.samples[0].dropped) == (237, 3)
    html = report_html(read_plan(tmp_path / "a.plan", tmp_path), replace(result, jobs=[fitted]))
    assert "a 80 b withheld c withheld 240 rows at 3 sites" in text_of(_Tree(html).root)


def report_full_of_markup(tmp_path):
    tables = {
        f"{name}{MARKUP[:40]}": each.assign(**{MARKUP: each.sex.map({"F": "a", "M": f"b{MARKUP}"})})
        for name, each in TABLES.items()
    }
    lines = [
        f"# {MARKUP}",
        f"describe --by '{MARKUP}'",
        f"fit 'stay ~ `{MARKUP}`' --out a",
        f"fit 'stay ~ `{MARKUP}` + age' --out b",
        "anova a b",
        f"fit 'stay ~ `{MARKUP}`' --check",
        f"fit 'stay ~ `no {MARKUP}`'",
    ]
    return run_plan(tmp_path, "\n".join(lines), tables)


def test_users_text_stays_text(tmp_path):
    result, page = report_full_of_markup(tmp_path)
    assert [job.state for job in result.jobs] == [*["done"] * 5, "failed"]
    assert not {"img", "script", "link"} & {element.tag for element in page.iter()}
    links = [element.get("href") for element in page.iter("a")]
    assert {link[1:] for link in links} <= {element.get("id") for element in page.iter()}
    spelled_out = MARKUP.replace("\u202e", "\\u202e")
    assert spelled_out in map(text_of, page.iter("h2"))
    assert spelled_out in text_of(next(page.iter("figure")))
    assert "\u202e" not in result.report.read_text(encoding="utf-8")


@pytest.mark.browser
@pytest.mark.parametrize("study", ["heart", "indomethacin", "markup"])
async def test_in_a_browser_it_asks_for_nothing_and_fits_a_phone_and_a_page(tmp_path, data, study):
    if study == "markup":
        result, _ = report_full_of_markup(tmp_path)
    else:
        files = write_centres(data, study, tmp_path)
        result = fedlsq.run(data / "studies" / f"{study}.plan", files, out=tmp_path / "out")
    faults, requests = [], []
    async with async_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page()
        for event in ("dialog", "pageerror", "console"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda request: requests.append(request.url))
        await page.goto(result.report.as_uri())
        # The second is the width of A4 within its margins.
        for media, width in [("screen", 360), ("print", 680)]:
            await page.emulate_media(media=media)
            await page.set_viewport_size({"width": width, "height": 800})
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
        assert await page.locator("figure circle").first.is_visible()
        await browser.close()
    assert (faults, requests) == ([], [result.report.as_uri()])
