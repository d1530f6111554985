"""A site's limits, memory and words for mixed and categorical models: what they stop, and what passes."""

from dataclasses import replace

import numpy as np
import pytest

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.services.server.offer import PendingError
from fedlsq.solvers.exchange import Request
from fedlsq.solvers.models.kinds.categorical import NullStart
from fedlsq.solvers.models.kinds.multinomial import Multinomial
from support.jobs import SteppedRun, fit_job
from support.plans import spec_of
from support.planted import hospital
from support.puppets import answers_for
from support.regression import cut
from support.small_sites import SIZES, centres, pooling_sites
from support.studies import Sites, single_run_site

pytestmark = pytest.mark.slow


def patients(rows=180):
    frame = hospital(0, rows)
    grade = np.random.default_rng(0).permutation(np.resize([0, 1, 2], rows))
    return frame.assign(grade=grade, patient=np.arange(rows) // 4, days=frame.stay.round())


FRAME = patients()
COMMANDS = [
    "fit 'grade ~ age + sex' --family ordinal",
    "fit 'grade ~ age + sex' --family multinomial",
    "fit 'died ~ age + (1 | patient)' --family binomial",
    "fit 'days ~ age + (1 | patient)' --family poisson",
    "fit 'stay ~ bmi + (bmi | patient)'",
]


def at_one_site(folder, frame, formula, limits=None, **choices):
    return SteppedRun(fit_job(formula, **choices), {"a": single_run_site(folder, frame, **limits or {})})


def last_request(run, operation):
    run.finish()
    asked = [query for query, _ in run.exchanges if isinstance(query, Request)]
    return next(query for query in reversed(asked) if query.operation == operation)


def with_arrays(request, **arrays):
    return replace(request, arrays={**request.arrays, **arrays})


@pytest.mark.parametrize("command", COMMANDS)
def test_sites_that_are_too_small_alone_give_the_pooled_fit(tmp_path, command):
    frames = centres(patients(sum(SIZES.values())))
    choices = spec_of(command).model_dump(exclude_defaults=True, exclude={"kind"})
    expected = fedlsq.fit(choices.pop("formula"), frames, **choices)
    model = pooling_sites(tmp_path, frames).command(command)
    assert model.site_rows["two"] is None
    assert [*model.x, *model.bse] == pytest.approx([*expected.x, *expected.bse], rel=1e-6)
    assert len(model.proportional_odds) == len(expected.proportional_odds)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_rare_level_of_the_response_is_refused_alone_and_in_a_pool(tmp_path, family):
    frame = patients(sum(SIZES.values()))
    frame.loc[[0, 100], "grade"] = 3
    with pytest.raises(InputError, match="every level or indicator of 'grade'"):
        at_one_site(tmp_path, frame, "grade ~ age", family=family).finish()
    with pytest.raises(SitesError, match="--min-level-rows"):
        pooling_sites(tmp_path / "pool", centres(frame)).fit("grade ~ age", family=family)


def test_a_term_that_is_one_level_of_the_response_but_for_one_row_is_refused(tmp_path):
    frame = FRAME.assign(twin=(FRAME.grade == 1) * 1)
    frame.loc[frame.grade.eq(0).idxmax(), "twin"] = 1
    with pytest.raises(InputError, match="singles out a row"):
        at_one_site(tmp_path, frame, "grade ~ age + twin", family="multinomial").finish()


def test_every_coefficient_of_a_multinomial_model_counts_as_a_parameter(tmp_path):
    limits = {"min_rows_per_parameter": len(FRAME) // 4}
    assert at_one_site(tmp_path, FRAME, "grade ~ age + bmi", limits, family="ordinal").finish().converged
    with pytest.raises(InputError, match="--min-rows-per-parameter"):
        at_one_site(tmp_path, FRAME, "grade ~ age + bmi", limits, family="multinomial").finish()


def test_one_pair_of_levels_cannot_be_made_to_show_a_row(tmp_path):
    """The block of levels 0 and 2 is then the heaviest patient's, while the rest of the sums are ordinary."""
    run = at_one_site(tmp_path, FRAME, "grade ~ bmi + age", family="multinomial")
    heaviest = FRAME.loc[FRAME.bmi.idxmax()]
    x = np.array([0, 0, 0, -20 * heaviest.bmi - 5, 20, 0.0])
    request = with_arrays(last_request(run, "multinomial_step"), x=x, w=np.eye(6))
    information = answers_for("a", FRAME).share(request)["information"]
    assert information[3, 5] / information[3, 3] == pytest.approx(heaviest.age, abs=0.1)
    with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
        run.sites["a"].share(request)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_step_so_steep_that_the_weights_underflow_is_refused_too(tmp_path, family):
    run = at_one_site(tmp_path, FRAME, "grade ~ bmi", family=family)
    edge = 1e6 * FRAME.bmi.nlargest(2).mean()
    x = np.array([1e6, -1e9, edge] if family == "ordinal" else [0, 0, -edge, 1e6])
    with pytest.raises(InputError, match="the step goes too far"):
        run.sites["a"].share(with_arrays(last_request(run, f"{family}_step"), x=x))


def test_nor_can_a_pair_of_levels_show_a_row_in_a_pool(tmp_path, monkeypatch):
    frame = patients(sum(SIZES.values()))
    frame.loc[0, "bmi"] = 39

    def extreme_start(*arguments):
        yield from ()
        return NullStart(np.array([0, 0, -20 * 39 - 5, 20.0]), np.eye(4), 0.0)

    monkeypatch.setattr(Multinomial, "null_start", extreme_start)
    with pytest.raises(SitesError, match="--min-level-rows: the step goes too far") as caught:
        pooling_sites(tmp_path, centres(frame)).fit("grade ~ bmi", family="multinomial")
    assert caught.value.sites == ["two"]


def test_one_threshold_cannot_be_made_to_show_a_row(tmp_path):
    frame = FRAME.assign(bmi=FRAME.bmi.mask(FRAME.index == FRAME.grade.eq(2).idxmax(), 45))
    run = at_one_site(tmp_path, frame, "grade ~ bmi", family="ordinal")
    for operation in ("ordinal_step", "proportional_odds_score"):
        request = last_request(run, operation)
        assert run.sites["a"].share(with_arrays(request, x=np.array([0.5, 13, 15])))
        with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
            run.sites["a"].share(with_arrays(request, x=np.array([3, 3 * 26, 3 * 45.0])))


def test_an_ordinal_fit_goes_without_its_test_if_a_site_refuses_that_round(tmp_path):
    rounds = at_one_site(tmp_path, FRAME, "grade ~ age", family="ordinal").finish().rounds - 1
    model = Sites(tmp_path, {"a": FRAME}, limits={"max_fit_rounds": rounds}).fit(
        "grade ~ age", family="ordinal"
    )
    assert (model.converged, model.proportional_odds) == (True, [])
    assert "the test of proportional odds is left out" in model.warnings[0]


@pytest.mark.parametrize("variance", [-1, np.nan, 1e12])
def test_a_variance_out_of_range_gets_a_quick_error(tmp_path, variance):
    run = at_one_site(tmp_path, FRAME, "died ~ age + (1 | patient)", family="binomial")
    with pytest.raises(InputError, match="the step goes too far"):
        run.sites["a"].share(with_arrays(last_request(run, "glm_group_step"), variance=np.array([variance])))


def test_a_huge_slope_variance_cannot_leave_one_row_with_all_the_weight(tmp_path):
    """Each group's slope then fits its one row, unless that row's term is 0."""
    frame = FRAME.assign(dose=FRAME.bmi.mask(FRAME.index == 7, 0), patient=np.arange(180) // 2)
    run = at_one_site(tmp_path, frame, "stay ~ dose + (0 + dose | patient)")
    request = with_arrays(last_request(run, "slope_sums"), basis=np.eye(1), factor=np.array([[1e4]]))
    assert run.sites["a"].share(request)
    with pytest.raises(InputError, match="--min-level-rows: the step goes too far"):
        single_run_site(tmp_path, frame.assign(patient=np.arange(180))).share(request)


@pytest.mark.parametrize(
    ("term", "cause"),
    [("sex", "'sex' within each of 'ward'"), ("dose", "'dose' must differ from its usual value")],
)
def test_with_few_groups_each_needs_enough_rows_behind_its_slope(tmp_path, term, cause):
    frame = FRAME.assign(dose=FRAME.lab)
    formula = f"stay ~ {term} + ({term} | ward)"
    assert at_one_site(tmp_path, frame, formula).finish().converged
    frame.loc[frame.index[frame.ward == "a"][1:], ["sex", "dose"]] = "M", 0.0
    frame.loc[frame.index[frame.ward == "a"][0], "sex"] = "F"
    assert at_one_site(tmp_path, frame, f"stay ~ {term} + (1 | ward)").finish().converged
    with pytest.raises(InputError, match=cause):
        at_one_site(tmp_path, frame, formula).finish()


def test_a_list_of_formulas_holds_for_random_effects_and_for_any_family(tmp_path):
    limits = {"allow_formula": ["stay ~ bmi + age + (bmi | patient)", "grade ~ age"]}
    assert at_one_site(tmp_path, FRAME, "stay ~ age + bmi + (1 + bmi | patient)", limits).finish().converged
    assert at_one_site(tmp_path, FRAME, "grade ~ age", limits, family="ordinal").finish().converged
    for effects in ("1 | patient", "age | patient", "bmi || patient"):
        with pytest.raises(InputError, match="--allow-formula"):
            at_one_site(tmp_path, FRAME, f"stay ~ bmi + age + ({effects})", limits).finish()


def test_the_memory_knows_the_levels_of_the_response(tmp_path):
    frame = FRAME.assign(again=FRAME.grade.mask(FRAME.index == 0, (FRAME.grade + 1) % 3))
    sites = Sites(tmp_path, {"a": frame})
    assert sites.fit("grade ~ age", family="ordinal").converged
    assert sites.fit("grade ~ age + sex", family="multinomial").converged
    with pytest.raises(SitesError) as caught:
        sites.fit("again ~ age", family="multinomial")
    assert caught.value.rules == {"a": "memory"}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (COMMANDS[0], "for each level of the response its count and the sum of each term"),
        (COMMANDS[2], "can show those of single groups"),
        (COMMANDS[4], "the means and the slopes of single groups"),
        ("fit 'died ~ age + (1 | Site)' --family binomial", "own sums show: its share of events"),
        ("fit 'stay ~ age + (age | Site)'", "times each term with a random slope"),
    ],
)
def test_the_operator_is_told_what_the_sums_show(tmp_path, command, words):
    sites = Sites(tmp_path, dict(zip("abc", cut(FRAME), strict=True)), masked=True, approve=True)
    with pytest.raises(PendingError):
        sites.command(command)
    assert words in sites.requests().all()[0].words


def test_a_group_for_each_site_is_judged_on_each_sites_own_rows(tmp_path):
    sites = pooling_sites(tmp_path)
    assert sites.fit("died ~ age", family="binomial").converged
    with pytest.raises(SitesError) as caught:
        sites.fit("died ~ age + (1 | Site)", family="binomial")
    assert {"few", "two"} <= set(caught.value.sites)


def test_under_masks_a_slope_for_each_site_needs_each_operators_consent(tmp_path):
    sites = Sites(tmp_path, dict(zip("abc", cut(FRAME), strict=True)), masked=True)
    assert "(1 | Site)" in sites.fit("died ~ age + (1 | Site)", family="binomial").warnings[0]
    with pytest.raises(SitesError, match=r"\(age \| Site\)"):
        sites.fit("stay ~ age + (age | Site)")
    sites.accept_all()
    assert sites.fit("stay ~ age + (age | Site)").converged
