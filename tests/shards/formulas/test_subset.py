"""--subset keeps the rows that R's would."""

import numpy as np
import pandas as pd
import pytest

import fedlsq
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Sites

FRAMES = [
    frame.assign(sex=frame.sex.mask(frame.age % 7 == 0), ill=frame.age % 2 == 0) for frame in WARDS.values()
]
ALL = pd.concat(FRAMES)


@pytest.mark.parametrize(
    ("subset", "kept", "dropped"),
    [
        ("age >= 65 & sex == 'F'", (ALL.age >= 65) & (ALL.sex == "F"), (ALL.age >= 65) & ALL.sex.isna()),
        ("age >= 65 | sex == 'F'", (ALL.age >= 65) | (ALL.sex == "F"), (ALL.age < 65) & ALL.sex.isna()),
        ("sex != 'F'", ALL.sex == "M", ALL.sex.isna()),
        ("bmi / 5 < 5", ALL.bmi < 25, ALL.bmi.isna()),
        ("ill", ALL.ill, ALL.age < 0),
        ("ill == 1 & hospital != 'h0'", ALL.ill & (ALL.hospital != "h0"), ALL.age < 0),
    ],
)
def test_the_rows_and_the_count_of_those_dropped(subset, kept, dropped, tmp_path):
    model = fedlsq.fit("stay ~ age", FRAMES, subset=subset)
    assert_same_fit(model, pooled("stay ~ age", [ALL[kept]]))
    assert sum(rows.dropped for rows in model.site_rows.values()) == dropped.sum()
    model.save(tmp_path / "model")
    assert not np.isnan(fedlsq.Model.load(tmp_path / "model").predict(ALL[["age"]])).any()


@pytest.mark.parametrize(
    ("subset", "cause"),
    [
        ("sex = 'F'", "single ="),
        ("age", "neither true nor false"),
        ("age + 1", "must compare columns"),
        ("sex == 'f'", "did you mean 'F'"),
        ("age > 1000", "no site has a row in the subset"),
        ("agee > 1", "did you mean 'age'"),
    ],
)
def test_a_slip(subset, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.fit("stay ~ bmi", FRAMES, subset=subset)


@pytest.mark.parametrize(
    ("subset", "limits", "flag"),
    [
        ("age != 50", {}, "min-level-rows"),
        ("age < 25", {}, "min-rows"),
        ("age % 2 == 0", {}, "grammar"),
        ("bmi > 25", {"allow_columns": "stay,age"}, "allow-columns"),
        ("age > 50", {"allow_formula": ["stay ~ age"]}, "allow-formula"),
    ],
)
def test_it_counts_for_a_sites_limits(tmp_path, subset, limits, flag):
    with pytest.raises(fedlsq.InputError, match=f"--{flag}:"):
        Sites(tmp_path, {"a": WARDS["a"]}, limits=limits).fit("stay ~ age", subset=subset)
