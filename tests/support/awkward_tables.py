"""Seeded tables whose columns are of the kinds that file formats store in different ways."""

import datetime as dt
import random
from typing import NamedTuple

WORDS = [
    ["type 1", "type 2", "type 3"],
    ["Smith, J", "Meier, K", "O'Brien"],
    ["ward 3; bed 1", "ward 4; bed 2"],
    ["a|b", "c|d", "e"],
    ['the "big" one', 'six feet 2"', '"quoted"'],
    ["two\nlines", "a\ttab", " padded "],
    ["Zürich", "Łódź", "東京", "São Paulo"],
    ["# of beds", "% unknown", "plain"],
    ["back\\slash", "C:\\data\\", "a/b"],
    ["<5", "5-10", "10 or more"],
    ["female", "male"],
    ["E11.9", "I10", "C50.1"],
]
LABELS = [["low", "medium", "high"], ["never", "1 to 2 a day", "often, or always"], ["nein", "ja", "weiß"]]
KINDS = [
    "number",
    "whole",
    "identifier",
    "code",
    "label",
    "words",
    "truth",
    "date",
    "moment",
    "time",
    "duration",
    "empty",
]


class Column(NamedTuple):
    """A column's values as Python objects, with None for a missing one."""

    name: str
    kind: str
    values: list
    # The categories of a "code", which are whole numbers, or of a "label", in their order.
    levels: list

    def as_text(self):
        """This column as a person would store it in a format that has no type for it."""
        texts = [None if value is None else text_of(value) for value in self.values]
        return self._replace(kind="words", values=texts, levels=[])


def text_of(value):
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(int(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(value).split())


def awkward_table(seed):
    """A list of columns. One has numbers and no missing value, so that no row is blank."""
    chance = random.Random(seed)
    rows = chance.choice([3, 12, 40, 40, 250])
    columns = [Column("y", "number", [round(chance.gauss(50, 20), 2) for _ in range(rows)], [])]
    for at, kind in enumerate(chance.choices([*KINDS, "words", "words"], k=chance.randint(1, 8))):
        draw, levels = _drawer(kind, chance)
        share_missing = chance.choice([0, 0, 0.1, 0.6])
        values = [None if chance.random() < share_missing else draw() for _ in range(rows)]
        values[chance.randrange(rows)] = draw()
        columns.append(Column(f"{kind}{at}", kind, values, levels))
    chance.shuffle(columns)
    return columns


def _drawer(kind, chance):
    """A function that draws one value of a new column, and the column's categories."""
    scale = 10.0 ** chance.choice([-12, -3, 0, 0, 3, 9])
    first_identifier = chance.randrange(10**17, 10**18)
    codes = sorted(chance.sample([-1, 0, 1, 2, 3, 10, 20, 100], 3))
    labels = chance.choice(LABELS)
    words = chance.choice(WORDS)
    start = dt.datetime(chance.choice([1912, 1959, 1969, 2023]), 12, 1)
    drawers = {
        "number": lambda: float(f"{chance.gauss(0, scale):.6g}"),
        "whole": lambda: chance.randrange(-5, 3000),
        "identifier": lambda: first_identifier + chance.randrange(50),
        "code": lambda: chance.choice(codes),
        "label": lambda: chance.choice(labels),
        "words": lambda: chance.choice(words),
        "truth": lambda: chance.random() < 0.5,
        "date": lambda: (start + dt.timedelta(days=chance.randrange(800))).date(),
        "moment": lambda: start + dt.timedelta(seconds=chance.choice([0, chance.randrange(10**8)])),
        "time": lambda: dt.time(chance.randrange(24), chance.choice([0, 30, 59]), chance.choice([0, 1, 59])),
        "duration": lambda: dt.timedelta(minutes=chance.choice([0, 60, 1440, chance.randrange(10**5)])),
        "empty": lambda: None,
    }
    return drawers[kind], {"code": codes, "label": labels}.get(kind, [])
