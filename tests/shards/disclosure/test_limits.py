"""The limits that a site's operator sets, against honest and crafted designs."""

import re

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.sums.operations import evaluate
from support.jobs import fit_job
from support.regression import assert_same_fit, patients, pooled

FRAME = patients().assign(
    id=np.arange(120),
    name=[f"secret {at}" for at in range(120)],
    rare=["a secret"] * 2 + ["usual"] * 118,
    half=["p"] * 60 + ["q"] * 60,
    shifted=["p"] * 58 + ["q"] * 62,
    few=[1.0] * 9 + [0.0] * 111,
    heavy=[1.0] + [1e-12] * 119,
)


def site(frame=FRAME, **flags):
    return TableSite(FrameTable(frame, "t"), "north", LimitFlags(**flags).limits())


def fit(formula, limited, **choices):
    return run_inline(fit_job(formula, **choices), {"north": lambda: limited})


def test_an_ordinary_fit_is_unchanged():
    formula = "y ~ x * g + C(k) + I(id < 3) + log(z)"
    assert_same_fit(fit(formula, site(), weights="w", cov="HC3"), pooled(formula, [FRAME], "w", "HC3"))
    assert fit("y ~ x + I(2 * x) + I(0 * x)", site()).rank == 2
    assert fit("I(3 * x + 1) ~ x", site()).rsquared == pytest.approx(1)


@pytest.mark.parametrize(
    ("formula", "weights", "flag"),
    [
        ("y ~ x", "few", "min-rows"),
        ("y ~ C(id % 40) + x", None, "min-rows-per-parameter"),
        ("y ~ name", None, "min-level-rows"),
        ("y ~ C(id)", None, "min-level-rows"),
        ("y ~ rare", None, "min-level-rows"),
        ("y ~ half:shifted", None, "min-level-rows"),
        ("y ~ I(id < 2)", None, "min-level-rows"),
        ("y ~ I(7 - 3 * (id > 1))", None, "min-level-rows"),
        ("y ~ I(name == 'nobody' | x > 0) + x:I(id < 2)", None, "min-level-rows"),
        ("I(y * (id < 2)) ~ x", None, "min-level-rows"),
        ("y ~ I(id > 50) + I(id > 51)", None, "min-level-rows"),
        ("y ~ x + I(x + 1e-9 * (id == 5))", None, "min-level-rows"),
        ("y ~ I(1 / (1e-9 + abs(id - 5)))", None, "min-level-rows"),
        ("y ~ 1", "heavy", "min-level-rows"),
    ],
)
def test_a_refusal_names_the_rule_and_no_data(formula, weights, flag):
    with pytest.raises(InputError, match=f"agent north: refused by the site's limit --{flag}:") as caught:
        fit(formula, site(), weights=weights)
    assert "secret" not in str(caught.value)
    assert not re.search(r"\b(120|9|118)\b", str(caught.value))


def test_each_limit_holds_at_its_edge_and_can_be_moved():
    assert fit("y ~ x + z", site(FRAME[:10])).nobs == 10
    assert fit("y ~ x + z + w", site(FRAME[:12])).nobs == 12
    with pytest.raises(InputError, match="per-parameter"):
        fit("y ~ x + z + w", site(FRAME[:11]))
    assert fit("y ~ rare", site(min_level_rows=2)).nobs == 120
    assert fit("y ~ x", site(FRAME[:4], min_rows=0, min_level_rows=0, min_rows_per_parameter=0)).nobs == 4


def test_other_sites_effects_are_not_counted_as_parameters():
    sites = {
        f"s{at}": lambda at=at: TableSite(FrameTable(FRAME[at::10], "t"), f"s{at}", LimitFlags().limits())
        for at in range(10)
    }
    assert run_inline(fit_job("y ~ x", site_effects=True), sites).rank == 11


def test_a_rare_level_is_refused_before_its_name_leaves_and_again_without_a_survey():
    factor = Factor(expression="rare", levels=("a secret", "usual"))
    design = Design(response="y", factors=(factor,), terms=((), ((0, True),))).model_dump_json()
    with pytest.raises(InputError, match="min-level-rows"):
        site().describe({"formula": "", "ask": "levels", "design": design})
    limited = site()
    for _ in range(2):
        with pytest.raises(InputError, match="min-level-rows"):
            limited.rows(design)


def test_only_allowed_columns_can_be_seen_or_used():
    limited = site(allow_columns="Y, x,g")
    assert fit("y ~ .", limited).terms == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    for formula, weights in (("y ~ z", None), ("y ~ absent", None), ("z ~ x", None), ("y ~ x", "w")):
        with pytest.raises(InputError, match="--allow-columns: column"):
            fit(formula, limited, weights=weights)
    with pytest.raises(InputError, match="--allow-columns: column"):
        limited.rows(Design(response="I(y + z)", factors=(), terms=((),)).model_dump_json())
    with pytest.raises(InputError, match="has no column 'typo'"):
        site(allow_columns="y,typo")


def test_a_made_up_factor_cannot_put_all_of_hc3s_weight_on_one_row():
    design = Design(
        response="y", factors=(Factor(expression="id"),), terms=(((0, False),),)
    ).model_dump_json()
    arrays = {"x": np.zeros(1), "w": np.array([[(1 - 1e-8) / 119]])}
    request = Request(
        "jackknife_scores", {"middle": Slot((1, 1)), "undefined": Slot()}, arrays, design=design
    )
    with pytest.raises(InputError, match="does not belong to its rows"):
        evaluate(site().rows(design), request)


@pytest.mark.parametrize(
    "terms",
    [
        *(f"x + I(x + (id == 5) / 2**{power})" for power in (10, 40, 44, 50, 200)),
        "I(x + (id == 5) / 2**44)",
        "x + I(x + ((id > 4) & (id < 6)) / 2**44)",
        "x + I(x + ((id > 50) - (id > 51)) / 2**44)",
        "x + I(x + (id > 50) / 2**44) + I(x + (id > 51) / 2**44)",
        "x + I(x * (1 + 0**abs(id - 5) / 2**44))",
        "x + I(1.1 * x + exp(-50 * (id - 5)**2) / 2**44)",
        "x + I(x + 2**-70 / (1e-9 + abs(id - 5)))",
        "x + I(x + (abs(id - 4) - 2 * abs(id - 5) + abs(id - 6)) / 2**44)",
        "x + I(x + one / 2**44)",
        "I(x + 2 * one)",
        "I(rare == 'a secret' | half == 'q')",
        "I(exp(one / 2**44))",
        "id + I(id + 1e-30)",
        "id + I(0.1 * id + 1e-200)",
        "I(id - 1e-13) + I(sqrt((id - 1e-13)**2))",
        "I(x * (id < 60)) + I(x * (id < 60) * (1 + (id > 58) / 2**44))",
        "x:half + half:I(x * (1 + (id > 58) / 2**44))",
    ],
)
def test_a_row_cannot_be_hidden_in_the_last_bits_of_a_column(terms):
    with pytest.raises(InputError, match=r"--min-level-rows: .*'.*I\("):
        fit(f"y ~ {terms}", site(FRAME.assign(one=FRAME.id.eq(5) * 1.0)))


def test_nor_in_the_response():
    with pytest.raises(InputError, match="--min-level-rows"):
        fit("I(x + 0**abs(id - 5) / 2**44) ~ x", site())


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + I(x + z)",
        "x * z + I(x * z)",
        "x + I(x / 3) + I((x - 50) / 10)",
        "I(id > -1) + I((x - 1)**2) + log(z + 1)",
        "I(name == 'secret 1' | name == 'secret 2' | name == 'secret 3')",
        "ifelse(id < 2 | id > 60, 'ends', 'middle')",
    ],
)
def test_ordinary_aliasing_and_merged_levels_pass(terms):
    assert fit(f"y ~ {terms}", site()).residual_norm == pytest.approx(
        fedlsq.fit(f"y ~ {terms}", [FRAME]).residual_norm
    )


def test_refusals_from_every_stage_are_heard_at_once():
    limits = {
        "columns": site(allow_columns="y,x,id"),
        "grammar": site(grammar="plain"),
        "levels": site(FRAME.assign(half=FRAME.rare)),
        "design": site(FRAME[54:66]),
        "willing": site(),
    }
    job = fit_job("y ~ half + x * I(id % 7)")
    with pytest.raises(InputError) as caught:
        run_inline(job, {name: lambda each=each: each for name, each in limits.items()})
    assert re.findall(
        r"agent (\w+): refused by the site's limit --([\w-]+): [^'\n]*('[^']*')?", str(caught.value)
    ) == [
        ("columns", "allow-columns", "'half'"),
        ("design", "min-rows-per-parameter", ""),
        ("grammar", "grammar", "'I(id % 7)'"),
        ("levels", "min-level-rows", "'half'"),
    ]
