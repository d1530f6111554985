"""--grammar plain and --allow-formula, judged on the design that a server sends."""

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from support.jobs import fit_job
from support.regression import patients

FRAME = patients().assign(id=np.arange(120), sick=lambda frame: (frame.y > frame.y.median()) * 1)


def site(**flags):
    return TableSite(FrameTable(FRAME, "t"), "north", LimitFlags(**flags).limits())


def fit(formula, limited, **choices):
    return run_inline(fit_job(formula, **choices), {"north": lambda: limited})


def test_exact_sums_over_an_identifier_spell_out_a_column_unless_the_site_rules_that_out():
    factor = Factor(expression="I((id // 30 == 0) * 2**(id % 30))")
    design = Design(response="sick", factors=(factor,), terms=(((0, False),),)).sent()
    ((a, b),) = site().rows(design).blocks()
    assert [int(b @ a[:, 0]) >> bit & 1 for bit in range(30)] == FRAME.sick[:30].tolist()
    for flags in ({"grammar": "plain"}, {"allow_formula": ["sick ~ x"]}, {"allow_columns": "sick,x"}):
        with pytest.raises(InputError, match=f"limit --{next(iter(flags)).replace('_', '-')}"):
            site(**flags).rows(design)


@pytest.mark.parametrize(
    "formula",
    [
        "log(z) ~ x * g + C(k, Treatment(2))",
        "y ~ np.log10(z) + log2(w) + log1p(z) + sqrt(z) + abs(x)",
        "y ~ I(x**2) + I(x**3) + I(z**-0.5) + I(z**(1/3)) + I(((x - 5) / 10**6)**3)",
        "y ~ I(w / z**2) + I(x * z - w) + I(w / z**2 > 0.1) + x:I(0 < x)",
        "I(y > 0) ~ I(g == 'a' | x > 1 & k != 2)",
    ],
)
def test_plain_takes_an_ordinary_model(formula):
    np.testing.assert_array_equal(fit(formula, site(grammar="plain")).x, fedlsq.fit(formula, [FRAME]).x)


@pytest.mark.parametrize(
    "term",
    [
        *("I(id // 30)", "C(id % 3)", "floor(x)", "np.ceil(x)", "sin(x)", "cos(x)", "tan(x)", "tanh(x)"),
        *("exp(x)", "expm1(x)", "I(2**x)", "I(z**-x)", "I(x**4)", "I(z**-3.5)", "I(x**(2 + 2))"),
        *("I((x**2)**2)", "I(abs(1 + x**3)**3)", "I((x > 0) * z)", "I(-(x > 0))", "I(I(x > 0) + 1)"),
        *("sqrt(x > 0)", "I((x > 0) == 1)", "I(x > z)", "I((id - 5) & x)", "I(x > 7 % 2)", "I(x**(0 / 0))"),
    ],
)
def test_plain_refuses_the_rest_on_either_side_and_before_any_level_leaves(term):
    factor, limited = Factor(expression=term), site(grammar="plain")
    for design in (
        Design(response="y", factors=(factor,), terms=()),
        Design(response=term, factors=(), terms=()),
    ):
        with pytest.raises(InputError, match=r"--grammar: .* is not plain"):
            limited.describe({"formula": "y ~ x", "ask": "levels", "design": design.sent()})
        with pytest.raises(InputError, match="--grammar"):
            limited.rows(design.sent())


ALLOWED = ["y ~ x * g + log(z)", "sick ~ I(x > 0) + Site"]


@pytest.mark.parametrize("formula", ["y ~ x * g + log(z)", "Y~np.log( z )+g:`X`+g+x"])
def test_an_allowed_model_is_answered_however_it_is_spelled(formula):
    assert fit(formula, site(allow_formula=ALLOWED), cov="HC3").rank == 7
    assert fit("sick ~ I(x > 0.0)", site(allow_formula=ALLOWED), site_effects=True).rank == 2
    assert fit("y ~ x", site(allow_formula=["y ~ x"], allow_columns="y,x,w"), weights="w").rank == 2


@pytest.mark.parametrize(
    ("formula", "choices"),
    [
        *((text, {}) for text in ("y ~ x + g + log(z)", "y ~ x * g", "y ~ x * g * log(z)", "y ~ x * g + z")),
        *((text, {}) for text in ("y ~ 0 + x * g + log(z)", "sick ~ x * g + log(z)", "y ~ id", "y ~ .")),
        ("sick ~ I(x > 0.1)", {"site_effects": True}),
        ("y ~ x * g + log(z)", {"site_effects": True}),
        ("y ~ x * g + log(z)", {"weights": "w"}),
        ("y ~ x * g + log(z)", {"weights": "z"}),
    ],
)
def test_no_other_is(formula, choices):
    with pytest.raises(InputError, match="--allow-formula"):
        fit(formula, site(allow_formula=ALLOWED), **choices)


def test_the_servers_word_for_the_formula_counts_for_nothing():
    limited = site(allow_formula=["y ~ x"])
    design = Design(response="y", factors=(Factor(expression="I(x > 1)"),), terms=((), ((0, False),))).sent()
    with pytest.raises(InputError, match=r"'I\(x > 1\)' is in none"):
        limited.describe({"formula": "y ~ x", "ask": "levels", "design": design})
    assert limited.describe({"ask": "names"}) == {"names": [n for n in FRAME if n in "xy"]}


def test_a_slip_in_the_list_is_found_at_the_start_and_the_environment_can_hold_it():
    with pytest.raises(InputError, match="--allow-formula uses 'typo'"):
        site(allow_formula=["y ~ typo"])
    assert fit("y ~ z", site(allow_formula=["y", "~", "x", "+", "g;", "y", "~", "z"])).rank == 2
