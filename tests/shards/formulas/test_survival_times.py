"""Times in Surv() that are negative, empty or tied, and how much a site with limits tells of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.regression import cut, patients
from support.studies import Sites

CAME = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120), "D")
FRAME = patients().assign(
    days=lambda rows: (100 * rows.z).round(),
    age=np.arange(120) + 20,
    died=lambda rows: (rows.k > 1).astype(int),
    start=CAME.strftime("%Y-%m-%d"),
    end=lambda rows: (CAME + pd.to_timedelta(rows.days.to_numpy(), "D")).strftime("%Y-%m-%d"),
)


def with_first_rows(count, **values):
    rows = FRAME.copy()
    for name, value in values.items():
        rows.loc[: count - 1, name] = value
    return rows


def warnings_under_limits(folder, rows, formula):
    return " ".join(Sites(folder, {"a": rows}).fit(formula).warnings)


@pytest.mark.parametrize(
    "times", ["end - start", "(end - start + 1) / 365.25", "days", "days, days + 5", "2 * days - 1"]
)
def test_negative_times_are_counted(times):
    formula = f"Surv({times}, died) ~ x"
    (warning,) = fedlsq.fit(formula, cut(with_first_rows(2, end="1900-01-01", days=-9))).warnings
    assert "negative in 2 rows, at site 'agent-0'" in warning
    assert fedlsq.fit(formula, cut(FRAME)).warnings == []


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("time", ["end - start", "(end - start + 1) / 365.25", "days"])
@pytest.mark.parametrize(
    ("count", "said"),
    [(2, "negative in some rows"), (3, "negative in 3 rows"), (118, "negative in some rows")],
)
def test_under_limits_a_rare_count_is_kept_back(tmp_path, time, count, said):
    # The times differ, since a site refuses a time that is the same in all but two rows.
    ends = pd.date_range("1900-01-01", periods=count, freq="2D").strftime("%Y-%m-%d")
    rows = with_first_rows(count, end=list(ends), days=-1.0 - np.arange(count))
    assert said in warnings_under_limits(tmp_path, rows, f"Surv({time}, died) ~ x")


@pytest.mark.parametrize(
    "time", ["138 - age", "age - 50", "age - 138.5", "-x", "age - days", "end - start - 200"]
)
def test_under_limits_a_threshold_of_the_analysts_learns_nothing(tmp_path, time):
    formula = f"Surv({time}, died) ~ w"
    assert "negative in" in " ".join(fedlsq.fit(formula, [FRAME]).warnings)
    assert "negative" not in warnings_under_limits(tmp_path, FRAME, formula)


@pytest.mark.parametrize("days", [0, -3])
def test_an_interval_that_does_not_end_after_it_starts_is_dropped(days):
    formula = "Surv(age, age + days, died) ~ x"
    model = fedlsq.fit(formula, cut(with_first_rows(1, days=days)))
    assert (model.nobs, len(model.warnings)) == (119, 1)
    assert "1 row dropped, as in R, where the stop time is not after" in model.warnings[0]
    assert_allclose(model.x, fedlsq.fit(formula, [part.drop(0, errors="ignore") for part in cut(FRAME)]).x)


def test_under_limits_an_empty_interval_is_dropped_unless_the_analyst_has_made_it(tmp_path):
    sites = Sites(tmp_path, {"a": with_first_rows(1, days=0)})
    assert "a few rows dropped" in " ".join(sites.fit("Surv(age, age + days, died) ~ x").warnings)
    with pytest.raises(fedlsq.InputError, match="min-level-rows"):
        sites.fit("Surv(age, 0 * age + 139, died) ~ x")


def test_times_that_differ_only_by_rounding_are_tied():
    rows = FRAME.assign(first=FRAME.age / 10, last=(FRAME.age + FRAME.k) / 10)
    assert (rows["last"] - rows["first"]).nunique() > 3
    assert_allclose(
        fedlsq.fit("Surv(last - first, w > 1) ~ x", cut(rows)).x,
        fedlsq.fit("Surv(k, w > 1) ~ x", cut(rows)).x,
    )
