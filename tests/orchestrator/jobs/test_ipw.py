"""Propensity weights: their figures, their report, and what a site lets out under them."""

import json
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.jobs.weighting import WEIGHTS, split_design, weighted_query
from fedlsq.solvers.exchange import Request, Survey
from support.outcomes import outcomes
from support.plans import spec_of
from support.planted import hospital
from support.references import by_centre, reference
from support.regression import cut
from support.small_sites import centres, pooling_sites
from support.studies import Sites, single_run_site

FRAME = outcomes(300)
TABLES = dict(zip("abc", cut(FRAME), strict=True))
IPW = "ill ~ x + z + g"
COMMAND = f'fit "y ~ ill" --ipw "{IPW}"'


def weights_of(frame, estimand="ate", formula=IPW):
    p, treated = smf.glm(formula, frame, family=sm.families.Binomial()).fit(tol=1e-13).mu, frame.ill == 1
    options = {"ate": (1 / p, 1 / (1 - p)), "att": (1, p / (1 - p)), "overlap": (1 - p, p)}
    return np.where(treated, *options[estimand])


def test_the_rotterdam_figures_are_rs(data):
    expected, tables = reference(data, "propensity_weights"), by_centre(data, "rotterdam")
    ipw = "hormon ~ age + meno + grade + nodes + chemo"
    for name, formula, family in [
        ("cox", "Surv(dtime, death) ~ hormon", None),
        ("logistic", "death ~ hormon", "binomial"),
    ]:
        model = fedlsq.fit(formula, tables, family=family, ipw=ipw)
        assert model.x == pytest.approx(list(expected[name]["estimates"].values()), rel=1e-8)
        assert model.bse.tolist() == pytest.approx(list(expected[name]["std_errors"].values()), rel=1e-8)
    nodes = model.propensity.balance["nodes"]
    assert nodes.means_before == pytest.approx(list(expected["mean_nodes_before"].values()), rel=1e-8)
    assert nodes.means_after == pytest.approx(list(expected["mean_nodes_after"].values()), rel=1e-8)


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_each_estimand_gives_the_pooled_fit_and_balance(estimand):
    model = fedlsq.fit("y ~ ill", TABLES, ipw=IPW, estimand=estimand)
    weights = weights_of(FRAME, estimand)
    expected = smf.wls("y ~ ill", FRAME, weights=weights).fit(cov_type="HC0")
    assert model.cov_type == "HC0"
    assert [*model.x, *model.bse] == pytest.approx([*expected.params, *expected.bse], rel=1e-9)

    arms = [FRAME.ill == 0, FRAME.ill == 1]
    for group, rows in zip((model.propensity.untreated, model.propensity.treated), arms, strict=True):
        assert group.rows == rows.sum()
        assert group.effective_rows == pytest.approx(weights[rows].sum() ** 2 / (weights[rows] ** 2).sum())
    columns = {"x": FRAME.x, "z": FRAME.z} | {f"g[{level}]": 1.0 * (FRAME.g == level) for level in "abc"}
    assert model.propensity.balance.keys() == columns.keys()
    for name, values in columns.items():
        deviation = np.sqrt(np.mean([values[rows].var(ddof=name in "xz") for rows in arms]))
        before = [values[rows].mean() for rows in arms]
        after = [np.average(values[rows], weights=weights[rows]) for rows in arms]
        found = model.propensity.balance[name]
        assert [*found.means_before, *found.means_after] == pytest.approx([*before, *after])
        differences = [np.diff(means)[0] / deviation for means in (before, after)]
        assert [found.smd_before, found.smd_after] == pytest.approx(differences, abs=1e-9)


def test_the_weights_come_from_the_subset_and_a_missing_outcome_does_not_change_them():
    frame = FRAME.assign(y=FRAME.y.where(FRAME.index % 7 > 0), z=FRAME.z.where(FRAME.index % 11 > 0))
    model = fedlsq.fit("y ~ ill", cut(frame), ipw=IPW, subset="k > 1")
    rows = frame[frame.k > 1].dropna(subset="z")
    rows = rows.assign(weight=weights_of(rows)).dropna(subset="y")
    assert model.nobs == len(rows)
    assert model.x == pytest.approx(smf.wls("y ~ ill", rows, weights=rows.weight).fit().params.tolist())
    assert model.dropped_by_column[WEIGHTS] == frame[frame.k > 1].z.isna().sum()


def test_a_column_far_from_zero_keeps_its_standardised_difference():
    near, far = (fedlsq.fit("y ~ ill", cut(FRAME.assign(x=FRAME.x + at)), ipw=IPW) for at in (0, 1e7))
    assert far.propensity.balance["x"].smd_before == pytest.approx(near.propensity.balance["x"].smd_before)


def test_a_text_treatment_says_who_is_treated_and_a_spline_learns_its_knots():
    frame = FRAME.assign(arm=np.where(FRAME.ill, "drug", "control"))
    model = fedlsq.fit("y ~ arm", cut(frame), ipw="arm ~ ns(x, df = 3) + g", estimand="att")
    assert "the treated have arm = drug" in model.summary()
    assert model.propensity.treated.effective_rows == pytest.approx(FRAME.ill.sum())


def test_a_weighted_model_is_saved_whole_and_claims_no_likelihood(tmp_path):
    small, large = (
        fedlsq.fit(f"Surv(time, status) ~ {each}", TABLES, ipw=IPW) for each in ("ill", "ill + x")
    )
    large.save(tmp_path / "model.json")
    assert fedlsq.Model.load(tmp_path / "model.json").summary() == large.summary()
    saved = json.loads((tmp_path / "model.json").read_text())
    assert [saved[name] for name in ("aic", "log_likelihood", "null_test")] == [None] * 3
    assert "robust Wald" in large.summary()
    assert "likelihood" not in large.summary()
    with pytest.raises(InputError, match="--ipw has no true likelihood"):
        small.lr_test(large)


def test_poor_overlap_is_named_and_good_overlap_is_not():
    assert fedlsq.fit("y ~ ill", TABLES, ipw=IPW).warnings == []
    steep = FRAME.assign(ill=1 * (3 * FRAME.x + np.random.default_rng(0).logistic(size=len(FRAME)) > 0))
    assert "overlap poorly" in fedlsq.fit("y ~ ill", cut(steep), ipw=IPW).warnings[0]
    with pytest.raises(InputError, match=r"separated by .*x.*do not overlap"):
        fedlsq.fit("y ~ ill", cut(FRAME.assign(ill=1 * (FRAME.x > 0))), ipw=IPW)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"estimand": "att"}, "--estimand is for --ipw"),
        ({"ipw": IPW, "estimand": "all"}, "no estimand 'all'; choose from ate"),
        ({"ipw": IPW, "weights": "w"}, "--ipw or --weights, not both"),
        ({"ipw": IPW, "cov": "nonrobust"}, "classical standard errors are wrong"),
        ({"ipw": IPW, "family": "binomial", "firth": True}, "needs robust standard errors"),
        ({"ipw": "ill"}, "in --ipw, "),
        ({"ipw": "g ~ x"}, "in --ipw, .*must have two levels"),
        ({"ipw": "ill ~ nothing"}, "in --ipw, there is no column 'nothing'"),
        ({"ipw": "cbind(hits, k + 2 - hits) ~ x"}, "plain logistic"),
        ({"ipw": "k ~ x"}, "in --ipw, .*must be from 0 to 1"),
        ({"ipw": "I(z / 5) ~ x"}, "must be 0 or 1"),
    ],
)
def test_wrong_choices_are_named(choices, message):
    with pytest.raises(InputError, match=message):
        fedlsq.fit("rare ~ ill", TABLES, **choices)


# ---- At a site with limits ----


def last_request(sites, command=COMMAND):
    """Run a command in a study, and return its last request, which is under the weights."""
    asked = []
    sites.command(command, tamper=lambda query: asked.append(query) or query)
    return asked[-1]


def reweighted(request, **changes):
    weighting, design = split_design(request.design)
    return weighted_query(replace(request, design=design), weighting.model_copy(update=changes))


def test_a_masked_study_and_its_check_agree_with_the_files(tmp_path):
    sites, expected = Sites(tmp_path, TABLES, masked=True), fedlsq.fit("y ~ ill", TABLES, ipw=IPW)
    assert sites.command(f"{COMMAND} --check").refusals == {}
    assert not any(isinstance(query, Request) for query, _ in sites.exchanges)
    model = sites.command(COMMAND)
    assert model.x == pytest.approx(expected.x, rel=1e-9)
    assert model.propensity.balance["z"].smd_after == pytest.approx(
        expected.propensity.balance["z"].smd_after
    )


def test_the_operator_is_told_of_both_models():
    half = site_half(spec_of(COMMAND))
    assert half.columns == ["y", "ill", "x", "z", "g"]
    words = half.consent("").sums
    assert all(part in words for part in ("who was treated", "with each row so weighted", "the residuals"))
    assert site_half(spec_of('fit "y ~ ill" --ipw "ill ~ x + Site"'), list(FRAME)).shows_own_sums


def test_the_propensity_model_meets_the_limits_and_the_memory(tmp_path):
    frame = hospital(0, oddities=["ecmo"])
    sites = Sites(tmp_path, {"a": frame}, limits={"allow_columns": "stay,hiv,age,ecmo"})
    assert sites.command('fit "stay ~ hiv" --ipw "hiv ~ age"').converged
    for model, rule in [("hiv ~ ecmo", "min-level-rows"), ("hiv ~ bmi", "allow-columns")]:
        with pytest.raises(SitesError, match=rule):
            sites.command(f'fit "stay ~ hiv" --ipw "{model}"')
    frame = frame.assign(age=frame.age.where(frame.index > 0, 51.5))
    (tmp_path / "b").mkdir()
    sites = Sites(tmp_path / "b", {"a": frame})
    sites.command('fit "stay ~ I(age > 51)"')
    with pytest.raises(SitesError, match="give away the difference"):
        sites.command('fit "stay ~ hiv" --ipw "hiv ~ I(age > 51.7)"')


@pytest.mark.parametrize("slope", [-120, 120])
@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_coefficients_that_put_an_arms_weight_on_one_row_are_refused(tmp_path, slope, estimand):
    request = last_request(Sites(tmp_path, {"a": TABLES["a"]}), f"{COMMAND} --estimand {estimand}")
    # In one arm, the row with the most extreme x then has all the weight.
    edge = 2.5 * np.sign(slope) if estimand == "overlap" else 0
    steep = reweighted(replace(request, scope=None), x=[float(slope * edge), float(slope), 0.0, 0.0, 0.0])
    site = single_run_site(tmp_path, TABLES["a"])
    assert site.share(replace(request, scope=None))
    with pytest.raises(InputError, match="nearly all the weight on single rows"):
        site.share(steep)


def test_a_study_holds_the_server_to_the_model_and_the_estimand(tmp_path):
    sites = Sites(tmp_path, {"a": TABLES["a"]})
    request = last_request(sites)
    weighting, design = split_design(request.design)
    for changed in (
        reweighted(request, estimand="att"),
        reweighted(request, design=weighting.design.replace("z", "w")),
        replace(request, design=design),
        replace(request, design=weighting.design),
        replace(request, operation="arm_balance"),
    ):
        with pytest.raises(InputError, match="no part of job 1"):
            sites.answers["a"].share(changed)


def test_the_weights_can_be_nothing_but_weights(tmp_path):
    request = replace(last_request(Sites(tmp_path, {"a": TABLES["a"]})), scope=None)
    weighting, design = split_design(request.design)
    site = single_run_site(tmp_path, TABLES["a"])
    as_response = replace(request, design=json.dumps(json.loads(design) | {"response": f"`{WEIGHTS}`"}))
    with pytest.raises(InputError, match="can only be a job's weights"):
        site.share(weighted_query(as_response, weighting))
    assert WEIGHTS not in site.share(weighted_query(Survey({"ask": "names"}), weighting))["a"]["names"]
    described = site.share(weighted_query(Survey({"ask": "columns", "columns": [], "by": None}), weighting))
    assert WEIGHTS not in json.dumps(described)


def with_rare_cell(treated_with_it, codes=(0, 1)):
    """A table in which so many of the first treated, and ten of the untreated, have the second code."""
    frame = hospital(1, 160)
    rows = [*frame.index[frame.hiv == 1][:treated_with_it], *frame.index[frame.hiv == 0][::12]]
    return frame.assign(gout=np.where(frame.index.isin(rows), codes[1], codes[0]))


@pytest.mark.parametrize("codes", [(0, 1), (1, 0), (1.5, 2.5), ("no", "yes"), ("yes", "no")])
def test_the_balance_of_a_term_that_few_treated_have_is_withheld(tmp_path, codes):
    for count, is_withheld in [(2, True), (3, False)]:
        (tmp_path / str(count)).mkdir()
        sites = Sites(tmp_path / str(count), {"a": with_rare_cell(count, codes)})
        model = sites.command('fit "stay ~ hiv" --ipw "hiv ~ age + gout"')
        age, gout = model.propensity.balance.values()
        assert (age.means_after is None, gout.means_after is None) == (False, is_withheld)
        assert any("is withheld" in warning for warning in model.warnings) == is_withheld
        of_treated = [total for query, total in sites.exchanges if getattr(query, "options", {}).get("arm")]
        assert [total["weighted_columns"][-1] == 0 for total in of_treated] == [is_withheld]


def test_a_rare_reference_level_withholds_its_whole_term(tmp_path):
    frame = with_rare_cell(1)
    frame["gout"] = np.where(frame.gout, "a", np.resize(["b", "c", "c"], len(frame)))
    model = Sites(tmp_path, {"a": frame}).command('fit "stay ~ hiv" --ipw "hiv ~ age + gout"')
    assert [each.means_after is None for each in model.propensity.balance.values()] == [False, *[True] * 3]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "is_withheld"), [(2, True), (3, False)])
def test_small_sites_count_such_a_term_together(tmp_path, count, is_withheld):
    frames = centres(with_rare_cell(count), {"big": 120, "mid": 30, "few": 6, "four": 4})
    assert max((rows.gout * rows.hiv).sum() for rows in frames.values()) < 3
    model = pooling_sites(tmp_path, frames).command('fit "stay ~ hiv" --ipw "hiv ~ age + gout"')
    expected = fedlsq.fit("stay ~ hiv", frames, ipw="hiv ~ age + gout")
    assert [*model.x, *model.bse] == pytest.approx([*expected.x, *expected.bse], rel=1e-8)
    assert model.site_rows["four"] is None
    gout = model.propensity.balance["gout"].means_after
    assert (
        gout is None
        if is_withheld
        else gout == pytest.approx(expected.propensity.balance["gout"].means_after)
    )


@pytest.mark.slow
def test_a_pool_takes_no_weights_that_it_has_not_judged(tmp_path):
    def with_other_weights(query):
        weighting = None if isinstance(query, Request) else query.question.get("weighting")
        if weighting is None:
            return query
        return replace(query, question=query.question | {"weighting": weighting | {"x": [0.0, 0.1]}})

    with pytest.raises(SitesError, match="have not judged these propensity weights"):
        pooling_sites(tmp_path).command('fit "stay ~ hiv" --ipw "hiv ~ age"', tamper=with_other_weights)
