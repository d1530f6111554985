"""A formula on long whole numbers fits as it does on the same numbers with their leading digits taken off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from support.regression import cut, patients

FRAME = patients(180)
# Each is a multiple of 1,000: in int64, negative, in uint64 alone, and in neither.
STARTS = [123456789012345000, -(10**18), 10**19, 10**24]
# {0} is the first identifier, {1} the second, and so on.
MODELS = [
    ("y ~ x + (1 | id)", {}),
    ("y ~ x", {"cluster": "id"}),
    ("y ~ x + cluster(id %/% 2)", {}),
    ("Surv(z) ~ x + strata(code)", {}),
    ("y ~ factor(code)", {}),
    ("y ~ factor(code, levels = c({2}, {0}, {1}))", {}),
    ("y ~ C(code, Treatment({1}))", {}),
    ("y ~ factor(ifelse(is.na(code), {5}, pmin(code, {1})))", {}),
    ("y ~ I(code == {1}) + I({20} < id) + I(id <= {8} + 1)", {}),
    ("y ~ I(code %in% c({0}, {2})) + z:I(code != other)", {}),
    ("y ~ I(id - {0}) + I(id %% 2) + log(abs(id - other) + 1)", {}),
    ("y ~ x", {"subset": "id >= {7} & code != {1}"}),
]


def sites(start, has_gaps):
    """Two tables with 60 consecutive values in `id`, three in `code` and two in `other`."""
    at = np.arange(len(FRAME))
    steps = {"id": at // 3, "code": at % 3, "other": at % 2}
    rows = FRAME.assign(
        **{
            name: pd.Series([start + step for step in own.tolist()], dtype=object)
            for name, own in steps.items()
        }
    )
    if has_gaps:
        rows.loc[[4, 11], "id"] = rows.loc[[4, 17], "code"] = None
    return cut(rows, 2)


def fit(formula, options, start, tables):
    numbers = range(start, start + 30)
    options = {name: text.format(*numbers) for name, text in options.items()}
    return fedlsq.fit(formula.format(*numbers), tables, **options)


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_every_digit_counts(formula, options, has_gaps):
    expected = fit(formula, options, 0, sites(0, has_gaps))
    assert not expected.aliased
    for start in STARTS:
        model = fit(formula, options, start, sites(start, has_gaps))
        assert model.nobs == expected.nobs
        assert_allclose([model.x, model.bse], [expected.x, expected.bse], 1e-8)


def test_a_level_is_named_and_predicted_with_every_digit(tmp_path):
    tables = sites(STARTS[0], has_gaps=True)
    for at, table in enumerate(tables):
        table.to_csv(tmp_path / f"{at}.csv", index=False)
    model = fedlsq.fit("y ~ factor(code)", sorted(tmp_path.glob("*.csv")))
    assert model.terms[1:] == [f"factor(code)[T.{STARTS[0] + step}]" for step in (1, 2)]
    means = pd.concat(tables).groupby("code").y.mean()
    assert_allclose(model.predict(tables[0]), tables[0].code.map(means).astype(float))


def test_identifiers_that_were_stored_as_doubles_have_a_warning_and_still_predict():
    exact = FRAME.assign(code=STARTS[0] + 1000 * FRAME.k)
    model = fedlsq.fit("y ~ factor(code)", [exact.astype({"code": float})])
    assert "rounded to about 16 digits" in " ".join(model.warnings)
    assert_allclose(model.predict(exact), exact.groupby("k").y.transform("mean"))


def test_a_site_that_allows_one_identifier_does_not_allow_its_neighbour():
    first, second = (meaning_of(Expression(f"id == {STARTS[0] + step}")) for step in (0, 1))
    assert first != second
