"""The formula's grammar, the sites' agreement on a design, and what leaves a site on the way."""

import json
import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedlsq
from fedlsq import InputError
from fedlsq.shards.formulas.design import Design, Factor, read_design
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.errors import PrivateInputError
from fedlsq.solvers.releases import own_abilities
from support.regression import assert_same_fit, cut, patients, pooled

OUTSIDE_THE_GRAMMAR = [
    "I(x.__class__)",
    "I(x.mean())",
    "__import__('os')",
    "np.load('x')",
    "np.linalg.norm(x)",
    "I(x[0])",
    "I((lambda: x)())",
    "I([x for x in x])",
    "log(x, out=x)",
    "I(f'{x}')",
    "I(x + 'a')",
    "I(C(x))",
    "C(g, levels=x)",
    "I(x if x else z)",
    "I(" + "-" * 900 + "x)",
    "I(2 * poly(x, 2))",
    "C(ns(x, df=3))",
    "I(cut(x, breaks=[0, 1]) == 1)",
    "cut(x, breaks=3)",
    "cut(scale(x), breaks=[0, 1])",
    "bs(x, df=400)",
    "bs(x, df=z)",
    "poly(x, degree=2, learned=[1.0])",
    "scale(x, **z)",
    "month(x + 1)",
    "I(x + NA())",
    "ifelse(scale(x) > 0, NA(), x)",
    "I(1 + ifelse(x > 0, 'a', 'b'))",
]


@pytest.mark.parametrize("text", OUTSIDE_THE_GRAMMAR, ids=lambda text: text[:24])
def test_server_and_agent_each_refuse_what_is_outside_the_grammar(text):
    with pytest.raises(InputError, match="formula"):
        fedlsq.fit(f"y ~ {text}", [patients()])
    site = TableSite(FrameTable(patients(), "t"), "t")
    for design in (
        Design(response="y", factors=(Factor(expression=text),), terms=(((0, False),),)),
        Design(response=text, factors=(), terms=((),)),
    ):
        with pytest.raises(InputError, match="is not allowed in a formula"):
            site.rows(design.model_dump_json())
        with pytest.raises(InputError, match="is not allowed in a formula"):
            site.describe({"formula": "y ~ x", "ask": "levels", "design": design.model_dump_json()})


@pytest.mark.parametrize(
    "design", [None, "", "[]", '{"response": "y", "factors": [], "terms": [[[3, false]]]}']
)
def test_an_agent_refuses_a_malformed_design(design):
    with pytest.raises(InputError, match=r"not valid|needs a --formula"):
        TableSite(FrameTable(patients(), "t"), "t").rows(design)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "needs a response"),
        ("~ x", "one response"),
        ("y ~ (x", "matching context marker"),
        ("y ~ 0", "no terms"),
        ("y ~ x | g", "varies about a fixed one"),
        ("y ~ x > 0", r"put a condition or arithmetic in I\("),
        ("y ~ I(x == NA)", r"is.na\(column\) to test for it"),
        ("y ~ ifelse(scale(x) > 0, NA, x)", "cannot choose or group them"),
        ("y ~ I(Site == 'a')", "Site stands for the sites only in"),
        ("y ~ x + strata(Site)", "is for a Cox model"),
        ("y ~ Site + (1 | Site)", "either fixed effects or a random intercept"),
        ("y ~ x:offset(z)", "cannot be in an interaction"),
        ("Surv(w, k > 1) ~ x + Site", "can only be in an interaction"),
        ("Surv(w, k > 1, type = 'left') ~ x", r"write Surv\(time, status\)"),
        ("Surv(event = k) ~ x", r"write Surv\(time, status\)"),
        ("y ~ facter(g)", r"did you mean factor\(\)"),
        ("y ~ ns(x, knots = c(0, 9), Boundary.knots = c(-1, 1))", "lie between the Boundary.knots"),
        ("y ~ poly(k, 3)", "too few distinct values for 'poly"),
        ("y ~ ns(k, 6)", "too few distinct values"),
        ("y ~ scale(0 * x + 0.1)", "too few distinct values"),
        ("y ~ factor(g, levels = c('a', 'b'))", "lacks the levels 'c'"),
        ("y ~ relevel(factor(k), 2)", "put the level in quotes"),
        ("y ~ year(x)", "needs dates"),
        ("y ~ I(x > '2020-01-01')", "column 'x' holds plain numbers, and not dates"),
        ("poly(y, 2) ~ x", "can only be a term"),
        ("y ~ (x + z + w)**40", "too many terms"),
        ("y ~ xx", "no column 'xx' at sites 'agent-0', 'agent-1', 'agent-2': did you mean 'x'"),
        ("y ~ . - gg", "no site has a column 'gg'"),
        ("y ~ x z", "between `x` and `z`; put a name with spaces in `backquotes`"),
        ("g ~ x", "response 'g' is text"),
        ("y ~ log(g)", "column 'g' is text"),
        ("y ~ log(x)", r"row \d+: 'log\(x\)' is infinite or undefined"),
        ("y ~ I(log(x) > 0)", "infinite or undefined"),
        ("y ~ I(x + 9**9**9**9)", "infinite or undefined"),
        ("y ~ C(g, Treatment('d'))", "no site has the reference level"),
        ("y ~ C(x)", "like an identifier"),
        ("y ~ C(floor(x * 9)):C(floor(z * 9))", "too wide"),
    ],
)
def test_a_wrong_formula_gets_one_clear_line(formula, message):
    with pytest.raises(InputError, match=message) as caught:
        fedlsq.fit(formula, cut(patients()))
    assert "\n" not in str(caught.value)


PIECES = [
    *"xzgk012+-*:/()`.,~'{}^&| ",
    "**",
    "C(",
    "I(",
    "log(",
    "==",
    "!=",
    "'a'",
    "flag",
    "'TRUE'",
    "y",
    "!",
    "%in%",
]


@cache
def patients_with_every_kind_of_column():
    return patients(30).eval("flag = x > 0").assign(day=[f"2020-01-{at + 1:02}" for at in range(30)])


def fits_or_is_refused(left, right):
    frame = patients_with_every_kind_of_column().copy()
    try:
        model = fedlsq.fit(f"{left} ~ {''.join(right)}", [frame])
    except InputError as error:
        assert "\n" not in str(error)
        assert "could not evaluate" not in str(error)
    else:
        assert model.nobs == 30 or "cut" in model.formula
        assert read_design(model.design.sent()).width == len(model.x)
        assert model.predict(frame).notna().sum() >= model.nobs
        assert model.summary()


def calls(inner):
    """Every function of the grammar, with right and wrong arguments."""
    constants = st.sampled_from(["2", "c(-1, 0, 2, 9)", "TRUE", "'a'", "1:2", "-Inf", "0", "c()"])
    keys = st.sampled_from(["df", "knots", "raw", "ref", "scale", "levels", "labels", "Boundary.knots"])
    more = st.lists(inner | constants | st.builds("{} = {}".format, keys, constants), max_size=2)
    names = st.sampled_from([name.replace("_", ".") for name in FUNCTIONS])
    operators = st.sampled_from(["+", "-", "^", "==", ">", "&", "| !", "%in%"])
    return st.builds(
        lambda name, x, rest: f"{name}({', '.join([x, *rest])})", names, inner, more
    ) | st.builds("I({} {} {})".format, inner, operators, inner | constants)


TERMS = st.recursive(
    st.sampled_from(["x", "z", "g", "k", "flag", "day", "'2020-01-09'"]), calls, max_leaves=4
)


FORMULAS = (
    st.just("y") | st.lists(st.sampled_from(PIECES), max_size=4).map("".join) | TERMS,
    st.lists(st.sampled_from(PIECES), max_size=8) | TERMS | st.builds("{} * {}".format, TERMS, TERMS),
)


@given(*FORMULAS)
def test_any_text_gives_a_fit_or_an_input_error(left, right):
    fits_or_is_refused(left, right)


@pytest.mark.slow
@settings(max_examples=8000)
@given(*FORMULAS)
def test_much_more_text_gives_a_fit_or_an_input_error(left, right):
    fits_or_is_refused(left, right)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"weights": "x"}, r"row \d+: a weight in column 'x' is negative"),
        ({"weights": "g"}, "are text"),
        ({"cov": "HC9"}, "choose from"),
        ({"cov": "cluster"}, "at least two sites"),
        ({"tests": "x = nothing"}, "in the terms Intercept, x, z"),
        ({"tests": "x * z = 1"}, "linear equations"),
        ({"tests": "x = 1, x = 2"}, "contradicts"),
    ],
)
def test_wrong_options(choices, message):
    with pytest.raises(InputError, match=message):
        fedlsq.fit("y ~ x + z", [patients()], **choices)


def test_unusual_column_names():
    names = {"y": "blood pressure", "x": "a`b", "z": "Sepal.Length", "g": "class", "w": "a b", "k": "a_b"}
    frames = cut(patients())
    renamed = [frame.rename(columns=names) for frame in frames]
    model = fedlsq.fit("`blood pressure` ~ . - `A B` - a_b + I(`a b` + `a_b`)", renamed)
    assert model.terms[1:] == ["a`b", "Sepal.Length", "class[T.b]", "class[T.c]", "I(`a b` + `a_b`)"]
    np.testing.assert_allclose(model.x, pooled("y ~ x + z + g + I(w + k)", frames).params, 1e-10)


def test_all_spellings_of_a_column_are_one_term():
    assert fedlsq.fit("y ~ x + z + X + `x` - `Z`", [patients()]).terms == ["Intercept", "x"]


def test_1_and_1_point_0_are_one_level_as_text_too():
    first, second = cut(patients(), 2)
    frames = [first.astype({"k": str}), second.astype({"k": float}).astype({"k": str})]
    model = fedlsq.fit("y ~ C(k)", [frame.astype({"k": "category"}) for frame in frames])
    assert_same_fit(model, pooled("y ~ C(k)", [first, second]))


@pytest.fixture
def reports(monkeypatch):
    """Everything that the sites answer to surveys."""
    sent, describe = [], TableSite.describe

    def recorded(site, question):
        sent.append(describe(site, question))
        return sent[-1]

    monkeypatch.setattr(TableSite, "describe", recorded)
    return sent


def test_surveys_carry_only_names_kinds_row_counts_and_the_levels_in_use(reports):
    frame = patients().assign(patient=[f"secret {at}" for at in range(120)])
    fedlsq.fit("y ~ x + g + I((patient == 'nobody') | (x > 0))", [frame])
    assert re.fullmatch("120 [0-9a-f]{64}", reports[1].pop("mark"))
    # The site's hello has told its release already.
    assert f"release {reports[1].pop('release')}" in own_abilities()
    assert reports == [
        {"kinds": {"y": "number", "x": "number", "g": "text", "patient": "text"}, "absent": {}},
        {"rows": 120, "dropped": 0, "levels": {"`g`": ["a", "b", "c"]}, "compared": {"patient": []}},
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename(columns={"z": "zz"}), "no column 'z' at site 'south': rename 'zz'"),
        (lambda frame: frame.assign(z="secret"), "'z' is text at site 'south' but numeric at site 'north'"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ z + g", "y ~ ."])
def test_a_mismatch_is_reported_before_any_level_is_asked_for(reports, formula, change, message):
    with pytest.raises(InputError, match=message):
        fedlsq.fit(formula, {"north": patients(), "south": change(patients())})
    assert reports
    assert not any("levels" in report for report in reports)
    assert "secret" not in json.dumps(reports)


def test_a_site_sends_no_levels_of_a_number_or_of_an_identifier():
    frame = patients(1200).assign(patient=[f"p{at}" for at in range(1200)])
    site = TableSite(FrameTable(frame, "t"), "t")
    for expression, message in (("x", "holds numbers"), ("patient", "like an identifier")):
        design = Design(response="y", factors=(Factor(expression=expression, levels=()),), terms=())
        with pytest.raises(InputError, match=message):
            site.describe({"formula": "", "ask": "levels", "design": design.model_dump_json()})


def test_an_error_about_a_level_keeps_the_level_at_the_site():
    factor = Factor(expression="g", levels=("a", "b"))
    design = Design(response="y", factors=(factor,), terms=(((0, False),),))
    with pytest.raises(PrivateInputError, match="'secret'") as caught:
        TableSite(FrameTable(patients().replace("c", "secret"), "t"), "t").rows(design.model_dump_json())
    assert "secret" not in caught.value.public
