"""Fits on tables whose parts stay with Dask's workers, against the same rows in one process."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.dask import tables
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.sums.operations import evaluate
from support.admissions import admissions
from support.clusters import kill_a_worker
from support.jobs import fit_job
from support.regression import assert_same_fit, cut, patients, pooled
from support.small_sites import centres, pooling_sites
from support.studies import Study

# Sorted, so that most parts lack most levels.
FRAME = admissions().sort_values("ward", ignore_index=True).assign(id=np.arange(450))
FRAME.loc[:119, "bmi"] = np.nan


def spread(frame=FRAME, parts=4):
    return dd.from_pandas(frame, npartitions=parts)


def limited(table):
    return TableSite(table, "north", LimitFlags().limits())


def on_workers(frame=FRAME, parts=4):
    return limited(tables.frame_table(spread(frame, parts), "north", TableOptions()))


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    ("formula", "choices"),
    [
        ("y ~ ward * sex + bmi + I(leave - admit)", {"cov": "HC3", "weights": "class"}),
        ("died ~ scale(bmi) + ward", {"family": "binomial", "cov": "cluster", "subset": "sex == 'F'"}),
        pytest.param(
            "visits ~ ns(age.years, 3) + offset(log(class))",
            {"family": "poisson", "cov": "HC0"},
            marks=pytest.mark.slow,
        ),
        pytest.param("Surv(age.years, died) ~ sex + strata(ward)", {}, marks=pytest.mark.slow),
        pytest.param("y ~ sex + (1 | ward)", {}, marks=pytest.mark.slow),
        ("y ~ age.years + (age.years | ward)", {}),
        ("died ~ sex + (1 | class)", {"family": "binomial"}),
        ("class ~ bmi + ward", {"family": "ordinal", "cov": "HC0"}),
        ("ward ~ bmi", {"family": "multinomial"}),
    ],
)
def test_a_fit_is_that_of_the_same_rows_in_one_process(client, formula, choices):
    model, expected = (
        fedlsq.fit(formula, [first, admissions(200)], **choices) for first in (spread(), FRAME)
    )
    assert (model.terms, model.site_rows, model.warnings) == (
        expected.terms,
        expected.site_rows,
        expected.warnings,
    )
    assert_allclose([model.x, model.bse], [expected.x, expected.bse], 1e-8)


@pytest.mark.slow(lowest=True)
def test_only_sums_come_back_and_the_parts_are_made_once(client, tmp_path, monkeypatch):
    def counted(part):
        with (tmp_path / "made").open("a") as record:
            record.write("x")
        return part

    monkeypatch.setattr(tables.DaskTable, "chunks", None)
    frame = patients(4000)
    table = tables.frame_table(spread(frame).map_partitions(counted, meta=frame[:0]), "t", TableOptions())
    model = run_inline(fit_job("y ~ x * g", cov="HC3"), {"t": lambda: limited(table)})
    assert_same_fit(model, pooled("y ~ x * g", [frame], cov="HC3"))
    assert run_inline(fit_job("I(y > 0) ~ x", family="binomial"), {"t": lambda: limited(table)}).converged
    assert (tmp_path / "made").read_text() == "x" * 4


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    ("term", "is_refused"),
    [
        ("factor(id %in% c(1, 200, 400))", False),
        ("I(y * 1e-3 + (id %in% c(1, 200, 400)) + visits)", False),
        ("factor(id %in% c(1, 400))", True),
        ("I(visits + (id %in% c(1, 400)) / 2^44)", True),
        ("I(id > 112) + I(id > 113)", True),
    ],
)
def test_the_limits_count_the_rows_of_the_whole_site(client, term, is_refused):
    for site in (limited(FrameTable(FRAME, "north")), on_workers()):
        job, sites = fit_job(f"y ~ {term}"), {"north": lambda site=site: site}
        if is_refused:
            with pytest.raises(InputError, match="--min-level-rows"):
                run_inline(job, sites)
        else:
            assert run_inline(job, sites).converged


@pytest.mark.slow(lowest=True)
def test_so_does_the_guard_against_an_extreme_x(client):
    design = fedlsq.fit("died ~ id", [FRAME], family="binomial").design.sent()
    rows, slots = on_workers(FRAME[:60]).rows(design), {"score": Slot((2,))}
    assert evaluate(rows, Request("glm_step", slots, {"x": np.array([-2.0, 0.01])}))["score"].any()
    with pytest.raises(InputError, match="on single rows"):
        evaluate(rows, Request("glm_step", slots, {"x": np.array([-600.0, 10])}))


@pytest.mark.slow(lowest=True)
def test_a_lost_worker_changes_no_bit(client):
    job, site = fit_job("died ~ ward + bmi", family="binomial"), on_workers()

    def kill(event):
        if (event.event, getattr(event, "round", 0)) == ("round", 2):
            kill_a_worker(client)

    undisturbed, before = run_inline(job, {"north": lambda: site}), set(client.nthreads())
    assert run_inline(job, {"north": lambda: site}, [kill]).x.tolist() == undisturbed.x.tolist()
    assert set(client.nthreads()) != before


@pytest.mark.slow(lowest=True)
def test_faults_name_the_partition(client):
    with pytest.raises(InputError, match=r"partition 2, row 5, column 'y': 'inf' is infinite"):
        fedlsq.fit("y ~ sex", [spread(FRAME.assign(y=FRAME.y.where(FRAME.id != 304, np.inf)), 3)])
    with pytest.raises(InputError, match="text in some parts of its table and numbers in others"):
        fedlsq.fit("y ~ code", [spread(FRAME.assign(code=["1", "2"] * 75 + ["a", "b"] * 150), 3)])
    with pytest.raises(InputError, match='needs transport="inline"'):
        fedlsq.fit("y ~ sex", [spread()], transport="tcp")


@pytest.mark.slow
async def test_an_agent_serves_a_folder_of_parquet_files_in_a_masked_study(client, launch, tmp_path):
    study, (first, *others) = Study(launch, tmp_path), cut(patients(600))
    study.files["a"] = tmp_path / "folder"
    study.files["a"].mkdir()
    for at, part in enumerate(cut(first, 3)):
        part.to_parquet(study.files["a"] / f"part-{at}.parquet")
    for name, frame in zip("bc", others, strict=True):
        frame.to_csv(study.files[name], index=False)
    await study.server("--secure-sum")
    await study.agent("a", "--dask", client.scheduler.address), await study.agent("b"), await study.agent("c")
    async with study.connect() as analyst:
        assert_same_fit(await analyst.fit("y ~ x + g"), pooled("y ~ x + g", [first, *others]))
        assert (await analyst.describe()).loc["x", "mean"] == pytest.approx(patients(600).x.mean())
        (more := patients(50, 1)).to_parquet(study.files["a"] / "part-3.parquet")
        assert_same_fit(await analyst.fit("y ~ x + g"), pooled("y ~ x + g", [first, more, *others]))


@pytest.mark.slow
def test_a_table_on_workers_adds_its_counts_to_a_pool(client, tmp_path):
    frames = centres()
    sites = pooling_sites(tmp_path, frames)
    study = sites.answers["big"].study
    on_cluster = tables.frame_table(spread(frames["big"].reset_index(drop=True)), "big", TableOptions())
    study._site_data.table_site = TableSite(on_cluster, "big", LimitFlags().limits(), print)
    choices = {"family": "binomial", "subset": "age > 45"}
    expected = fedlsq.fit("died ~ ward + hiv * bmi", frames, **choices)
    assert_allclose(sites.fit("died ~ ward + hiv * bmi", **choices).x, expected.x, 1e-8)


@pytest.mark.slow
def test_weights_validation_and_margins_are_computed_on_the_workers(client):
    weighted = {"ipw": "sex ~ age.years + ward", "family": "binomial"}
    model, expected = (fedlsq.fit("died ~ sex + bmi", [rows], **weighted) for rows in (spread(), FRAME))
    assert [*model.x, *model.bse] == pytest.approx([*expected.x, *expected.bse], rel=1e-9)
    assert model.propensity._table() == expected.propensity._table()
    for apply in (fedlsq.validate, partial(fedlsq.margins, of="sex")):
        assert apply(model, [spread()]).summary() == apply(model, [FRAME]).summary()
