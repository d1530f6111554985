"""Reading a plan: the commands' own options, every editor's files, and each mistake with its line."""

import pytest

import fedlsq
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from support.catalogued import EXAMPLES
from support.plans import command_of, spec_of
from support.processes import run
from support.studies import write_wards

GOOD = '# Größe\ndescribe --by sex\n\n## Models ##\n  fit "stay ~ âge" --subset "sex == \'F\'" --out m.json\n'


def read(tmp_path, content, tables=None):
    plan = tmp_path / "a.plan"
    plan.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_plan(plan, tmp_path, tables)


def mistakes(tmp_path, content, tables=None):
    with pytest.raises(fedlsq.InputError) as caught:
        read(tmp_path, content, tables)
    return str(caught.value).replace(f"{tmp_path}/", "").split("\n")


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_catalogued_job_can_be_a_line(example, tmp_path):
    assert read(tmp_path, command_of(EXAMPLES[example], tmp_path)).lines[0].spec == EXAMPLES[example]


def test_a_job_on_the_model_of_an_earlier_line_is_known_before_that_is_fitted(tmp_path):
    fit = 'fit "died ~ age" --family binomial --subset "age > 50" --cov HC0 --out m.json'
    lines = read(tmp_path, f"{fit}\nvalidate m.json\nmargins m.json --of age --subset TRUE").lines
    told = {"formula": "died ~ age", "family": "binomial"}
    assert lines[1].spec.as_asked() == {"kind": "validate", **told, "subset": "age > 50"}
    assert lines[2].spec.as_asked() == {"kind": "margins", **told, "column": "age"}
    for plan, mistake in [
        ("validate m.json", "no earlier line saves 'm.json'"),
        ("describe --out m.json\nvalidate m.json", "is not a model"),
        (f"{fit}\nmargins m.json", "say which column"),
        ('fit "Surv(t, s) ~ a" --out m.json\nmargins m.json --of a', "a Cox model has none"),
        ("validate a.plan", "not a valid model file"),
    ]:
        assert mistake in mistakes(tmp_path, plan)[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_editors_file_is_the_same_plan(tmp_path, encoding, line_end):
    plan = read(tmp_path, GOOD.replace("\n", line_end).encode(encoding))
    assert [(each.number, each.text) for each in plan.headings] == [(1, "Größe"), (4, "Models")]
    assert [(line.number, line.position, line.saves) for line in plan.lines] == [
        (2, 1, None),
        (5, 2, "m.json"),
    ]
    assert plan.lines[0].spec.by == "sex"
    assert (plan.lines[1].spec.formula, plan.lines[1].spec.subset) == ("stay ~ âge", "sex == 'F'")


def test_no_shell_reads_a_line():
    spec = spec_of("""fit 'y ~ `$HOME` + `a;b`' --subset "town == 'Côte d’Or # 1' & x > 1" --json""")
    assert (spec.formula, spec.subset) == ("y ~ `$HOME` + `a;b`", "town == 'Côte d’Or # 1' & x > 1")


MISTAKES = {
    'fedlsq fit "y ~ x"': "leave out the word fedlsq",
    'fti "y ~ x"': "did you mean fit?",
    "predict m.json new.csv": "'predict' is not a command that a plan can hold",
    "run other.plan": "'run' is not a command that a plan can hold",
    '""': "'' is not a command",
    "fit": "Missing argument",
    'fit "y ~ x" north.csv': "a line names no table, such as 'north.csv'",
    "describe data/north.xlsx": "a line names no table",
    "solve A.mtx": "a line names no table",
    'fit "y ~ x" postgresql://ana:secret@host/db': "a line names no database",
    'fit "y ~ x" tcp://host:5555': "a line names no address",
    'fit "y ~ x" --connect tcp://host:5555': "--connect holds for the whole plan",
    'fit "y ~ x" --missing 99': "--missing holds for the whole plan",
    'fit "y ~ x" --log run.jsonl': "--log cannot be used in a plan",
    'fit "y ~ x" --split-by site': "--split-by cannot be used in a plan",
    'fit "y ~ x" --help': "No such option",
    'fit "y ~ x" --famly binomial': "--family",
    'fit "y ~ x" --family binomal': "binomal",
    'fit "y ~ x" --ridge much': "--ridge",
    'fit "y ~ x" --firth': "--family binomial",
    'fit "y ~ x" --sites ,': "--sites must name sites",
    'fit "y ~ (x"': "formula",
    "fit y ~ x": "put whatever has spaces in quotes",
    'fit "y ~ x': 'the quote " is not closed',
    "fit “y ~ x”": "the curly quote “",
    'fit "y ~ x”': "the curly quote ”",
    'fit "y ~ x" –family binomial': "the dash –",
    'fit "y ~ x"\u00a0--firth': "the invisible character '\\xa0'",
    'fit "y ~ x" # crude': "only at the start of a line",
    'fit "y ~ x" \\': "must be on one line",
    'fit "y ~ x" > m.txt': "No shell reads a plan",
    'fit "y ~ x" --subset age>60': "> is outside quotes",
    'fit "y ~ x" --out ../m.json': "must be a plain file name",
    'fit "y ~ x" --out /tmp/m.json': "must be a plain file name",
    'fit "y ~ x" --out "..\\m.json"': "must be a plain file name",
    'fit "y ~ x" --out C:m.json': "must be a plain file name",
    'fit "y ~ x" --out ..': "must be a plain file name",
    'fit "y ~ x" --out ""': "must be a plain file name",
    'fit "y ~ x" --out Report.html': "the run needs for itself",
    'fit "y ~ x" --out results': "the run needs for itself",
    'fit "y ~ x" --out=FIRST.json': "line 1 already saves 'first.json'",
    'fit "y ~ x" --out a.plan': "would overwrite the input",
    'fit "y ~ x" --out a --out b': "--out is given twice",
    "anova first.json frist.json": "saves 'frist.json' with --out: did you mean 'first.json'?",
    "anova first.json later.json": "no earlier line saves 'later.json'",
    "anova first.json table.json": "'table.json', which line 2 saves, is not a model",
    "anova first.json": "Missing argument",
    "anova first.json first.json first.json": "first.json",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_given_with_its_line(tmp_path, line):
    plan = f'fit "y ~ 1" --out first.json\ndescribe --out table.json\n\n{line}\nfit "y ~ z" --out later.json'
    (message,) = mistakes(tmp_path, plan)
    assert message.startswith("a.plan, line 4: ")
    assert MISTAKES[line] in message
    assert "secret" not in message


def test_a_line_is_not_blamed_for_the_mistake_of_one_that_it_reads(tmp_path):
    plan = 'fit "y ~ x" --famly binomial --out a\nfit "y ~ 1" --out ./b\nanova a ./b'
    assert [message[:14] for message in mistakes(tmp_path, plan)] == ["a.plan, line 1"]


def test_what_needs_a_study_is_a_mistake_only_on_tables(tmp_path):
    plan = 'solve\nfit "y ~ x" --sites a,b'
    assert [line.spec.sites for line in read(tmp_path, plan).lines] == [[], ["a", "b"]]
    first, second = mistakes(tmp_path, plan, tables=[])
    assert "line 1: solve works on matrices" in first
    assert "line 2: --sites is for a study" in second


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "has no commands"),
        (b"\xef\xbb\xbf# Heading\r\n\r\n", "has no commands"),
        ("describe\n# Größe\n".encode("cp1252"), "line 2: the text is not UTF-8"),
        (b"PK\x03\x04\x00\x00", "is not a plan"),
        (b"age,sex\n" + b"61,F\n" * 500, "the plan comes before the tables"),
    ],
    ids=["empty", "headings", "cp1252", "zip", "table"],
)
def test_a_file_that_is_no_plan_gets_one_line(tmp_path, content, expected):
    (message,) = mistakes(tmp_path, content)
    assert expected in message


def test_the_command_lists_all_mistakes_and_runs_nothing(tmp_path):
    files = write_wards(tmp_path).values()
    (tmp_path / "a.plan").write_text('describe\nfit "stay ~ age" --cov HC9\ndescribe \x1b[2J\n')
    done = run("run", "a.plan", *files, "--out", "out", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert [line[:30] for line in done.stderr.splitlines()] == [
        "fedlsq: error: a.plan, line 2:",
        "fedlsq: error: a.plan, line 3:",
    ]
    assert "\x1b" not in done.stderr
    assert not (tmp_path / "out").exists()
