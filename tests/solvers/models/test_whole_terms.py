"""Tests of whole terms, against the F test of the model without them."""

import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.regression import cut, patients, pooled

FRAME = patients()


@pytest.mark.parametrize(
    ("term", "same", "names"),
    [
        ("g", "g", ["g", "`g` = 0"]),
        ("factor(k)", "C(k)", ["k", "factor( k )"]),
        ("C(g, Treatment('b'))", "g", ["g", 'C(g,Treatment("b"))']),
        ("poly(z, 2)", "z + I(z**2)", ["z", "poly(z,2)", "poly(z, 2)[1] = 0, poly(z,2)[2]"]),
        ("g:x", "g:x", ["g:x", "x:g"]),
        ("g + factor(k)", "g + C(k)", ["g, k"]),
        ("I(g == 'a')", "I(g == 'a')", ['I(g == "a")', "I(g=='a') = 0"]),
    ],
)
def test_a_term_by_its_own_name_or_its_columns(term, same, names):
    model = fedlsq.fit(f"y ~ x + {term}", cut(FRAME), tests=names)
    expected = pooled(f"y ~ x + {same}", [FRAME]).compare_f_test(pooled("y ~ x", [FRAME]))
    assert_allclose(
        [(test.statistic, test.p_value, test.df_num) for test in model.tests], [expected] * len(names)
    )


def test_every_term_without_its_aliased_columns():
    model = fedlsq.fit("y ~ I(g == 'b') + g + x", cut(FRAME), test_terms=True)
    assert [(test.hypothesis, test.df_num) for test in model.tests] == [
        ("I(g == 'b')", 1),
        ("g", 1),
        ("x", 1),
    ]
    assert model.tests[2].p_value == pytest.approx(model.pvalues["x"])
    assert "g: F(1, 116)" in model.summary()


@pytest.mark.parametrize("hypothesis", ["g = 1", "g = x", "2 * g", "z"])
def test_a_whole_term_is_no_number_and_a_column_in_two_terms_is_no_term(hypothesis):
    with pytest.raises(fedlsq.InputError, match="cannot test"):
        fedlsq.fit("y ~ x + g + log(z) + sqrt(z)", cut(FRAME), tests=hypothesis)
