"""What the command offers a program that runs it, as the R package does. r/tests has the other side."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fedlsq
from fedlsq.orchestrator.cli.terminal.design_matrix import design_csv
from fedlsq.orchestrator.cli.terminal.presentation import presentation
from fedlsq.orchestrator.cli.terminal.records import record_of_error, record_of_line
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.errors import FederationError, InputError, SitesError, refused_by
from support.processes import run
from support.regression import cut, patients


def typed_table(columns, rows, *values, version=1):
    header = {"format_version": version, "label": "north", "rows": rows, "columns": columns}
    return b"\n".join([b"fedlsq typed table", json.dumps(header).encode(), b"".join(map(bytes, values))])


def test_a_typed_table_keeps_every_bit_and_every_level(tmp_path):
    numbers = np.array([0.1 + 0.2, 5e-324, np.nan, -1.7976931348623157e308], "<f8")
    columns = [
        {"name": "x", "type": "number"},
        {"name": "nested", "type": "other"},
        {"name": "g", "type": "category", "levels": ["z", "NA", "1.0", "1"]},
    ]
    path = tmp_path / "table"
    path.write_bytes(typed_table(columns, 4, numbers, np.array([1, -1, 2, 3], "<i4")))
    table = open_table(path)
    (chunk,) = table.chunks(["x", "g"])
    assert_array_equal(chunk["x"], numbers)
    assert list(chunk["g"].cat.categories) == ["z", "NA", "1.0", "1"]
    assert list(chunk["g"].cat.codes) == [1, -1, 2, 3]
    with pytest.raises(InputError, match=r"north.*'nested' has values that are neither"):
        next(table.chunks(["nested"]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (typed_table([{"name": "x", "type": "number"}], 3, np.zeros(2)), "truncated"),
        (typed_table([{"name": "g", "type": "category", "levels": ["a"]}], 1, np.ones(1, "<i4")), "damaged"),
        (typed_table([], 0, version=2), "upgrade fedlsq"),
    ],
)
def test_a_bad_typed_table_is_refused(tmp_path, content, words):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(InputError, match=words):
        open_table(tmp_path / "table")


def test_the_log_is_all_records(tmp_path):
    patients().to_csv(tmp_path / "a.csv", index=False)
    done = run("--for-program", "fit", "y ~ x^2", tmp_path / "a.csv", "--json", "--transport=inline")
    records = [json.loads(line) for line in done.stderr.splitlines()]
    warnings = [record["message"] for record in records if record["kind"] == "warning"]
    assert warnings == json.loads(done.stdout)["warnings"] != []
    (result,) = [record for record in records if record["kind"] == "result"]
    assert result["summary"].startswith("y ~ x^2\n")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--famly=binomial"], "No such option"),
        (["--cov=HC0", "--cov", "HC3"], "--cov takes one value, not 2"),
        (["--test=x", "--test=z"], "give the files"),
    ],
)
def test_a_mistake_in_the_flags_is_a_record(flags, words):
    done = run("--for-program", "fit", "y ~ x", *flags)
    record = json.loads(done.stderr)
    assert (done.returncode, record["kind"], record["cause"]) == (2, "error", "input")
    assert words in record["message"]


def test_an_error_says_its_cause_and_the_sites_rules():
    def record(error):
        return json.loads(record_of_error(["one\x1b", "two"], error))

    refusal = record(SitesError({"agent a": refused_by("min-rows") + "too few", "agent b": "no such column"}))
    assert (refusal["cause"], refusal["rules"]) == ("refusal", {"a": "min-rows", "b": None})
    assert "\x1b" not in refusal["message"]
    assert record(SitesError({"agent b": "no such column"}))["cause"] == "input"
    assert record(FederationError("lost"))["cause"] == "federation"
    assert json.loads(record_of_line("job 3 is waiting"))["kind"] == "notice"


def test_the_parts_of_names_are_those_of_r():
    frame = patients().assign(old=lambda rows: rows.z > rows.z.median())
    model = fedlsq.fit("y ~ old + I(x > 0) + as.numeric(x > 1) + poly(z, 2) + old:x", [frame])
    shown = presentation(model)
    names = [":".join(factor + suffix for factor, suffix in parts) for parts in shown["name_parts"]]
    assert names == [
        *["", "oldTRUE", "I(x > 0)TRUE", "as.numeric(x > 1)", "poly(z, 2)1", "poly(z, 2)2"],
        *["oldFALSE:x", "oldTRUE:x"],
    ]
    assert shown["predictors"] == {"old": ["FALSE", "TRUE"], "x": None, "z": None}
    assert (shown["df_tests"], shown["df_likelihood"]) == (model.nobs - 8, 9)


def test_intervals_are_named_as_r_names_them_and_levels_of_the_response_are_prefixes():
    model = fedlsq.fit("g ~ cut(x, c(-Inf, 0.12345, Inf))", [patients()], family="multinomial")
    shown = presentation(model)
    assert shown["name_parts"][1][0][1] == "(0.123, Inf]"
    assert shown["name_prefixes"] == [f"{level}:" for level in model.levels[1:] for _ in range(2)]


def test_the_design_matrix_gives_the_predictions():
    frames = dict(zip("ab", cut(patients(), 2), strict=True))
    model = fedlsq.fit("y ~ g * ns(x, 3) + offset(z)", frames, site_effects=True)
    new = frames["a"].head(6).assign(Site=list("abbaab"))
    new.loc[new.index[2], "x"] = np.nan
    matrix = pd.read_csv(io.StringIO("".join(design_csv(FrameTable(new, "new"), model.design, None))))
    expected = np.where(new.Site == "a", model.predict(new, "a"), model.predict(new, "b"))
    assert np.isnan(expected).sum() == 1
    assert_allclose(matrix.to_numpy() @ [*model.x, 1], expected, 1e-12)
