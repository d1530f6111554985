"""What a site lets through, withholds and refuses of a description with a subset, weights or tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq import SitesError
from fedlsq.shards.jobs.describe import DescribeAtSite, DescribeSpec
from fedlsq.solvers.exchange import Request
from support.planted import hospital
from support.small_sites import centres, pooling_sites
from support.studies import Sites

COLUMNS = ["bmi", "hiv", "unit"]


def table(rows=153, **columns):
    return hospital(0, rows).assign(w=np.random.default_rng(1).lognormal(0, 0.5, rows), **columns)


def one_site(folder, frame):
    return Sites(folder, {"a": frame})


def in_pool(folder, frame):
    return pooling_sites(folder, centres(frame))


def masked(folder, frame):
    return Sites(folder, {name: frame[at::3] for at, name in enumerate("abc")}, masked=True)


alone_and_in_pool = pytest.mark.parametrize(
    "study", [one_site, pytest.param(in_pool, marks=pytest.mark.slow)]
)


@pytest.mark.filterwarnings("ignore:there are no p-values")
@pytest.mark.parametrize("study", [masked, pytest.param(in_pool, marks=pytest.mark.slow)])
def test_ordinary_work_gives_the_figures_of_the_pooled_rows(tmp_path, study):
    frame = table(450 if study is masked else 153)
    sites = study(tmp_path, frame)
    for choices in ({"subset": "age >= 62"}, {"subset": "age >= 62", "weights": "w"}):
        found = sites.describe(columns=COLUMNS, by="sex", tests=True, **choices).frame()
        expected = fedlsq.describe([frame], COLUMNS, by="sex", tests=True, **choices)
        figures = ["rows", "mean", "std", "smd", "p_value"]
        assert found.smd.count() == len(COLUMNS)
        pd.testing.assert_frame_equal(found[figures].sort_index(), expected[figures].sort_index(), rtol=1e-9)


@alone_and_in_pool
@pytest.mark.parametrize("subset", ["age != 93 | hiv == 1", "age > 90"])
def test_a_subset_that_sets_one_patient_apart_is_refused_before_any_report(tmp_path, study, subset):
    sites = study(tmp_path, hospital(0, 153, ["age"]))
    with pytest.raises(SitesError, match="at least 3 rows"):
        sites.describe(columns=COLUMNS, subset=subset)
    assert not any(query.question.get("ask") == "columns" for query, _ in sites.exchanges)


@alone_and_in_pool
def test_a_server_that_skips_the_agreement_on_the_subset_gets_no_report(tmp_path, study):
    sites = study(tmp_path, hospital(0, 153, ["age"]))
    sites.describe(columns=["unit"], subset="age != 60")
    asked = next(query for query, _ in sites.exchanges if query.question.get("ask") == "columns")
    choice = asked.question["row_choice"].replace("60", "93")

    def skip(query):
        if query.question.get("ask") != "kinds":
            return query
        return replace(query, question=query.question | asked.question | {"row_choice": choice})

    with pytest.raises(SitesError, match="at least 3 rows"):
        sites.describe(columns=["unit"], subset="age != 93", tamper=skip)


@pytest.mark.slow
def test_a_site_answers_only_for_the_subset_that_it_was_told_of(tmp_path):
    sites, spec = one_site(tmp_path, table()), DescribeSpec(kind="describe", subset="age > 60")
    for other in ({"subset": "age > 70"}, {"subset": None}, {"weights": "w"}):
        with pytest.raises(SitesError, match="no part of job"):
            sites.run(spec, instead=spec.model_copy(update=other))


@alone_and_in_pool
def test_what_would_follow_for_the_rows_left_out_is_withheld(tmp_path, study):
    frame = table()
    left_out = frame.index[frame.age >= 80]
    frame.loc[left_out[1:], "lab"] = np.nan
    frame.loc[left_out, "unit"] = ["west", *["east"] * (len(left_out) - 1)]
    sites = study(tmp_path, frame)
    found = sites.describe(columns=["lab", "unit", "bmi"], subset="age < 80").columns
    assert (found["lab"].rows, found["lab"].mean) == (None, None)
    assert found["unit"].levels == {"east": None, "west": None}
    assert found["bmi"].mean == pytest.approx(frame.bmi[frame.age < 80].mean())


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_missing_weight_is_an_accident_that_only_a_strict_site_refuses(tmp_path, is_strict):
    frame = table()
    frame.loc[0, "w"] = np.nan
    sites = Sites(tmp_path, {"a": frame}, strict_missing=is_strict)
    sites.describe(columns=COLUMNS, by="sex")
    if is_strict:
        with pytest.raises(SitesError, match="would give away the difference"):
            sites.describe(columns=COLUMNS, by="sex", weights="w")
    else:
        found = sites.describe(columns=COLUMNS, by="sex", weights="w", tests=True)
        assert found.frame().smd.count() == len(COLUMNS)


@alone_and_in_pool
def test_one_row_left_out_that_has_no_group_withholds_nothing_but_is_remembered(tmp_path, study):
    frame = table()
    frame.loc[[*frame.index[frame.sex == "M"][::6], frame.index[frame.sex == "F"][0]], "unit"] = None
    sites = study(tmp_path, frame)
    found = sites.describe(columns=["bmi"], by="unit", subset="sex == 'M'", tests=True)
    assert found.columns["bmi"].p_value is not None
    with pytest.raises(SitesError, match="would give away the difference"):
        sites.describe(columns=["bmi"], by="unit")


def test_a_group_outside_the_subset_is_never_named(tmp_path):
    frame = table()
    frame.loc[frame.index[frame.age >= 80][0], "ward"] = "secret"
    sites = one_site(tmp_path, frame)
    sites.describe(columns=COLUMNS, by="ward", subset="age < 80")
    assert "secret" not in repr([answer for _, answer in sites.exchanges])


@alone_and_in_pool
def test_two_subsets_whose_values_of_a_column_differ_by_one_patient_are_not_both_described(tmp_path, study):
    frame = table()
    frame.loc[frame.index[frame.age.between(60, 64)][1:], "lab"] = np.nan
    sites = study(tmp_path, frame)
    sites.describe(columns=["lab", "bmi"], subset="age < 60")
    sites.describe(columns=["bmi"], subset="age < 65")
    with pytest.raises(SitesError, match="would give away the difference"):
        sites.describe(columns=["lab"], subset="age < 65")


@alone_and_in_pool
@pytest.mark.parametrize(
    ("oddity", "scale"), [("one differs", 1), ("two outweigh", 1e-20), ("two outweigh", 1e40)]
)
def test_a_group_whose_weights_single_out_patients_is_withheld(tmp_path, study, oddity, scale):
    frame = table()
    in_a = frame.index[frame.ward == "a"]
    if oddity == "one differs":
        frame.loc[in_a, "w"] = [2, *[1] * (len(in_a) - 1)]
    else:
        frame.loc[in_a[[0, -1]], "w"] = 1e3
        frame.loc[frame.ward != "a", "w"] *= 1e3
    sites = study(tmp_path, frame.assign(w=frame.w * scale))
    found = sites.describe(columns=COLUMNS, by="ward", weights="w", tests=True)
    for column in found.columns.values():
        shown = [group for group, figures in column.groups.items() if figures.weight is not None]
        assert "a" not in shown
        # A pool cannot tell whether a wild weight is still wild once two groups are taken together.
        assert len(shown) == 1 or (study is in_pool and not shown)
        assert (column.p_value, column.smd) == (None, None)
    assert "stand out by their weight" in "".join(found.warnings)


def test_a_weighted_mean_needs_as_many_rows_as_quartiles_do(tmp_path):
    frame = table()
    frame.loc[:4, "ward"] = "d"
    sites = one_site(tmp_path, frame)
    assert sites.describe(columns=["bmi"], by="ward").columns["bmi"].groups["d"].mean is not None
    assert sites.describe(columns=["bmi"], by="ward", weights="w").columns["bmi"].groups["d"].mean is None


@pytest.mark.slow
def test_extreme_centres_show_nothing_that_the_mean_and_deviation_do_not(tmp_path):
    frame, sites = table(), one_site(tmp_path, table())
    for centre in (frame.bmi[0], -1e100):

        def move(query, centre=centre):
            if isinstance(query, Request) and query.operation == "cell_weighted_squares":
                return replace(query, arrays={"centres": np.array([centre])})
            return query

        sites.describe(columns=["bmi"], weights="w", tamper=move)
        sums = [(frame.w * frame.bmi**power).sum() for power in range(3)]
        expected = sums[2] - 2 * centre * sums[1] + centre**2 * sums[0]
        assert sites.exchanges[-1][1]["squares"] == pytest.approx([expected], rel=1e-9)


def test_tests_ask_the_sites_nothing_more_and_none_rests_on_a_withheld_figure(tmp_path):
    frame = table(rare=["x", "y"] + ["z"] * 151)
    frame.loc[frame.index[frame.ward == "a"][1:], "lab"] = np.nan
    frame.loc[frame.ward == "b", "unit"] = ["west", *["east"] * 50]
    sites, answers = one_site(tmp_path, frame), []
    for tests in (False, True):
        found = sites.describe(columns=["lab", "unit", "rare", "bmi"], by="ward", tests=tests)
        answers.append([repr(answer) for query, answer in sites.exchanges if isinstance(query, Request)])
    assert answers[0] == answers[1]
    tested = [name for name, own in found.columns.items() if (own.p_value, own.smd) != (None, None)]
    assert tested == ["bmi"]
    assert "for 'lab', 'unit', 'rare', as some figures are withheld" in found.warnings[-1]


def test_the_operator_is_told_of_the_subset_and_the_weights():
    job = DescribeAtSite(DescribeSpec(kind="describe", columns=["bmi"], subset="age > 60", weights="w"))
    consent = job.consent("bmi")
    assert job.columns == ["bmi", "age", "w"]
    assert "among the rows with age > 60" in consent.reports
    assert "weighted by w, with the sums of those weights and of their squares" in consent.sums
