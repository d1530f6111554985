"""Running a plan on tables: its results, its exit code, its folder, and what a second run keeps."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import fedlsq
from fedlsq.orchestrator.plans import on_files
from fedlsq.orchestrator.plans.folder import PlanFolder
from support.catalogued import EXAMPLES, KINDS, TABLES, answer_of, needs_table, plain_run
from support.plans import command_of, write_centres
from support.processes import run, run_json
from support.studies import WARDS, write_wards

PLAN = """# Patients
describe --by sex
# Models
fit "stay ~ age" --out small.json
fit "stay ~ age + sex" --out large.json
anova small.json large.json
"""


@pytest.fixture
def files(tmp_path):
    return list(write_wards(tmp_path).values())


@pytest.fixture
def asked(monkeypatch):
    """The formula of each job that is really run, or the kind of one that has none."""
    found, run_local = [], on_files.run_local

    def counting(job, *rest):
        found.append(job.identity().get("formula", job.identity()["job"]))
        return run_local(job, *rest)

    monkeypatch.setattr(on_files, "run_local", counting)
    return found


def run_plan(tmp_path, text, tables, **keywords):
    (tmp_path / "a.plan").write_text(text)
    return fedlsq.run(tmp_path / "a.plan", tables, out=tmp_path / "out", **keywords)


def listing(folder):
    return sorted(
        str(path.relative_to(folder)) for path in folder.rglob("[!.]*.*") if ".fedlsq" not in path.parts
    )


@pytest.mark.slow
def test_the_command_gives_and_saves_what_each_line_would(tmp_path, files):
    (tmp_path / "a.plan").write_text(PLAN)
    out = tmp_path / "new" / "out"
    done = run("run", tmp_path / "a.plan", *files, "--out", out, "--json")
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if line.startswith("[")][:2] == [
        "[1/4] describe --by sex",
        '[2/4] fit "stay ~ age" --out small.json',
    ]
    printed = json.loads(done.stdout)
    assert (list(printed), printed["format_version"]) == (["format_version", "jobs"], 1)
    assert [list(job) for job in printed["jobs"]] == [["command", "state", "message", "result"]] * 4
    assert [job["command"] for job in printed["jobs"]] == [
        each for each in PLAN.splitlines() if each[0] != "#"
    ]
    described, small, large, anova = results = [job["result"] for job in printed["jobs"]]
    assert [json.loads(path.read_text()) for path in sorted((out / "results").iterdir())] == results
    assert json.loads((out / "small.json").read_text()) == small
    assert described == run_json("describe", *files, "--by", "sex")
    assert anova == run_json("anova", out / "small.json", out / "large.json")
    pooled = [
        smf.ols(formula, pd.concat(WARDS.values())).fit() for formula in ("stay ~ age", "stay ~ age + sex")
    ]
    assert large["x"] == pytest.approx(pooled[1].params[large["terms"]].tolist(), rel=1e-10)
    assert anova["statistic"] == pytest.approx(pooled[1].compare_lr_test(pooled[0])[0], rel=1e-9)
    assert fedlsq.run(tmp_path / "a.plan", files, out=out).to_dict() == printed


@pytest.mark.slow
def test_every_kind_of_job_runs_and_is_kept_whole(tmp_path, asked):
    names = [name for name in KINDS if needs_table(name)]
    text = "\n".join(command_of(EXAMPLES[name], tmp_path) for name in names)
    first = run_plan(tmp_path, text, TABLES)
    for name, job in zip(names, first.jobs, strict=True):
        if "x" in answer_of(job.result):
            assert job.result.x == pytest.approx(plain_run(name).runner.result.x, rel=1e-9)
    asked.clear()
    assert run_plan(tmp_path, text, TABLES).to_dict() == first.to_dict()
    assert asked == []


@pytest.mark.parametrize(
    ("lines", "states", "code"),
    [
        (
            ['fit "stay ~ nothing" --out m', 'fit "stay ~ 1" --out n', "anova m n"],
            ["failed", "done", "failed"],
            2,
        ),
        (['fit "stay ~ age" --method dgd --max-rounds 2', "describe --by nothing"], ["done", "failed"], 3),
    ],
)
def test_it_goes_on_past_a_failure_and_exits_with_the_highest_code(tmp_path, files, lines, states, code):
    (tmp_path / "a.plan").write_text("\n".join([*lines, "describe"]))
    words = ["run", tmp_path / "a.plan", *files, "--out", tmp_path / "out"]
    jobs = run_json(*words, code=code)["jobs"]
    assert [job["state"] for job in jobs] == [*states, "done"]
    assert [job["result"] is None for job in jobs] == [job["state"] == "failed" for job in jobs]
    again = run(*words)
    assert again.returncode == code
    assert "'nothing'" in again.stdout


def test_an_edited_plan_asks_only_what_is_new_and_leaves_nothing_stale(tmp_path, files, asked):
    run_plan(tmp_path, PLAN, files)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    asked.clear()
    edited = "fit 'stay ~ bmi' --out small.json\nfit 'stay ~ none' --out large.json\nfit  'stay ~ age'\n"
    result = run_plan(tmp_path, edited + "fit 'stay ~ bmi'", files)
    assert asked == ["stay ~ bmi", "stay ~ none"]
    assert [job.state for job in result.jobs] == ["done", "failed", "done", "done"]
    assert fedlsq.Model.load(tmp_path / "out" / "small.json").formula == "stay ~ bmi"
    numbered = [f"results/00{position}-fit.json" for position in (1, 3, 4)]
    assert listing(tmp_path / "out") == ["notes.txt", "report.html", *numbered, "small.json"]
    asked.clear()
    run_plan(tmp_path, edited, files)
    assert asked == ["stay ~ none"]


def _with_levels(order):
    return {name: ward.assign(sex=pd.Categorical(ward.sex, order)) for name, ward in WARDS.items()}


@pytest.mark.parametrize("change", ["a value", "a site", "a name", "reading", "the order of levels"])
def test_other_data_is_asked_again(tmp_path, asked, change, capsys):
    text, tables, reading = 'fit "stay ~ age + sex"', _with_levels(["F", "M"]), {}
    run_plan(tmp_path, text, tables)
    if change == "a value":
        tables["b"].loc[5, "stay"] += 1
    elif change == "a site":
        del tables["c"]
    elif change == "a name":
        tables["d"] = tables.pop("c")
    elif change == "reading":
        reading = {"missing": {"age": 50}}
    else:
        tables = _with_levels(["M", "F"])
    (job,) = run_plan(tmp_path, text, tables, **reading).jobs
    assert len(asked) == 2
    assert "asked again" in capsys.readouterr().err
    assert job.result.params.to_dict() == fedlsq.fit("stay ~ age + sex", tables, **reading).params.to_dict()


def test_an_interrupted_run_goes_on(tmp_path, files, asked, monkeypatch):
    counting = on_files.run_local

    def interrupted(job, *rest):
        if len(asked) == 2:
            raise KeyboardInterrupt
        return counting(job, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(on_files, "run_local", interrupted)
        run_plan(tmp_path, PLAN, files)
    assert [job.state for job in run_plan(tmp_path, PLAN, files).jobs] == ["done"] * 4
    assert asked == ["describe", "stay ~ age", "stay ~ age + sex"]


@pytest.mark.parametrize(
    "damage", [lambda text: text[:50], lambda text: text.replace('"terms"', '"t"'), lambda _: "[]"]
)
def test_a_damaged_record_is_asked_again(tmp_path, files, asked, damage):
    run_plan(tmp_path, 'fit "stay ~ age"', files)
    for record in (tmp_path / "out" / ".fedlsq").glob("*.json"):
        record.write_text(damage(record.read_text()))
    assert run_plan(tmp_path, 'fit "stay ~ age"', files).jobs[0].state == "done"
    assert len(asked) == 2


def test_a_folder_of_a_newer_release_is_left_alone(tmp_path, files):
    run_plan(tmp_path, PLAN, files)
    (tmp_path / "out" / ".fedlsq" / "written.json").write_text('{"format_version": 2}')
    before = listing(tmp_path / "out")
    with pytest.raises(fedlsq.InputError, match="has format 2, from a newer release"):
        run_plan(tmp_path, PLAN, files)
    assert listing(tmp_path / "out") == before


def test_a_folder_of_format_1_still_opens(tmp_path, asked):
    samples = Path(__file__).parents[2] / "release" / "v1"
    shutil.copytree(samples / "plan-records", tmp_path / "out" / ".fedlsq")
    (job,) = run_plan(tmp_path, 'fit "y ~ x + g"', [samples / "table.csv"]).jobs
    assert asked == []
    assert job.result.x == pytest.approx(fedlsq.fit("y ~ x + g", [samples / "table.csv"]).x)


def test_nothing_outside_the_folder_is_touched(tmp_path, files):
    run_plan(tmp_path, PLAN, files)
    outside, out = tmp_path / "mine.txt", tmp_path / "out"
    outside.write_text("mine")
    names = ["../mine.txt", str(outside), "results/../../mine.txt"]
    (out / ".fedlsq" / "written.json").write_text(json.dumps({"format_version": 1, "names": names}))
    (out / "small.json").unlink()
    (out / "small.json").symlink_to(outside)
    run_plan(tmp_path, PLAN, files)
    assert outside.read_text() == "mine"


def test_no_table_is_overwritten(tmp_path, files):
    (tmp_path / "a.plan").write_text("describe --out b.csv")
    with pytest.raises(fedlsq.InputError, match=r"line 1: --out b\.csv would overwrite the input"):
        fedlsq.run(tmp_path / "a.plan", iter(files), out=tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path, files):
    with (
        PlanFolder(tmp_path / "out"),
        pytest.raises(fedlsq.InputError, match="another `fedlsq run` is using"),
    ):
        run_plan(tmp_path, PLAN, files)


def test_a_check_finds_what_would_fail_and_leaves_the_folder_alone(tmp_path, files):
    run_plan(tmp_path, PLAN, files)
    before = {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*") if path.is_file()}
    result = run_plan(tmp_path, PLAN + 'fit "stay ~ nothing"', files, check=True)
    assert [job.state for job in result.jobs] == ["done", "done", "done", "done", "failed"]
    assert result.jobs[0].result.columns == ["stay", "age", "bmi", "hospital"]
    assert result.jobs[2].result.terms == ["Intercept", "age", "sex[T.M]"]
    assert result.message == "4 of 5 jobs would be answered, 1 failed"
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*") if path.is_file()}


def test_the_check_of_a_description_is_the_commands(files):
    check = fedlsq.describe(files, ["bmi"], by="sex", check=True)
    assert (check.columns, check.site_rows, check.refusals) == (["bmi"], dict.fromkeys("abc", 80), {})
    assert check.to_dict() == run_json("describe", *files, "--column", "bmi", "--by", "sex", "--check")


@pytest.mark.slow
def test_a_real_plan_is_answered_as_its_single_commands_are(tmp_path, data):
    files = write_centres(data, "indomethacin", tmp_path)
    result = fedlsq.run(data / "studies" / "indomethacin.plan", files.values(), out=tmp_path / "out")
    assert [job.state for job in result.jobs] == ["done"] * 26
    for job in result.jobs:
        if isinstance(job.result, fedlsq.Model):
            spec = job._line.spec
            assert answer_of(job.result) == answer_of(
                fedlsq.fit(spec.formula, files.values(), **spec.chosen())
            )
