"""Generated formulas in earlier releases: what those fitted rightly stays, and their sites never go wrong.

Today's fits of the same formulas are held to R's in `shards/formulas/test_generated_formulas.py`.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release.fit_and_predict import predictions

import fedlsq
from support.processes import environment, free_address
from support.random_formulas import SITES, TABLES, Case, random_case
from support.repository import call
from support.studies import Study, write_wards

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(600),
    pytest.mark.filterwarnings("ignore::fedlsq.FedlsqWarning"),
]

NO_LIMITS = ["--grammar", "any", "--min-rows", 0, "--min-level-rows", 0, "--min-rows-per-parameter", 0]
NEEDS_0_3 = r"agent east cannot .*: upgrade fedlsq there to 0\.3 or later"
# 0.2 stops at such a row, where today's sites drop it.
HAS_EMPTY_INTERVAL = "agent east: .* must be after"


def cases_for(release):
    """Draw formulas that the release has a fair chance to read."""
    if release == "0.2":
        return [random_case(seed) for seed in range(80)]
    # 0.1 has linear models alone, and took `y - z` for `y`.
    cases = [random_case(seed)._replace(subset="") for seed in range(1500)]
    return [
        case
        for case in cases
        if case.family == "gaussian" and len(case.formula) < 40 and not case.formula.startswith("y - z")
    ]


def assert_same_predictions(path, sites, released):
    for site, today in predictions(path, sites).items():
        if released[site] is not None:
            assert_allclose(today, released[site], 1e-9, err_msg=path.read_text()[:500])


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_right_fit_keeps_its_names_and_a_saved_model_its_predictions(pythons, tmp_path, release):
    cases = cases_for(release)
    models = [case.fit() for case in cases]
    for at, table in enumerate(TABLES):
        table.to_csv(tmp_path / f"{at}.csv", index=False)
    for at, model in enumerate(models):
        if not isinstance(model, fedlsq.InputError):
            model.save(tmp_path / f"today-{at}.json")
    (tmp_path / "cases.json").write_text(
        json.dumps([(case.table, case.formula, case.options) for case in cases])
    )
    script = Path(__file__).with_name("fit_and_predict.py")
    printed = json.loads(call(pythons[release], script, tmp_path, env=environment()))

    kept = 0
    for at, (case, model) in enumerate(zip(cases, models, strict=True)):
        for path in tmp_path.glob(f"*-{at}.json"):
            assert_same_predictions(path, case.sites, printed[path.name])
        if f"released-{at}.json" not in printed:
            continue
        assert not isinstance(model, fedlsq.InputError), case
        released = fedlsq.Model.load(tmp_path / f"released-{at}.json")
        # With other rows or another rank the release was wrong. With aliased terms it was at best lucky.
        has_same_size = (released.nobs, len(released.terms)) == (model.nobs, len(model.terms))
        if has_same_size and not released.aliased and not model.aliased:
            assert released.terms == model.terms, case
            assert_allclose(released.x, model.x, 1e-6, 1e-8, err_msg=case.formula)
            kept += 1
    assert kept >= 15


async def test_in_a_study_a_site_of_0_2_gives_todays_fit_or_is_named(launch, pythons, tmp_path):
    cases = [random_case(seed)._replace(table=0) for seed in range(60)]
    cases += [Case(0, f"y ~ {terms}", "gaussian") for terms in ("g %in% h", "x %in% h", "z:I(x > 0)")]
    study = Study(launch, tmp_path)
    study.files = write_wards(tmp_path, cases[0].sites)
    await study.server(sites=",".join(SITES))
    for site in SITES:
        await study.agent(site, *NO_LIMITS, python=pythons["0.2" if site == "east" else "today"])

    is_answered = []
    async with study.connect() as analyst:
        for case in cases:
            try:
                model = await analyst.fit(case.formula, **case.options)
            except fedlsq.InputError as error:
                model = error
            is_answered.append(not isinstance(model, fedlsq.InputError))
            if is_answered[-1]:
                expected = case.fit()
                assert model.terms == expected.terms, case
                assert_allclose(model.x, expected.x, 1e-6, 1e-8, err_msg=case.formula)
            elif not re.search(f"{NEEDS_0_3}|{HAS_EMPTY_INTERVAL}", str(model)):
                assert isinstance(case.fit(), fedlsq.InputError), (case, model)
    assert sum(is_answered) >= 10
    assert is_answered[-3:] == [True, False, False]


@pytest.mark.parametrize(
    ("release", "formula", "lacks"),
    [
        ("0.1", "y > 0 ~ z:(x > 0) + x %in% h + I(k %% 2) + plogis(p) * Site", None),
        ("0.1", "y ~ ifelse(is.na(m), 0, m)", "compute a term from missing values"),
        ("0.2", "Surv(size) ~ x * strata(h) + z:ifelse(k > 1, TRUE, FALSE)", None),
        ("0.2", "y ~ x + (1 | id)", "keep whole numbers with more than 15 digits apart"),
    ],
)
async def test_in_a_single_run_an_older_site_gives_todays_fit_or_is_named(
    launch, pythons, tmp_path, release, formula, lacks
):
    table = TABLES[0].assign(id=10**17 + np.arange(len(TABLES[0])) // 9)
    files, address = write_wards(tmp_path, dict(list(table.groupby("hospital")))), free_address()
    server = await launch("server", "--bind", address, "--agents", 3, "--formula", formula, "--json")
    for site, file in files.items():
        python = pythons[release if site == "east" else "today"]
        # With an outcome that is rare on one side of x > 0, today's default limits would refuse the first.
        limits = ["--min-level-rows", 1] if site != "east" and formula.startswith("y > 0") else []
        await launch("agent", file, "--name", site, "--connect", address, *limits, python=python)
    if lacks is None:
        assert_allclose((await server.result())["x"], fedlsq.fit(formula, files).x, 1e-7)
    else:
        assert await server.exit_code() == 2
        assert lacks in re.search(NEEDS_0_3, server.err.text)[0]
