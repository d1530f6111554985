"""Which level of a response is the event, and what is said where R or the analyst may mean another."""

import json
import random
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.formulas.levels import sorted_as_in_r
from support.regression import cut, patients

FRAME = patients().assign(status=lambda rows: (rows.k > 1).astype(int))


def logistic(response, column):
    return fedlsq.fit(f"{response} ~ x", cut(FRAME.assign(answer=column)), family="binomial")


@pytest.mark.parametrize(
    ("other", "event", "is_warned"),
    [
        ("Yes", "no", True),
        ("Dead", "alive", True),
        ("+", "-", True),
        ("vivant", "éteint", True),
        ("no", "yes", False),
        ("No", "Yes", False),
        ("Alive", "dead", False),
    ],
)
@pytest.mark.parametrize("response", ["answer", "factor(answer)"])
def test_the_released_event_stays_with_a_warning_where_r_takes_the_other(response, other, event, is_warned):
    model = logistic(response, np.where(FRAME.status, event, other))
    assert_allclose(model.x, logistic("status", "").x)
    assert [f"would take '{other}'" in warning for warning in model.warnings] == [True] * is_warned


@pytest.mark.parametrize(
    "response", ["answer == 'Yes'", "factor(answer, levels = c('no', 'Yes'))", "relevel(answer, ref = 'no')"]
)
def test_an_event_that_the_formula_names_has_no_warning(response):
    model = logistic(response, np.where(FRAME.status, "Yes", "no"))
    assert_allclose(model.x, logistic("status", "").x)
    assert model.warnings == []


@pytest.mark.slow
def test_text_is_sorted_as_r_sorts_it_in_english():
    rng = random.Random(0)
    words = list({"".join(rng.choices("abnyABNYéÉü019+-<>_. ", k=rng.randint(1, 4))) for _ in range(500)})
    script = """invisible(Sys.setlocale("LC_ALL", "C.UTF-8")); icuSetCollate(locale = "en_US")
        cat(jsonlite::toJSON(sort(jsonlite::fromJSON(readLines("stdin")))))"""
    output = subprocess.check_output(["Rscript", "-e", script], input=json.dumps(words) + "\n", text=True)
    assert sorted_as_in_r(words) == json.loads(output)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "site.sav"
    pyreadstat.write_sav(pd.DataFrame(FRAME), path, variable_value_labels={"status": {0: "alive", 1: "dead"}})
    return [path]


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    ("formula", "subset", "shows_labels"),
    [
        ("Surv(z, status) ~ x", None, True),
        ("Surv(z, status == 1) ~ x", None, True),
        ("y ~ factor(status, levels = c(1, 0))", None, True),
        ("y ~ C(status, Treatment(1))", None, True),
        ("y ~ x", "status == 1", True),
        ("y ~ x", "status != 0", True),
        ("y ~ x", "status == TRUE", True),
        ("y ~ x", "!status", True),
        ("y ~ x", "status", False),
        ("y ~ x", "status & x > 0", False),
        ("y ~ x", "status > 0", False),
        ("Surv(z, 1 - status) ~ x", None, False),
        ("status ~ x", None, False),
    ],
)
def test_a_code_in_place_of_its_label_is_refused_with_a_remedy_that_works(
    labelled, formula, subset, shows_labels
):
    with pytest.raises(fedlsq.InputError, match=r"value labels.*--codes 'status'") as caught:
        fedlsq.fit(formula, labelled, subset=subset)
    assert ("'alive', 'dead'" in str(caught.value)) == shows_labels
    with_codes = fedlsq.fit(formula, labelled, subset=subset, codes=["status"])
    assert_allclose(with_codes.x, fedlsq.fit(formula, [FRAME], subset=subset).x)


def test_a_label_names_the_event(labelled):
    model = fedlsq.fit("Surv(z, status == 'dead') ~ x", labelled)
    assert_allclose(model.x, fedlsq.fit("Surv(z, status) ~ x", [FRAME]).x)
