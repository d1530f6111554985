"""What a site lets out on a grid of times: the promises of docs/survival.md, alone and in a pool."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.services.agent.account import _asked_in
from fedlsq.shards.disclosure.grid_moves import moved_alone
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.sums.survival.grid import Placement
from support.jobs import SteppedRun
from support.plans import spec_of
from support.studies import Sites, single_run_site
from support.survival_cases import by_site, followed_up

pytestmark = pytest.mark.filterwarnings("ignore::fedlsq.FedlsqWarning")
FRAME = followed_up(0)
TABLES = by_site(FRAME)
CURVES = 'survival "Surv(time, status) ~ arm"'
COX = 'fit "Surv(time, status) ~ arm + age"'


def run_at(site, command):
    """Run a job at one site outside a study, so that its sums are that site's own."""
    run = SteppedRun(make_job(spec_of(command), Setting()), {"a": site})
    run.finish()
    return run


def last_request(run, operation):
    return next(query for query, _ in reversed(run.exchanges) if getattr(query, "operation", "") == operation)


def counts_in(result):
    """Every count that a result shows or implies: events, censorings, entries, and rows never at risk."""
    found = [result.rows - sum(curve.rows for curve in result.curves.values())]
    for curve in result.curves.values():
        staying = np.array(curve.at_risk) - curve.events - curve.censored
        entering = np.r_[curve.at_risk, curve.remaining] - np.r_[0, staying]
        by_event = [count for each in curve.incidence.values() for count in each.events]
        found += [*curve.events, *curve.censored, *by_event, *entering, curve.remaining]
    return set(found)


def test_a_few_rows_move_on_and_the_last_few_move_back():
    exits = np.array([1, 2, 2, 4, 4, 4, 5, 7, 7, 7, 9, 11])
    zeros = np.zeros_like(exits)
    moved = moved_alone(Placement(zeros, zeros - 1, exits, zeros), (12, 1, 1), 3)
    assert moved.exit.tolist() == [2, 2, 2, 4, 4, 4, 7, 7, 7, 7, 7, 7]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_no_count_that_leaves_a_site_is_small_and_no_event_is_lost(tmp_path, seed):
    frame = followed_up(seed, 90)
    site = single_run_site(tmp_path, frame)
    for options in ("", "--every 3", "--every 50 --until 500", "--every 1e9", "--every 100 --weights w"):
        result = run_at(
            site, f'survival "Surv(time, outcome) ~ arm" --censored alive {options}'
        ).runner.result
        assert not counts_in(result) & {1, 2}
        events = sum(sum(curve.events) for curve in result.curves.values())
        assert result.until or events == frame.status.sum()
        assert (
            result.has_moved_rows
            == (options != "--every 1e9")
            == any("another time" in each for each in result.warnings)
        )
    for every in (3, 20, 100):
        result = run_at(site, f'survival "Surv(entry, time, status) ~ arm" --every {every}').runner.result
        assert not counts_in(result) & {1, 2}
        assert min(counts_in(result)) >= 0
        run = run_at(site, f'fit "Surv(time, status) ~ age" --every {every}')
        sums = site.share(last_request(run, "grid_totals"))
        assert not {*sums["failing"][:, 0], *sums["at_risk"]} & {1, 2}


def test_rows_stay_where_every_count_is_enough(tmp_path):
    frame = pd.concat([FRAME] * 3)
    result = run_at(single_run_site(tmp_path, frame), f"{CURVES} --every 100").runner.result
    assert not result.has_moved_rows
    assert result.curves == fedlsq.survival("Surv(time, status) ~ arm", [frame], every=100).curves


@pytest.mark.parametrize("command", [CURVES, COX])
def test_a_grid_that_is_too_fine_is_refused_however_the_server_asks(tmp_path, command):
    site = single_run_site(tmp_path, FRAME)
    requests = [
        query for query, _ in run_at(site, f"{command} --every 100").exchanges if isinstance(query, Request)
    ]
    for every in (1.0, 1e-300):
        for request in requests:
            with pytest.raises(InputError, match="so fine that it would show when single events"):
                site.share(
                    replace(request, design=request.design.replace('"every":100.0', f'"every":{every}'))
                )
    for every in ("0.0", "-1.0", "NaN", "Infinity"):
        with pytest.raises(InputError, match="the design is not valid"):
            site.share(replace(request, design=request.design.replace('"every":100.0', f'"every":{every}')))


def test_a_shorter_table_of_counts_is_only_the_start_of_the_whole(tmp_path):
    site = single_run_site(tmp_path, FRAME)
    request = last_request(run_at(site, f"{CURVES} --every 20"), "curve_counts")
    short = replace(request, slots={name: Slot((7, slot.shape[1])) for name, slot in request.slots.items()})
    assert (site.share(short)["exits"] == site.share(request)["exits"][:7]).all()


def test_a_group_with_one_event_is_refused_until_the_operator_agrees(tmp_path):
    lone = TABLES["s0"].copy()
    lone.loc[lone.index[(lone.arm == "drug") & (lone.status == 1)][1:], "status"] = 0
    sites = Sites(tmp_path, TABLES | {"s0": lone})
    assert list(sites.command(f"{CURVES} --check").refusals) == ["s0"]
    with pytest.raises(SitesError, match="each group needs at least 3 rows here with each outcome"):
        sites.command(CURVES)
    sites.accept_all()
    assert sum(sites.command(CURVES).curves["drug"].events) == 1 + sum(
        rows.status[rows.arm == "drug"].sum() for name, rows in TABLES.items() if name != "s0"
    )


def test_two_ends_on_one_grid_differ_only_by_whole_counts(tmp_path):
    frame = FRAME.copy()
    frame.loc[0, ["time", "status", "w"]] = 3000, 1, 9
    site = single_run_site(tmp_path, frame)
    command = f"{CURVES} --every 100 --weights w"
    whole = run_at(site, command).runner.result
    assert "survival is too low near its end" in " ".join(whole.warnings)
    for until in (100, 700, 2900, 3000):
        result = run_at(site, f"{command} --until {until}").runner.result
        assert not counts_in(result) & {1, 2}
        pd.testing.assert_frame_equal(result.frame(), whole.frame().query(f"time <= {until}"))


def test_moved_rows_are_no_accident_where_no_value_is_missing(tmp_path):
    # Only the event at 150 is counted with other rows on the second grid than on the first.
    times = [*[90] * 5, 150, *[290] * 5, *[600] * 9]
    frame = pd.DataFrame({"time": times, "status": np.less(times, 600) * 1, "w": np.arange(20) % 7 + 1})
    sites = Sites(tmp_path, {"a": frame})
    sites.command('survival "Surv(time, status) ~ 1" --weights w --every 100')
    with pytest.raises(SitesError, match="the rows that the grid of times picks out differ from"):
        sites.command('survival "Surv(time, status) ~ 1" --weights w --every 200')
    assert "the patients with an event in the interval up to 200 and those of job 1" in str(
        sites.requests().all()
    )


def test_a_risk_set_of_one_is_refused_where_it_has_more_than_a_count(tmp_path):
    frame = FRAME[:40].assign(
        entry=[0] * 4 + [200] * 36, time=[100] * 3 + [400] * 37, status=[1] * 20 + [0] * 20
    )
    site = single_run_site(tmp_path, frame)
    assert run_at(site, 'survival "Surv(entry, time, status) ~ 1" --every 100').runner.result.rows == 40
    with pytest.raises(InputError, match="at least 3 rows of a group must be at risk here"):
        run_at(site, 'fit "Surv(entry, time, status) ~ age" --every 100')


def test_the_server_cannot_change_the_grid_that_a_job_names(tmp_path):
    sites = Sites(tmp_path, TABLES)
    for told, run in (("--every 100", "--every 50"), ("--until 500", "--until 400"), ("--until 500", "")):
        with pytest.raises(InputError, match="no part of job"):
            sites.run(spec_of(f"{CURVES} {told}"), instead=spec_of(f"{CURVES} {run}"))
    for told, run in ((COX, f"{COX} --every 100"), (f"{COX} --every 100", f"{COX} --every 50")):
        with pytest.raises(InputError, match="no part of job"):
            sites.run(spec_of(told), instead=spec_of(run))


def test_a_list_of_models_allows_no_grid(tmp_path):
    site = single_run_site(tmp_path, FRAME, allow_formula=["Surv(time, status) ~ arm"])
    assert run_at(site, 'fit "Surv(time, status) ~ arm"').runner.result.converged
    for command in (CURVES, 'fit "Surv(time, status) ~ arm" --every 100'):
        with pytest.raises(InputError, match="sums on a grid of times are not among"):
            run_at(site, command)


def test_coefficients_that_single_out_a_row_of_one_interval_are_refused(tmp_path):
    site = single_run_site(tmp_path, FRAME)
    request = last_request(run_at(site, f"{COX} --every 20"), "grid_risk_sums")
    # The whole site's risk is still spread over several rows, but not that of every interval.
    risk = np.exp(0.4 * FRAME.age)
    assert risk.max() < 0.9 * risk.sum()
    with pytest.raises(InputError, match="nearly all the weight on single rows"):
        site.share(replace(request, arrays=request.arrays | {"x": np.array([0, 0.4])}))
    for arrays in ({"x": np.array([0, 1e300])}, {"centre": np.array([0, 1e300, 0])}):
        with pytest.raises(InputError, match="overflow, or are out of range"):
            site.share(replace(request, arrays=request.arrays | arrays))


def test_hazards_that_pick_out_one_rows_residual_are_refused(tmp_path):
    # Many rows share each entry and each exit, but the first alone enters at 100 and leaves at 200.
    entry, time = np.resize([[0, 200], [100, 300]], (len(FRAME), 2)).T
    entry[0] = 100
    site = single_run_site(tmp_path, FRAME.assign(entry=entry, time=time))
    run = run_at(site, 'fit "Surv(entry, time, status) ~ age" --every 100 --cov HC0')
    request = last_request(run, "row_scores")
    hazards = np.zeros_like(request.arrays["hazards"])
    # These cancel for every other row.
    hazards[1:4, 1] = -1e9, 1e9, -1e9
    with pytest.raises(InputError, match="nearly all the weight on single rows"):
        site.share(replace(request, arrays=request.arrays | {"hazards": hazards}))


def test_two_grids_show_when_one_event_happened(tmp_path):
    """The manual says so. The memory leaves bare counts alone, or no study could draw a second curve."""
    sites = Sites(tmp_path, TABLES, masked=True)
    times, counts = np.unique(FRAME.time[FRAME.status == 1], return_counts=True)
    day = times[(counts == 1) & (times > 200)][0]
    before, after = (
        sites.command(f'survival "Surv(time, status) ~ 1" --every {end} --until {end}')
        .curves["all"]
        .events[0]
        for end in (day - 1, day)
    )
    assert after - before == 1


def test_two_grids_would_show_one_patients_values_and_a_study_refuses_the_second(tmp_path):
    table = TABLES["s0"]
    early = table[(table.status == 1) & (table.time > 150)].drop_duplicates("time", keep=False)
    patient = early[~early.time.isin(table.time[table.status == 0])].nsmallest(1, "time").iloc[0]
    commands = [f'fit "Surv(time, status) ~ age" --every {end}' for end in (patient.time - 1, patient.time)]
    site, ages = single_run_site(tmp_path, table), []
    for command in commands:
        request = last_request(run_at(site, command), "grid_risk_sums")
        plain = replace(request, arrays={"x": np.zeros(1), "centre": np.zeros(2)})
        ages.append(site.share(plain)["observed"][1, 1])
    assert ages[1] - ages[0] == pytest.approx(patient.age)

    for first, second in (
        commands,
        [f"{CURVES} --weights age --every {end}" for end in (patient.time - 1, patient.time)],
    ):
        folder = tmp_path / first.split()[0]
        folder.mkdir()
        sites = Sites(folder, {"a": table})
        sites.command(first)
        with pytest.raises(SitesError, match="the rows that the grid of times picks out differ from"):
            sites.command(second)


@pytest.mark.slow
def test_weighted_groups_and_a_cox_model_on_one_grid_would_show_one_weight(tmp_path):
    sites = Sites(tmp_path, {"a": TABLES["s1"]})
    sites.command(f"{CURVES} --every 100 --weights w")
    with pytest.raises(SitesError, match="the rows that the grid of times picks out differ from"):
        sites.command(f"{COX} --every 100 --weights w")
    assert sites.command(f"{COX} --weights w").converged


@pytest.mark.parametrize("order", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_papers_jobs_on_one_grid_are_all_answered(tmp_path, order):
    gaps = FRAME.assign(bmi=np.where(np.arange(len(FRAME)) % 17, np.arange(len(FRAME)) % 11 + 20, np.nan))
    sites = Sites(tmp_path, by_site(gaps))
    commands = [
        CURVES,
        f"{CURVES} --every 100 --until 500",
        f'{CURVES} --subset "age > 55"',
        'fit "Surv(time, status) ~ arm" --every 100',
        'fit "Surv(time, status) ~ arm + age + bmi" --every 100',
        COX,
        "describe --by arm --column age",
    ]
    for command in commands[::order]:
        assert sites.command(command).to_dict()["rows"] > 150


def small_centres(frame=FRAME):
    ends = {"big": slice(0, 200), "mid": slice(200, 292), "few": slice(292, 298), "two": slice(298, 300)}
    return {name: frame[rows].drop(columns="site") for name, rows in ends.items()}


@pytest.mark.parametrize(
    "command",
    [
        CURVES,
        pytest.param(
            'survival "Surv(entry, time, outcome) ~ arm" --censored alive --every 30', marks=pytest.mark.slow
        ),
        pytest.param(f"{CURVES} --every 25 --until 500 --weights w", marks=pytest.mark.slow),
        pytest.param(f"{COX} --every 50 --weights w", marks=pytest.mark.slow),
    ],
)
def test_a_pool_moves_rows_as_one_site_with_all_of_them_would(tmp_path, command):
    tables = small_centres()
    found = Sites(tmp_path, tables, pooling=tables).command(command)
    assert found.site_rows["two"] is None
    if command == CURVES:
        command += f" --every {found.every}"
    whole = run_at(single_run_site(tmp_path, FRAME), command).runner.result
    if command.startswith("fit"):
        assert_allclose([found.x, found.bse], [whole.x, whole.bse], 1e-8)
    else:
        assert found.has_moved_rows
        assert not counts_in(found) & {1, 2}
        pd.testing.assert_frame_equal(found.frame(), whole.frame(), rtol=1e-9)


@pytest.mark.slow
def test_a_small_site_hides_among_members_that_judge_their_own_rows(tmp_path):
    tables = by_site(FRAME[:-2]) | {"two": FRAME[-2:].drop(columns="site")}
    result = Sites(tmp_path, tables, pooling=["two"]).command(f"{CURVES} --every 20")
    assert not counts_in(result) & {1, 2}
    assert sum(sum(curve.events) for curve in result.curves.values()) == FRAME.status.sum()


@pytest.mark.slow
def test_a_pool_refuses_a_fine_grid_and_a_rare_outcome_in_the_same_words_at_every_site(tmp_path):
    rare = FRAME.status * (FRAME.arm == "usual")
    rare[FRAME.index[FRAME.arm == "drug"][-1]] = 1
    tables = small_centres(FRAME.assign(rare=rare))
    sites = Sites(tmp_path, tables, pooling=tables)
    for command, cause in (
        (f"{CURVES} --every 1", "the grid is so fine"),
        ('survival "Surv(time, rare) ~ arm" --every 100', "each group needs at least 3 rows"),
    ):
        with pytest.raises(SitesError, match=cause) as refusal:
            sites.command(command)
        assert len(refusal.value.sites) == 4
        assert len(set(refusal.value.reasons.values())) == 1


def test_the_words_of_consent_name_what_leaves():
    def sums(command):
        return site_half(spec_of(command)).consent("").sums

    assert "of a length that the server chooses, the number of the rows that are censored" in sums(CURVES)
    late = sums('survival "Surv(entry, time, status) ~ arm" --every 90 --weights w')
    assert "of a length of 90, the number, weights and squared weights of the rows that enter," in late
    assert "apart for each interval of time" in sums(f"{COX} --every 90")
    assert "apart for each interval of time" not in sums(COX)
    assert not sums(f"{CURVES} --check")


def test_the_audit_of_a_single_run_tells_curves_from_a_fit(tmp_path):
    run = run_at(single_run_site(tmp_path, FRAME), f"{CURVES} --every 100")
    question = json.loads(json.dumps(run.exchanges[1][0].question))
    assert _asked_in(question) == {"kind": "survival", "formula": "Surv(time, status) ~ arm", "every": 100}
