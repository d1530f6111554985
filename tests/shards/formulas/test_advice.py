"""An error names its own cause and a remedy that works, and a summary speaks in the analyst's words."""

import re

import pytest

import fedlsq
from support.regression import cut, patients

FRAME = patients(90).assign(
    m=lambda rows: rows.z.mask(rows.index % 3 == 0),
    old=lambda rows: rows.x > 0,
    day="2024-01-31",
    **{"mass (kg)": 70.0},
)


def fit(formula, sites=None, **options):
    return fedlsq.fit(formula, sites or [FRAME], transport="inline", **options)


@pytest.mark.parametrize(
    ("terms", "options", "ending"),
    [
        ("x", {"weights": "1/old"}, "the weights must be a column, and not a calculation, so add one to .*"),
        ("x", {"cluster": "paste(g, k)"}, "the cluster must be a column, .*"),
        ("x", {"weights": "mas (kg)"}, r"did you mean 'mass \(kg\)'\?"),
        ("nosuch", {}, ": fedlsq describe lists the columns"),
        ("I(old == T)", {}, "write TRUE"),
        ("month(k)", {}, "column 'k', which holds plain numbers: save it as dates"),
        ("month(g)", {}, "found none in column 'g'"),
        ("as.character(k)", {}, r"no function 'as\.character': write factor\(x\) for a category"),
        ("is.finite(k)", {}, r"no function 'is\.finite': .*"),
        ("ordered(k)", {}, r"write factor\(x\) .* for its order"),
        ("interaction(g, k)", {}, "write a:b .*"),
        ("factor(k, labels = c('a', 'b', 'c'))", {}, "leave out labels, .*"),
        *(
            (term, {}, "column 'k' holds plain numbers, and not dates: .*")
            for term in ("I(k >= '2024-01-01')", "I(k == '2024-01-01')", "I(day < k)", "I(k - day)")
        ),
    ],
)
def test_an_error_ends_in_the_advice_that_fits(terms, options, ending):
    with pytest.raises(fedlsq.InputError, match=f"{ending}$"):
        fit(f"y ~ {terms}", **options)


def test_truth_values_beside_numbers_are_not_sent_to_text():
    with pytest.raises(fedlsq.InputError, match="1 for TRUE and 0 for FALSE") as caught:
        fit("y ~ old", [FRAME, FRAME.assign(old=FRAME.old.astype(int))])
    assert "--text" not in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        ("Surv(z) ~ x", {}, "no time is censored"),
        ("Surv(z, is.na(m)) ~ x", {}, "the event is is.na(m)"),
        ("is.na(m) ~ x", {"family": "binomial"}, "the event is is.na(m)"),
        ("g == 'a' ~ x", {"family": "binomial"}, "the event is g == 'a'"),
        ("y ~ x", {"subset": "!is.na(m)"}, "subset !is.na(m)"),
    ],
)
def test_a_heading_is_in_the_words_of_r(formula, options, phrase):
    assert phrase in fit(formula, **options).summary().split("\n")[1].split("; ")


def test_a_count_stands_apart_from_a_site_that_is_named_by_a_number():
    assert re.search("rows used +1: 40, 2: 50\n", fit("y ~ x", {"1": FRAME[:40], "2": FRAME[40:]}).summary())


@pytest.mark.parametrize(("ml", "label"), [(False, "REML log-likelihood"), (True, "log-likelihood")])
def test_a_restricted_likelihood_is_labelled_so(ml, label):
    assert f"\n{label} " in fit("y ~ x + (1 | k)", cut(FRAME), ml=ml).summary()
