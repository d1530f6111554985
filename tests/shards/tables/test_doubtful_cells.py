"""Tables as they really come: each is read as it was meant, or the fit stops or warns."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from support.jobs import fit_job
from support.processes import free_address, run_json
from support.regression import cut, patients, pooled

FRAME = patients(40)[["g", "x", "z", "y"]].round(3)
NAMED = FRAME.assign(g=[f"p{at}" for at in range(40)])
CLEAN = FRAME.to_csv(index=False)
HEADER, _, BODY = CLEAN.partition("\n")
EXPECTED = pooled("y ~ x + z", [FRAME]).params


@pytest.fixture
def fit(tmp_path):
    def fitted(content, formula="y ~ x + z", **options):
        (tmp_path / "site.csv").write_text(content)
        return fedlsq.fit(formula, [tmp_path / "site.csv"], **options)

    return fitted


def with_rows(frame, **statistics):
    numbers = frame.select_dtypes("number")
    rows = [{"g": label, **numbers.agg(name).round(2)} for label, name in statistics.items()]
    return pd.concat([frame, pd.DataFrame(rows)], ignore_index=True)


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "frame"])
@pytest.mark.parametrize(
    "statistics",
    [
        {"Total": "sum", "Mean": "mean"},
        {"Yhteensä": "sum"},
        {"Keskiarvo": "mean", "Hajonta": "std", "Suurin": "max"},
        {"": "sum"},
        {"a": "sum"},
        {"SD": "std"},
        {"Average": "mean", "Min": "min", "Max": "max"},
    ],
    ids=str,
)
def test_summary_rows_are_found_whatever_their_label(tmp_path, statistics, form):
    table = frame = with_rows(NAMED, **statistics)
    if form != "frame":
        save = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[form]
        save(table := tmp_path / f"site.{form}", index=False)
    first = 42 if form in ("csv", "xlsx") else 41
    with pytest.raises(InputError, match=f"s? {first} .*of totals or other summaries") as caught:
        fedlsq.fit("y ~ x", [table])
    assert all(label in str(caught.value) for label in statistics)
    assert str(first) not in caught.value.public


def test_a_summary_row_is_found_in_a_large_file_and_under_a_numeric_id(fit):
    frame = patients(100_000).round(3)
    with pytest.raises(InputError, match="line 100002 looks like a row of totals"):
        fit(with_rows(frame, Kaikki="sum").to_csv(index=False))
    numbered = with_rows(FRAME, b="sum").assign(g=np.arange(1, 42))
    with pytest.raises(InputError, match="line 42 looks like a row of totals"):
        fit(numbered.to_csv(index=False))


@pytest.mark.slow(lowest=True)
def test_ordinary_last_rows_are_not_taken_for_summaries():
    random = np.random.default_rng(0)
    for at in range(400):
        size = random.integers(3, 60), random.integers(1, 8)
        draws = random.normal(50, 10, size), random.poisson(0.1, size), random.lognormal(0, 3, size)
        frame = pd.DataFrame(np.round(draws[at % 3], random.integers(3))).add_prefix("x")
        frame.insert(0, "name", [*(f"p{row}" for row in range(size[0] - 1)), random.choice(["Max", "p"])])
        FrameTable(frame, "t").for_fitting()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN + "\nSource: a secret, 2024\n", "the notes under the table, from line 43 on, were left out"),
        (CLEAN + "Source: a secret\n", "from line 42 on"),
        (CLEAN + ",,,\nA secret,,,\n* estimated,,,\n", "from line 43 on"),
        (CLEAN + "\nA secret, and more\n\n\n", "from line 43 on"),
        (f"{HEADER}\n,mg,mmol/l,days\n{BODY}", "line 2 was left out, as units or labels"),
        (f"{HEADER}\n,(secret),,\n{BODY}", "line 2 was left out"),
        (f"{HEADER}\nGroup,A secret,The dose,Outcome\n{BODY}", "line 2 was left out"),
        (f"{HEADER},note,Note\n" + BODY.replace("\n", ",a,b\n"), "the columns named 'note' were left out"),
        (HEADER + "\n" + NAMED.set_index("g", drop=False).to_csv(header=False), "as that row's name"),
    ],
)
def test_what_is_not_data_is_left_out_with_a_note(fit, text, note):
    model = fit(text)
    assert_allclose(model.x, EXPECTED, 1e-10)
    (warning,) = model.warnings
    assert note in warning
    assert "secret" not in warning


@pytest.mark.parametrize("delimiter", " \t,")
@pytest.mark.parametrize("names", [lambda at: f'"{3 * at}"', lambda at: at + 1])
def test_rs_write_table(fit, delimiter, names):
    rows = [f"{names(at)},{line}\n" for at, line in enumerate(BODY.splitlines())]
    model = fit(('"g","x","z","y"\n' + "".join(rows)).replace(",", delimiter))
    assert_allclose(model.x, EXPECTED, 1e-10)
    assert model.warnings == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}\n,dose,,\n{BODY}", "if this line belongs to the header.*--header-row 2"),
        (CLEAN + "\na,1.5\n", "line 43 has 2 cells"),
        (CLEAN + "a\n", "line 42 has 1 cell"),
        (f"{HEADER},X\n" + BODY.replace("\n", ",1\n"), "both named 'x'"),
    ],
)
def test_what_may_be_data_is_not_left_out(fit, text, message):
    with pytest.raises(InputError, match=message):
        fit(text)


def test_a_workbook_with_units_and_a_source(tmp_path):
    rows = [
        list(FRAME),
        [None, "mg", "kg", "days"],
        *FRAME.to_numpy(),
        [None] * 4,
        ["Source: x", *[None] * 3],
    ]
    pd.DataFrame(rows).to_excel(tmp_path / "a.xlsx", index=False, header=False)
    model = fedlsq.fit("y ~ x + z", [tmp_path / "a.xlsx"])
    assert_allclose(model.x, EXPECTED, 1e-10)
    assert len(model.warnings) == 2


CODED = FRAME.assign(x=[99, 99, *FRAME.x[2:]], z=[*FRAME.z[:-1], 99], spare=-7)


@pytest.mark.parametrize(
    ("missing", "dropped", "unmatched"),
    [
        (99, {"x": 2, "z": 1}, []),
        ("x=99", {"x": 2}, []),
        ({" X ": [99.0]}, {"x": 2}, []),
        (["z=99", "-7", "g=a"], {"z": 1}, []),
        ("98,99", {}, ["'98,99' matched no cell: give each code a --missing of its own"]),
        (["xx=99", "y=99", "n.d."], {}, ["'xx=99'", "'y=99'", "'n.d.'"]),
    ],
)
@pytest.mark.parametrize("as_file", [True, False])
def test_missing_codes_are_counted_by_column_and_must_match(fit, missing, dropped, unmatched, as_file):
    if as_file:
        model = fit(CODED.to_csv(index=False), missing=missing)
    else:
        model = fedlsq.fit("y ~ x + z", cut(CODED), missing=missing)
    assert model.to_dict()["dropped_by_column"] == dropped
    assert_allclose(model.x, pooled("y ~ x + z", [CODED[(CODED[[*dropped]] != 99).all(axis=1)]]).params)
    assert len(model.warnings) == len(unmatched)
    assert all(text in warning for text, warning in zip(unmatched, model.warnings, strict=True))
    assert all(f"{name} {count}" in model.summary() for name, count in dropped.items())


def test_a_code_may_hold_a_comma_or_an_equals_sign(fit):
    text = FRAME.assign(x=[-9.9, "a=b", *FRAME.x[2:]]).to_csv(index=False, sep=";").replace(".", ",")
    model = fit(text, missing=["-9,9", "a=b"])
    assert (model.nobs, model.warnings) == (38, [])


def test_text_stays_as_typed_in_the_fit_and_in_predictions(fit, tmp_path):
    frame = FRAME.assign(code=["0420", "420", "250", "250.0"] * 10)
    fit(frame.to_csv(index=False), "y ~ C(code, Treatment('250.0'))", text="code").save(tmp_path / "model")
    model = fedlsq.Model.load(tmp_path / "model")
    assert_allclose(model.predict(frame), frame.groupby("code").y.transform("mean"))
    assert model.x[0] == pytest.approx(frame.y[3::4].mean())
    assert fedlsq.fit("I(code == '250') ~ 1", [frame], text="code").x == pytest.approx([0.25])


def test_na_can_be_a_level(fit):
    frame = FRAME.assign(region=["EU", "NA", "AS", "EU"] * 10)
    (warning,) = fit(frame.to_csv(index=False), "y ~ region").warnings
    assert "use --not-missing NA" in warning
    for choice in ("NA", {"region": "NA"}):
        model = fit(frame.to_csv(index=False), "y ~ region", not_missing=choice)
        assert_allclose(model.predict(frame), frame.groupby("region").y.transform("mean"))
        assert model.warnings == []
    assert fit(frame.replace({"EU": "F", "AS": "M"}).to_csv(index=False), "y ~ region").warnings == []


@pytest.mark.parametrize(
    ("cells", "doubtful"),
    [
        (["low", "high", "N/A", "N/A"], "N/A"),
        (["low", "high", "null", "low"], "null"),
        (["low", "high", "NA", ""], "NA"),
        (["low", "high", "NA", "NA"], None),
        (["1.5", "2.5", "N/A", "4"], None),
    ],
)
def test_a_word_for_missing_that_may_be_an_answer_is_warned_of(fit, cells, doubtful):
    content = FRAME.assign(answer=cells * 10).to_csv(index=False)
    model = fit(content, "y ~ answer")
    assert model.dropped_by_column == {"answer": 10 * sum(c in ("N/A", "NA", "null", "") for c in cells)}
    if doubtful is None:
        assert model.warnings == []
        return
    (warning,) = model.warnings
    assert f"if it is a level, use --not-missing {doubtful}" in warning
    kept = fit(content, "y ~ answer", not_missing=doubtful)
    assert (kept.nobs, len(kept.terms), kept.warnings) == (40 - 10 * cells.count(""), 3, [])


@pytest.mark.parametrize("count", [2, 35])
def test_tagged_missing_values_are_missing(fit, count):
    frame = FRAME.assign(x=[*np.resize([".a", ".z", ".A", "._"], count), *FRAME.x[count:]])
    model = fit(frame.to_csv(index=False))
    assert_allclose(model.x, pooled("y ~ x + z", [FRAME[count:]]).params)
    assert model.dropped_by_column == {"x": count}


def two_sites(first, second):
    north, south = cut(FRAME, 2)
    return {"north": north.assign(g=np.resize(first, 20)), "south": south.assign(g=np.resize(second, 20))}


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ I(g == 'B')"])
@pytest.mark.parametrize("south", [["A", "Ｂ"], ["A", "Ｂ", "A", "B"]])
def test_unicode_forms_are_one_level(formula, south):
    sites = two_sites(["A", "B"], south)
    model = fedlsq.fit(formula, sites)
    assert_allclose(model.x, pooled("y ~ g", two_sites(["A", "B"], ["A", "B"])).params)
    assert model.warnings == []
    assert model.predict(sites["south"]).nunique() == 2


@pytest.mark.parametrize(
    ("north", "south", "warning"),
    [
        (
            ["F", "M"],
            ["f", "m"],
            "differ in case or punctuation only, and are fitted apart: 'F', 'f'; 'M', 'm'",
        ),
        (["A", "B", "B."], ["A"], "'B', 'B.'"),
        (["non-smoker", "smoker"], ["non smoker", "smoker"], "'non smoker', 'non-smoker'"),
        (["F", "M"], ["Female", "Male"], "'F', 'M' at site 'north'; 'Female', 'Male' at site 'south'"),
        (["F"], ["M"], None),
        (["A+", "A-", "A"], ["<5", ">5", "A", "1.5 l", "15 l"], None),
        (["µg", "m²"], ["µg"], None),
    ],
)
def test_levels_that_may_be_coded_differently(north, south, warning):
    model = fedlsq.fit("y ~ g", two_sites(north, south))
    assert set(model.design.factors[0].levels) == {*north, *south}
    assert [warning in found for found in model.warnings] == ([] if warning is None else [True])


@pytest.mark.parametrize(
    ("north", "south", "declared", "order"),
    [
        (["mid", "high"], ["low", "mid", "high"], None, ("low", "mid", "high")),
        (["low", "mid"], ["mid", "high"], None, ("low", "mid", "high")),
        (["none", "severe"], ["mild", "severe"], ["none", "mild", "severe", "x"], ("none", "mild", "severe")),
        (["low", "mid"], ["high"], ["low", "mid", "high"], ("low", "mid", "high")),
        (["mid", "low"], ["low", "mid", "high"], None, None),
    ],
)
def test_the_order_of_categories_agrees_with_every_sites(north, south, declared, order):
    sites = two_sites(north, south)
    frames = [
        frame.astype({"g": pd.CategoricalDtype(declared or levels, ordered=True)})
        for frame, levels in zip(sites.values(), (north, south), strict=True)
    ]
    for tables in (frames, frames[::-1]):
        model = fedlsq.fit("y ~ g", tables)
        assert model.design.factors[0].levels == (order or ("high", "low", "mid"))
        assert ["order the levels" in warning for warning in model.warnings] == [True] * (order is None)


def test_a_row_with_no_site_is_dropped_and_counted(tmp_path):
    FRAME.assign(g=[None, None, *FRAME.g[2:]]).to_csv(tmp_path / "all.csv", index=False)
    result = run_json("fit", "y ~ x + z", tmp_path / "all.csv", "--split-by", "g")
    assert_allclose(result["x"], pooled("y ~ x + z", [FRAME[2:]]).params)
    assert result["dropped_by_column"] == {"g": 2}
    assert "2 rows dropped, with no site" in result["warnings"][0]


def test_columns_that_are_never_filled_together_are_named():
    frame = FRAME.assign(x=FRAME.x[::2], z=FRAME.z[1::2], y=FRAME.y[3:])
    with pytest.raises(InputError, match=r"\('x', 'z' are never filled together at sites 'agent-0', "):
        fedlsq.fit("y ~ x + g + z", cut(frame))
    (warning,) = fedlsq.fit("y ~ x + z", {"a": FRAME, "b": frame.assign(z=np.nan)}).warnings
    assert warning.endswith("b ('z' is never filled at site 'b')")


async def test_the_same_table_at_two_sites(tmp_path, launch):
    (tmp_path / "a.csv").write_text(CLEAN)
    twins = "sites 'a', 'b' hold the same rows, so each row counts more than once"
    tables = {"a": tmp_path / "a.csv", "b": FRAME[["y", "z", "x"]], "c": FRAME.assign(y=FRAME.y + 1)}
    assert fedlsq.fit("y ~ x + z", tables).warnings == [twins]
    address = free_address()
    server = await launch("server", "--bind", address, "--agents", 2, "--formula", "y ~ x", "--json")
    for name in "ab":
        await launch("agent", tmp_path / "a.csv", "--name", name, "--connect", address)
    assert (await server.result())["warnings"] == [twins]


def test_no_cell_and_no_hidden_column_leaves_with_a_warning(tmp_path, monkeypatch):
    frame = FRAME.assign(g=["secret", "Secret", *["usual", "other"] * 19], hidden=1, Hidden=2, private=3)
    (tmp_path / "a.csv").write_text(frame.to_csv(index=False) + "\nSource: a secret\n")
    table = open_table(tmp_path / "a.csv", TableOptions(missing=("private=9",)))
    site = TableSite(table, "a", LimitFlags(allow_columns="y,x,g").limits(), print)
    reports, describe = [], site.describe
    monkeypatch.setattr(site, "describe", lambda question: reports.append(describe(question)) or reports[-1])
    model = run_inline(fit_job("y ~ I(g == 'SECRET' | x > 0)"), {"a": lambda: site})
    assert len(model.warnings) == 2
    assert not any(word in json.dumps(reports).lower() for word in ("secret", "hidden", "private", "mark"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "sheet is for files"),
        ({"header_row": "2"}, "whole number"),
        ({"text": "q"}, "no column"),
    ],
)
def test_bad_reading_options_in_python(options, message):
    with pytest.raises(InputError, match=message):
        fedlsq.fit("y ~ x", [FRAME], **options)


LINES = [
    "",
    ",,,",
    "Source: a",
    "Total,1,2,3",
    '"',
    "a,1",
    ",mg,kg,d",
    "# c",
    ".a,.b,NA,",
    "a,1,2,3,4",
    "Mean",
]


@settings(max_examples=150)
@given(*(st.lists(st.sampled_from(LINES), max_size=most, unique=True) for most in (2, 4)))
def test_whatever_surrounds_the_data_it_is_fitted_exactly_or_refused(tmp_path_factory, above, below):
    path = tmp_path_factory.getbasetemp() / "surrounded.csv"
    path.write_text("\n".join([HEADER, *above, BODY + "\n".join(below)]))
    try:
        model = fedlsq.fit("y ~ x + z", [path])
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert_allclose(model.x, EXPECTED, 1e-10)
