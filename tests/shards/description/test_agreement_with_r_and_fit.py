"""A description's quartiles are R's or are marked, and its levels are those of a fit."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import fedlsq
from support.studies import WARDS, Sites


def five_small_sites(seed):
    """Sites of 10 to 25 rows. For an odd seed they differ, so that a quartile may be one site's extreme."""
    random = np.random.default_rng(seed)
    frames = {}
    for name in "abcde":
        rows, shift = random.integers(10, 26), random.normal() * (seed % 2)
        values = {
            "days": np.round(300 * random.lognormal(shift / 2, 0.4, rows)),
            "smooth": random.normal(shift, 1, rows),
            "score": random.permutation(np.resize([1, 2, 3], rows)) + round(shift),
            "far": 1e6 + random.normal(shift, 1, rows).round(2),
            "same": 0.1,
        }
        frames[name] = pd.DataFrame(values)
    return frames


def unmarked_errors(figures, values, expected):
    """Check the quartiles that are not marked. Return how many are marked, and how many of those are off."""
    is_off = np.abs(np.array(list(figures.quantiles.values())) - expected) > 1e-6 * values.std() + 1e-15
    is_marked = np.isin(list(figures.quantiles), figures.approximate)
    assert not (is_off & ~is_marked).any(), (values.name, figures, expected)
    return np.array([is_marked.sum(), is_off.sum()])


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.slow)])
def test_each_quartile_at_five_small_sites_is_exact_or_is_marked(tmp_path, seeds):
    marked_and_off, count = np.zeros(2), 0
    for seed in seeds:
        frames = five_small_sites(seed)
        (tmp_path / str(seed)).mkdir()
        found = Sites(tmp_path / str(seed), frames, masked=seed % 4 == 1).describe()
        pooled = pd.concat(frames.values())
        for name in pooled:
            if found.columns[name].quantiles is not None:
                # The default of pandas is R's type 7.
                expected = pooled[name].quantile([0.25, 0.5, 0.75]).to_numpy()
                marked_and_off += unmarked_errors(found.columns[name], pooled[name], expected)
                count += 3
        same = found.columns["same"]
        assert (list(same.quantiles.values()), same.approximate) == ([0.1] * 3, [])
        is_marked = any(column.approximate for column in found.columns.values())
        assert ("are approximate" in "".join(found.warnings)) == is_marked
        assert (" ~" in found.summary().split("warning")[0]) == is_marked
    marked, off = marked_and_off
    assert 0 < off <= marked < count / 2


@pytest.mark.slow
def test_quartiles_that_no_hidden_value_can_move_are_those_of_r(tmp_path):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    days = np.sort(np.random.default_rng(0).choice(np.arange(20, 900), 100, replace=False))
    sites = Sites(tmp_path, {name: pd.DataFrame({"days": days[at::5]}) for at, name in enumerate("abcde")})
    script = f"cat(quantile(c({', '.join(map(str, days))}), 1:3 / 4))"
    expected = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout
    found = sites.describe().columns["days"]
    assert (list(found.quantiles.values()), found.approximate) == (list(map(float, expected.split())), [])


@pytest.mark.parametrize("is_at_one_site", [False, True])
def test_two_unicode_forms_of_a_level_are_one_as_in_a_fit(tmp_path, is_at_one_site):
    wide = WARDS["b"].sex.replace("F", "Ｆ")
    if is_at_one_site:
        wide = wide.where(wide.index % 2 == 0, WARDS["b"].sex)
    sites = Sites(tmp_path, WARDS | {"b": WARDS["b"].assign(sex=wide)})
    counts = pd.concat(WARDS.values()).sex.value_counts().to_dict()
    assert sites.fit("stay ~ sex").terms == ["Intercept", "sex[T.M]"]
    found = sites.describe(columns=["sex"])
    assert (found.columns["sex"].levels, found.warnings) == (counts, [])
    assert sites.describe(columns=["age"], by="sex").groups == counts


def test_levels_that_differ_only_in_case_stay_apart_with_the_warning_of_a_fit(tmp_path):
    frames = WARDS | {"b": WARDS["b"].assign(sex=WARDS["b"].sex.replace("M", "m"))}
    with pytest.warns(fedlsq.FedlsqWarning):
        model = fedlsq.fit("stay ~ sex", frames)
    sites = Sites(tmp_path, frames)
    plain, by_sex = sites.describe(), sites.describe(by="sex")
    counts = pd.concat(frames.values()).sex.value_counts().to_dict()
    assert plain.columns["sex"].levels == by_sex.groups == counts
    (warning,) = [each for each in model.warnings if "case" in each]
    assert warning in plain.warnings
    assert warning in by_sex.warnings
