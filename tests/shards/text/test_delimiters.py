"""The delimiter is found whatever spaces and marks the cells hold."""

import csv
import io
import random

import pandas as pd
import pytest

from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.layout import NO_DELIMITER, sample_records
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

# In each list every cell has the same marks, so that a wrong delimiter too gives rows of one width.
LABELS = [
    ["type 1", "type 2", "type 3"],
    ["1 or more", "2 or more"],
    ["10 - 19", "20 - 29"],
    ["2024-01-31 08:30", "2023-12-01 17:05"],
    ["31 Jan 2024", "2 Feb 2023"],
    ["Smith, J", "Meier, K"],
    ["1;2;3", "4;5;6"],
    ["E11,9,1", "I10,0,2"],
    ["a|1", "b|2"],
    ["0|1", "1|1"],
    ["ward 3; bed 1", "ward 4; bed 2"],
    ["low", "very high", "1 to 2 a day"],
    ["female", "male"],
    ["yes", "no", ""],
]
NAMES = ["age", "dose", "tumour type", "weight (kg)", "bed 2", "a/b", "site", "x1", "height, cm", "y"]


def random_table(seed):
    """The text of a table, and the delimiter that it was written with."""
    chance = random.Random(seed)
    delimiter = chance.choice(",,,;;\t| ")
    count = chance.choice([3, 8, 40])
    columns = []
    kinds = ["fraction", *chance.choices(["label", "label", "whole", "fraction"], k=chance.randint(1, 6))]
    chance.shuffle(kinds)
    for kind in kinds:
        if kind == "label":
            labels = chance.choice(LABELS)
            columns.append([chance.choice(labels) or "NA" for _ in range(count)])
        elif kind == "whole":
            columns.append([str(chance.randrange(100)) for _ in range(count)])
        else:
            mark = "," if delimiter != "," and seed % 2 else "."
            columns.append([f"{chance.uniform(-9, 99):.1f}".replace(".", mark) for _ in range(count)])
    names = chance.sample(NAMES, len(columns))
    stream = io.StringIO()
    stream.write(chance.choice(["", "", "", "Study export\n", "# made on 2 May, 2024\n"]))
    quoting = chance.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    writer = csv.writer(stream, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([names, *zip(*columns, strict=True)])
    return stream.getvalue(), delimiter


def has_two_readings(text, delimiter):
    """Whether a second mark stands equally often in the header and in every row."""
    lines = [line for line in text.splitlines() if not line.startswith(("#", "Study"))]
    others = set(",;|\t") - {delimiter}
    return any(len({line.count(mark) for line in lines}) == 1 and mark in lines[0] for mark in others)


def chosen(text, is_table=True, **options):
    return sample_records(text.encode(), None, TableOptions(**options), is_table)[0]


@pytest.mark.parametrize(
    "seeds", [range(250), pytest.param(range(250, 3000), marks=pytest.mark.slow)], ids=str
)
def test_generated_tables(seeds):
    tables = {seed: random_table(seed) for seed in seeds}
    clear = {seed: table for seed, table in tables.items() if not has_two_readings(*table)}
    assert len(clear) > 0.9 * len(tables)
    assert [seed for seed, (text, delimiter) in clear.items() if chosen(text) != delimiter] == []


@pytest.mark.parametrize(
    ("text", "options", "delimiter"),
    [
        ("age,type,rx\n29,type 1,0\n40,type 2,1\n", {}, ","),
        ("sex,tumour type\nf,type 1\nm,type 2\n", {}, ","),
        ("age,type,rx,\n29,type 1,0\n40,type 2,1\n", {}, ","),
        ("age,type,rx\n29,type 1,0,\n40,type 2,1,\n", {}, ","),
        ("f,type 1,0\nm,type 2,1\n", {"columns": ("sex", "type", "rx")}, ","),
        ("f,type 1\nm,type 2\n", {"columns": ("sex", "type")}, ","),
        ("type\ntype 1\ntype 2\ntype 1\n", {}, NO_DELIMITER),
        ("x y\n1,5 2\n2,5 3\n", {}, " "),
        ("Results, final\n1,5 2\n2,5 3\n", {"is_table": False}, " "),
        ("Results\nname x\na 1\na 2\n", {}, " "),
        ('x\n"a" 1\n"b" 2\n', {}, " "),
        ('"the ""x""";y;z\n;1,5;2,5\n;2,5;3,5\n', {}, ";"),
        ("% done;unit;y\nall;kg;33,0\nhalf;g;42,0\n", {}, ";"),
        ("Study export\ny;type\n3,5;type 3\n8,6;type 1\n", {}, ";"),
        ("Report, 2024\nweight, kg;x\n1,5;2\n2,5;3\n", {}, ";"),
    ],
)
def test_hard_cases(text, options, delimiter):
    assert chosen(text, **options) == delimiter


def test_a_trial_with_a_space_in_one_column(data, tmp_path):
    expected = pd.read_csv(data / "studies" / "indomethacin.csv").iloc[:, :-1]
    expected.to_csv(tmp_path / "trial.csv", index=False)
    table = open_table(tmp_path / "trial.csv")
    [frame] = table.chunks(table.names)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True).astype(expected.dtypes), expected)


def columns_of(text, tmp_path):
    (tmp_path / "table.txt").write_text(text)
    table = open_table(tmp_path / "table.txt")
    [frame] = table.chunks(table.names)
    return {name: frame[name].tolist() for name in frame}


@pytest.mark.parametrize("delimiter", ",\t ")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([r'"the \"big\" one"', '"b"'], ['the "big" one', "b"]),
        ([r'"six feet 2\""', r'"C:\data\"'], ['six feet 2"', "C:\\data\\"]),
        ([r'"C:\data\"', '"b"'], ["C:\\data\\", "b"]),
        ([r'"say \""hi\"""', '"b"'], [r"say \"hi\"", "b"]),
    ],
)
def test_a_quote_in_a_cell_may_be_escaped_or_doubled(tmp_path, delimiter, written, meant):
    text = f'"g"{delimiter}"y"\n' + "".join(f"{cell}{delimiter}1.5\n" for cell in written)
    assert columns_of(text, tmp_path) == {"g": meant, "y": [1.5, 1.5]}


def test_the_lines_of_a_long_letter_are_not_judged_as_rows(tmp_path):
    letter = "seen; well again\n" * 300
    assert columns_of(f'letter,y\n"{letter}",1\nnone,2\n"{letter}",3\n', tmp_path)["y"] == [1, 2, 3]


def test_most_names_may_be_years(tmp_path):
    columns = columns_of("age,y,2022,2023,2024\n50,1,0,0,1\n60,2,1,0,1\n", tmp_path)
    assert (columns["age"], columns["2022"]) == ([50, 60], [0, 1])


def test_an_unquoted_date_and_time_shift_no_column(tmp_path):
    text = '"id" "dose" "seen"\n"a" 5 2024-01-31 08:30:00\n"b" 7 2024-02-01 09:00:00\n'
    with pytest.raises(InputError, match="line 2 has 4 cells where 3 are expected"):
        columns_of(text, tmp_path)
