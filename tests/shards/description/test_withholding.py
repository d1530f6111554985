"""What a site withholds of a description cannot be worked out from the rest, and is little else."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, milp

from fedlsq import SitesError
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.description.layout import NO_VALUE
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from support.jobs import describe_job
from support.planted import hospital

# The defaults of --min-level-rows and --min-rows.
FEWEST, MIN_ROWS = 3, 10
SEEDS = [range(10), pytest.param(range(10, 150), marks=pytest.mark.slow)]


def describe(frames, fewest=FEWEST, **choices):
    limits = Limits(MIN_ROWS, fewest, 3)
    sites = {
        name: partial(TableSite, FrameTable(frame, name), name, limits) for name, frame in frames.items()
    }
    return run_inline(describe_job(**choices), sites)


def grouped_table(seed, fewest):
    """A table with a few groups of any allowed size, and columns that are thin in some of them."""
    random = np.random.default_rng(seed)
    sizes = [12, *random.choice([fewest, fewest + 1, 9, 15, 40], random.integers(1, 5))]
    parts = []
    for at, size in enumerate(sizes):
        levels = list("pqrst"[: 2 + seed % 4])
        part = pd.DataFrame(
            {
                "level": random.choice(levels, size, p=random.dirichlet([0.7] * len(levels))),
                "number": random.normal(size=size),
                "flag": (random.random(size) < random.choice([0.05, 0.5])).astype(float),
            }
        )
        part = part.mask(random.random(part.shape) < random.choice([0, 0, 0.3, 0.85], 3))
        parts.append(part.assign(group=None if at == 1 and seed % 3 == 0 else f"g{at}"))
    return pd.concat(parts, ignore_index=True)


def recoverable_small_counts(frame, found, fewest):
    """The counts below `fewest` that only one whole number fits, by an integer program on all that is shown.

    The unknowns are the counts of the table of groups by levels, in which a missing value is a level too.
    """
    truth = pd.crosstab(frame.group.fillna(NO_VALUE), frame.level.fillna("none"))
    column = found.columns["level"]
    groups, levels = (axis.ravel() for axis in np.meshgrid(truth.index, truth.columns, indexing="ij"))
    counts, has_value = truth.to_numpy().ravel(), levels != "none"
    shown = [(groups == group, size) for group, size in found.groups.items()]
    sums = [np.eye(len(counts), dtype=bool)[at] for at in np.flatnonzero(has_value)]
    sums += [levels == level for level in set(levels) - {"none"}]
    for group, figures in [(None, column), *column.groups.items()]:
        rows = np.ones(len(counts), bool) if group is None else groups == group
        shown.append((rows & has_value, figures.rows))
        shown += [(rows & (levels == level), count) for level, count in (figures.levels or {}).items()]
        sums.append(rows & has_value)
    cells, totals = map(np.array, zip(*(each for each in shown if each[1] is not None), strict=True))
    assert (cells @ counts).tolist() == totals.tolist()
    known = LinearConstraint(cells.astype(float), totals, totals)

    def is_fixed(cells):
        ends = [milp(sign * cells, constraints=known, integrality=1).fun for sign in (1.0, -1.0)]
        return round(ends[0]) == -round(ends[1])

    small = [cells for cells in sums if 0 < cells @ counts < fewest]
    return len(small), [(set(groups[cells]), set(levels[cells])) for cells in small if is_fixed(cells)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_no_small_count_follows_from_the_counts_that_are_shown(seeds):
    tried = 0
    for seed in seeds:
        fewest = (3, 5)[seed % 2]
        frame = grouped_table(seed, fewest)
        found = describe({"a": frame}, fewest, by="group", columns=["level"])
        small, recovered = recoverable_small_counts(frame, found, fewest)
        assert recovered == [], seed
        tried += small
    assert tried > len(seeds)


def test_the_integer_program_does_find_a_count_that_is_only_left_out():
    frame = pd.DataFrame({"group": ["g"] * 10 + ["h"] * 10, "level": ["p"] + ["q"] * 14 + ["p"] * 5})
    found = describe({"a": frame}, 0, by="group")
    found.columns["level"].groups["g"].levels["p"] = None
    assert recoverable_small_counts(frame, found, FEWEST) == (1, [({"g"}, {"p"})])


@pytest.mark.parametrize("seeds", SEEDS)
def test_no_mean_that_is_shown_or_follows_by_subtraction_is_about_a_few_patients(seeds):
    withheld = 0
    for seed in seeds:
        frame = grouped_table(seed, FEWEST)
        found = describe({"a": frame}, by="group", columns=["number", "flag"])
        for name, column in found.columns.items():
            values = {group: own.dropna() for group, own in frame[name].groupby(frame.group.fillna(NO_VALUE))}
            hidden = [own for group, own in values.items() if column.groups[group].mean is None and len(own)]
            behind_means = [own for group, own in values.items() if column.groups[group].mean is not None]
            if column.mean is not None and hidden:
                behind_means.append(pd.concat(hidden))
                withheld += 1
            for own in behind_means:
                # With the deviation, a mean gives away two values, also where all the others are the same.
                differing = len(own) - own.value_counts().max()
                assert len(own) >= FEWEST, (seed, name)
                assert differing == 0 or differing >= FEWEST, (seed, name)
            for group, own in values.items():
                assert len(own) >= MIN_ROWS or column.groups[group].quantiles is None, (seed, name)
    assert withheld > len(seeds) / 2


@pytest.mark.parametrize("lacking", [1, 2])
def test_one_or_two_rows_with_no_group_are_not_left_over_for_subtraction(lacking):
    frame = hospital(0)
    frame.loc[: lacking - 1, "ward"] = None
    with pytest.raises(SitesError, match=r"--min-level-rows: .* the rows that lack it"):
        describe({"a": frame}, by="ward")


def test_the_rows_with_no_group_are_a_group_like_any_other():
    frame = hospital(0)
    frame.loc[:29, "ward"] = None
    frame.loc[1:29, "lab"] = np.nan
    found = describe({"a": frame[::2], "b": frame[1::2]}, by="ward")
    assert found.groups == frame.ward.fillna(NO_VALUE).value_counts().to_dict()
    assert list(found.groups)[-1] == NO_VALUE
    assert found.columns["bmi"].groups[NO_VALUE].mean == pytest.approx(frame.bmi[:30].mean())
    assert found.columns["sex"].groups[NO_VALUE].levels == frame.sex[:30].value_counts().to_dict()
    # One of them has a lab value, which the other groups would give away if all of those were shown.
    means = {group: figures.mean for group, figures in found.columns["lab"].groups.items()}
    assert (means[NO_VALUE], list(means.values()).count(None)) == (None, 2)


@pytest.mark.parametrize(("size", "figures"), [(3, 0), (4, 2), (MIN_ROWS - 1, 2), (MIN_ROWS, 5)])
def test_a_small_group_has_fewer_figures_than_values(size, figures):
    frame = hospital(0)
    frame.loc[: size - 1, "ward"] = "small"
    small = describe({"a": frame}, by="ward", columns=["bmi"]).columns["bmi"].groups["small"]
    shown = [small.mean, small.std, *(small.quantiles or {}).values()]
    assert len(shown) - shown.count(None) == figures


def withheld_figures(found):
    """Each column, with the level if it is a category, of which a mean or a count is withheld somewhere."""
    withheld = set()
    for name, column in found.columns.items():
        for figures in (column, *column.groups.values()):
            if column.kind == "number" and figures.mean is None:
                withheld.add(name)
            withheld |= {(name, level) for level, count in (figures.levels or {}).items() if count is None}
    return withheld


@pytest.mark.parametrize(
    ("study", "site", "by"), [("rotterdam", "centre", "hormon"), ("heart", "hospital", "disease")]
)
def test_real_tables_lose_only_columns_with_a_small_count_at_some_site(data, study, site, by):
    frame = pd.read_csv(data / "studies" / f"{study}.csv")
    assert withheld_figures(describe({"all": frame.drop(columns=site)}, by=by)) == set()
    found = describe({name: own.drop(columns=site) for name, own in frame.groupby(site)}, by=by)
    withheld = withheld_figures(found)
    for name in {each if isinstance(each, str) else each[0] for each in withheld}:
        assert frame.groupby([site, by, name]).size().min() < FEWEST
    if study == "rotterdam":
        assert withheld == {("size", "<=20"), ("size", ">50")}
        return
    # Only eight patients at one of the hospitals are free of the disease.
    assert {each for each in withheld if isinstance(each, str)} == {"fbs", "exang", "slope", "ca", "thal"}
    levels = {each for each in withheld if not isinstance(each, str)}
    assert levels == {("cp", "asymptomatic"), ("cp", "atypical"), ("restecg", "lvh"), ("restecg", "stt")}
