"""`fit --heterogeneity`: its figures against R and each site's own fit, and what a site gives for it."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.orchestrator.results.estimates import SiteRows, rows_by_site
from fedlsq.services.masking.server import SecureSum
from fedlsq.shards.jobs.fit import FitAtSite, FitSpec
from fedlsq.solvers.exchange import Request, Slot
from fedlsq.solvers.models.heterogeneity import Heterogeneity
from support.catalogued import MODELS, TABLES, open_sites
from support.jobs import SteppedRun, fit_job
from support.planted import hospital
from support.processes import run
from support.repository import call
from support.small_sites import centres, pooling_sites
from support.studies import Sites

pytestmark = pytest.mark.filterwarnings("ignore::fedlsq.FedlsqWarning")

FIGURES = ("sites", "q", "p_value", "i_squared", "tau_squared")
SIZES = {"big": 120, "mid": 60, "third": 50, "two": 2}


def figures(own):
    return {name: getattr(own, name) for name in FIGURES}


def cochrans_q(models, term):
    b, w = np.array([(model.params[term], model.bse[term] ** -2) for model in models]).T
    return w @ (b - w @ b / w.sum()) ** 2


def hospitals(seed):
    """Sites of unequal size and effect, with ties, delayed entry and uneven weights. Two lack a level."""
    random = np.random.default_rng(seed)
    frames = {}
    for at, levels in enumerate(["abc", "abc", "ab", "bc", "abc"][: 4 + seed % 2]):
        rows = int(random.choice([90, 150, 600]))
        x, g = random.normal(size=rows), random.choice(list(levels), rows)
        effect = (0.4 + random.normal() * 0.3 * (seed % 3)) * x + 0.3 * (g == "b")
        entry = random.integers(0, 3, rows)
        columns = {
            "x": x * 10.0 ** (seed % 5 - 2) + 100 * (seed % 2),
            "g": g,
            "y": effect + random.normal(size=rows) * (1 + at),
            "ill": (random.logistic(size=rows) < effect).astype(int),
            "visits": random.poisson(np.exp(effect)),
            "entry": entry,
            "time": entry + np.ceil(5 * random.exponential(np.exp(-effect))),
            "w": random.lognormal(0, 2, rows),
        }
        frames[f"s{at}"] = pd.DataFrame(columns)
    return frames


@pytest.mark.slow
def test_the_figures_are_rs_on_seeded_hard_cases(tmp_path, seeds=range(4)):
    kinds = {
        "linear": ("y", {}),
        "robust": ("y", {"weights": "w", "cov": "HC3"}),
        "logistic": ("ill", {"family": "binomial"}),
        "poisson": ("visits", {"family": "poisson"}),
        "cox": ("Surv(entry, time, ill)", {}),
    }
    names = {"(Intercept)": "Intercept", "x": "x", "gb": "g[T.b]", "gc": "g[T.c]"}
    for seed in seeds:
        pd.concat(hospitals(seed), names=["site", "row"]).to_csv(tmp_path / f"{seed:04}.csv")
    expected = json.loads(call("Rscript", Path(__file__).with_name("heterogeneity.R"), tmp_path))
    for seed, of_r in zip(seeds, expected, strict=True):
        for kind, (response, choices) in kinds.items():
            found = fedlsq.fit(f"{response} ~ x + g", hospitals(seed), heterogeneity=True, **choices)
            assert found.heterogeneity.keys() == {names[term] for term in of_r[kind]}
            for term, own in of_r[kind].items():
                assert figures(found.heterogeneity[names[term]]) == pytest.approx(own, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_heart_datas_figures_are_rs(data, tmp_path, masked):
    expected = json.loads((data / "studies/r-reference.json").read_text())["heterogeneity"]
    frame = pd.read_csv(data / "studies/heart.csv").dropna(subset=["thalach", "exang"])
    frames = {name: own[["disease", "age", "exang"]] for name, own in frame.groupby("hospital")}
    model = Sites(tmp_path, frames, masked=masked).fit(
        "disease ~ age + exang", family="binomial", heterogeneity=True
    )
    model.save(tmp_path / "model.json")
    found = json.loads((tmp_path / "model.json").read_text())["heterogeneity"]["exang"]
    for name in ("q", "i_squared", "tau_squared"):
        assert found[name] == pytest.approx(expected[name], rel=1e-8)
    for name in ("estimates", "std_errors"):
        assert found[name] == (None if masked else pytest.approx(expected[name], rel=1e-8))
    assert asdict(fedlsq.Model.load(tmp_path / "model.json").heterogeneity["exang"]) == found


@pytest.mark.parametrize(
    "kind", [pytest.param(name, marks=() if name == "Cox" else pytest.mark.slow) for name in MODELS]
)
def test_each_kind_of_model_gives_what_each_site_would_fit_by_itself(kind):
    spec = MODELS[kind]
    found = fedlsq.fit(spec.formula, TABLES, heterogeneity=True, **spec.chosen()).heterogeneity
    alone = {name: fedlsq.fit(spec.formula, [own], **spec.chosen()) for name, own in TABLES.items()}
    for term, own in found.items():
        assert own.estimates == pytest.approx({name: each.params[term] for name, each in alone.items()})
        assert own.q == pytest.approx(cochrans_q(alone.values(), term), rel=1e-6)


def test_a_site_gives_no_estimate_that_is_infinite_or_means_something_else():
    frames = hospitals(1)
    frames["s0"] = frames["s0"].assign(ill=0)
    frames["s1"] = frames["s1"].assign(ill=lambda own: own.ill * (own.g != "b"))
    frames = {name: own.assign(twice=2 * own.x) for name, own in frames.items()}
    model = fedlsq.fit("ill ~ x + twice + g", frames, family="binomial", heterogeneity=True)
    assert {term: "".join(own.estimates) for term, own in model.heterogeneity.items()} == {
        "Intercept": "s1s2s4",
        "x": "s1s2s3s4",
        "g[T.b]": "s2s4",
        "g[T.c]": "s1s4",
    }
    assert any("no estimate of x from s0:" in warning for warning in model.warnings)


@pytest.mark.parametrize("cov", ["nonrobust", "HC0"])
def test_an_error_that_is_only_rounding_is_no_estimate(cov):
    frames = hospitals(0)
    frames["s0"] = frames["s0"].assign(y=0.1)
    frames["s1"] = frames["s1"].assign(y=lambda own: own.y.where(own.g != "a", 0.3))
    found = fedlsq.fit("y ~ g", frames, cov=cov, heterogeneity=True).heterogeneity
    assert list(found["Intercept"].estimates) == (["s2"] if cov == "HC0" else ["s1", "s2"])


def test_two_counts_at_each_site_are_a_meta_analysis():
    counts = np.array([[12, 30, 20, 22], [5, 45, 9, 38], [40, 60, 35, 70]])
    frames = [pd.DataFrame({"arm": [0, 1], "yes": own[::2], "no": own[1::2]}) for own in counts]
    model = fedlsq.fit(
        "cbind(yes, no) ~ arm", frames, family="binomial", site_effects=True, heterogeneity=True
    )
    assert list(model.heterogeneity) == ["arm"]
    own = model.heterogeneity["arm"]
    assert list(own.estimates.values()) == pytest.approx(np.log(counts) @ [-1, 1, 1, -1])
    assert list(own.std_errors.values()) == pytest.approx(np.sqrt((1 / counts).sum(axis=1)))


@pytest.mark.slow
def test_propensity_weights_are_those_of_all_the_sites():
    frames = hospitals(2)
    found = fedlsq.fit("y ~ ill", frames, ipw="ill ~ x", heterogeneity=True).heterogeneity["ill"]
    propensity = fedlsq.fit("ill ~ x", frames, family="binomial")
    weighted = [own.assign(w=1 / abs(1 - own.ill - propensity.predict(own))) for own in frames.values()]
    alone = [fedlsq.fit("y ~ ill", [own], weights="w", cov="HC0") for own in weighted]
    assert found.q == pytest.approx(cochrans_q(alone, "ill"), rel=1e-8)


def test_one_site_has_no_heterogeneity():
    model = fedlsq.fit("y ~ x", [hospitals(0)["s0"]], heterogeneity=True)
    assert figures(model.heterogeneity["x"]) == dict.fromkeys(FIGURES) | {"sites": 1}
    assert "no heterogeneity for Intercept, x, as fewer than two sites" in model.summary()


@pytest.mark.parametrize(
    ("formula", "choices", "remedy"),
    [
        ("y ~ x + (1 | Site)", {}, "use --site-effects"),
        ("y ~ x * Site", {}, "its own estimate already"),
        ("y ~ x", {"cov": "cluster"}, "use --cov HC0"),
        ("y ~ x", {"ridge": 1}, "a ridge shrinks"),
        ("Surv(time, ill) ~ x", {"every": 5}, "leave out --every"),
    ],
)
def test_a_model_that_one_site_cannot_have_is_refused(formula, choices, remedy):
    with pytest.raises(InputError, match=f"fits the model at each site alone, but .*{remedy}"):
        fedlsq.fit(formula, hospitals(0), heterogeneity=True, **choices)


# ---- What a site gives ----


@pytest.mark.slow
def test_a_small_site_in_a_pool_adds_zeros_and_is_counted(tmp_path):
    frames = centres(hospital(0, 240), SIZES | {"few": 8})
    model = pooling_sites(tmp_path, frames).fit("stay ~ age", heterogeneity=True)
    alone = [fedlsq.fit("stay ~ age", [frames[name]]) for name in ("big", "mid", "third")]
    assert model.nobs == 240
    assert (model.heterogeneity["age"].sites, model.heterogeneity["age"].estimates) == (3, None)
    assert model.heterogeneity["age"].q == pytest.approx(cochrans_q(alone, "age"), rel=1e-8)
    assert any("no estimate of any term from 2 of the 5 sites" in warning for warning in model.warnings)
    assert not any("both estimates" in warning for warning in model.warnings)


@pytest.mark.slow
def test_a_site_in_a_pool_gives_no_two_fits_of_its_own_that_differ_by_one_patient(tmp_path):
    frames = centres(hospital(0, 232), SIZES)
    frames["mid"] = frames["mid"].assign(age=[85, *frames["mid"].age[1:].clip(upper=79)])
    sites = pooling_sites(tmp_path, frames)
    assert sites.fit("stay ~ bmi", heterogeneity=True).heterogeneity["bmi"].sites == 3
    sites.restart()
    model = sites.fit("stay ~ bmi", subset="age < 80", heterogeneity=True)
    assert model.heterogeneity["bmi"].sites == 2
    assert sites.fit("stay ~ lab", heterogeneity=True).heterogeneity["lab"].sites == 3


@pytest.mark.parametrize(
    "pooling", ["", *(pytest.param(each, marks=pytest.mark.slow) for each in ("abc", "a"))]
)
def test_a_pool_withholds_the_sums_of_two_sites_and_without_one_the_result_warns(tmp_path, pooling):
    frames = TABLES | {"c": TABLES["c"].assign(x=0.0)}
    sites = Sites(tmp_path, frames, masked=True, pooling=pooling)
    model = sites.fit("y ~ x", heterogeneity=True)
    own = model.heterogeneity["x"]
    assert (own.sites, own.withheld, own.q is None) == (2, bool(pooling), bool(pooling))
    assert ("x is withheld" if pooling else "could work out both estimates") in model.warnings[-1]
    assert model.heterogeneity["Intercept"].q is not None


@pytest.mark.slow
def test_a_server_that_asks_a_pool_for_the_sums_of_two_sites_gets_zeros(tmp_path):
    sites, totals = pooling_sites(tmp_path, TABLES | {"c": TABLES["c"].assign(x=0.0)}), []

    def insisting(fitting, x, errors, named_sites):
        options = {"cov_type": "nonrobust", "model_options": "[]"}
        arrays = {"aliased": np.zeros(2), "centres": np.zeros(2), "scales": np.ones(2)}
        request = fitting.problem.request("heterogeneity_sums", {"weights": Slot((2,))}, **arrays)
        totals.append((yield replace(request, options=options)))
        return [Heterogeneity(0)] * 2

    with mock.patch("fedlsq.orchestrator.jobs.fit_heterogeneity.heterogeneity", insisting):
        sites.fit("y ~ x", heterogeneity=True)
    assert (totals[0]["weights"] > 0).tolist() == [True, False]


def test_under_masks_a_site_refuses_to_give_its_own_estimates():
    plain = SteppedRun(fit_job("y ~ x", heterogeneity=True), open_sites("LeastSquares"))
    plain.finish()
    assert plain.exchanges[-1][0].operation == "own_estimates"

    class Prying:
        def steps(self, journal, tally):
            yield plain.exchanges[-1][0]

    with pytest.raises(InputError, match="does not give its own figures under masks"):
        SteppedRun(SecureSum(Prying()), open_sites("LeastSquares")).finish()


def test_a_site_in_a_study_fits_alone_only_for_a_job_that_says_so(tmp_path):
    spec = FitSpec(kind="fit", formula="y ~ x")
    asking = spec.model_copy(update={"heterogeneity": True})
    with pytest.raises(SitesError, match="no part of job"):
        Sites(tmp_path, TABLES).run(spec, instead=asking)
    assert "give away this site's own estimates" in FitAtSite(asking).consent("x").sums
    assert "estimates" not in FitAtSite(spec).consent("x").sums


@pytest.mark.parametrize(("centre", "scale"), [(1e100, 1.0), (-3.0, 1e-60), (0.0, 1e60), (1e300, 1e300)])
def test_extreme_centres_and_scales_give_the_same_four_sums_or_an_error(centre, scale):
    run = SteppedRun(fit_job("y ~ x", heterogeneity=True), open_sites("LeastSquares"))
    own = run.finish().heterogeneity["x"]
    asked = next(
        query for query, _ in run.exchanges if isinstance(query, Request) and "weights" in query.slots
    )
    extreme = replace(
        asked, arrays={**asked.arrays, "centres": np.full(2, centre), "scales": np.full(2, scale)}
    )
    if scale > 1e100:
        with pytest.raises(InputError, match="overflow"):
            run.sites["a"].share(extreme)
        return
    w, d = (scale / own.std_errors["a"]) ** 2, (own.estimates["a"] - centre) / scale
    sums = [each[1] for each in run.sites["a"].share(extreme).values()]
    assert sums == pytest.approx([w, w * d, w * d * d, w * w], rel=1e-12, abs=0)


# ---- What is shown ----


@pytest.mark.slow
def test_the_plot_and_the_report_have_a_row_for_each_site(tmp_path):
    files = []
    for name, own in zip(["$a_1$", "b&c", "third", "fourth"], hospitals(0).values(), strict=True):
        files.append(tmp_path / f"{name}.csv")
        own.to_csv(files[-1], index=False)
    words = ["ill ~ x", "--family", "binomial", "--heterogeneity"]
    done = run("fit", *words, *files, "--plot", tmp_path / "sites.svg", "--json")
    own = json.loads(done.stdout)["heterogeneity"]["x"]
    texts = [each.text or "" for each in ElementTree.parse(tmp_path / "sites.svg").iter()]
    labels = [text.partition(" (n = ")[0] for text in texts if " (n = " in text]
    assert sorted(labels) == ["$a_1$", "all sites", "b&c", "fourth", "third"]
    assert any(text.startswith(f"x: I² = {own['i_squared']:.0%}") for text in texts)
    assert "--agents would share them out" in run("fit", *words, files[0], "--agents", 2).stderr

    (tmp_path / "plan").write_text('fit "ill ~ x" --family binomial --heterogeneity')
    fedlsq.run(tmp_path / "plan", files, out=tmp_path / "out")
    report = (tmp_path / "out/report.html").read_text()
    assert "<span>b&amp;c</span>" in report
    assert f"<td>{own['i_squared']:.0%}</td>" in report


def test_a_site_may_have_the_name_of_those_that_withhold_their_counts():
    counts = rows_by_site({"b": None, "c": None, "b + c": SiteRows(50, 0)}, SiteRows(7, 0))
    assert sum(rows.used for rows in counts.values()) == 57
