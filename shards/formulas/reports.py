"""A site's answers to the three questions that lead to a design, and the messages that both ends use.

The server asks for the columns' `Names` if it needs them, then for their `Kinds`, and then for the `Levels`
of the categories. An older agent leaves out some of the fields that have defaults.
"""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError

ColumnKind = Literal["number", "text", "boolean", "empty"]

# If a site withholds its counts, the question for `Levels` is asked again, with the levels that each category
# may have under this name.
POSSIBLE_LEVELS = "possible_levels"
# The fields of `Levels` that a pool adds up.
COUNTED_FIELDS = (
    "rows",
    "dropped",
    "uncut",
    "empty_intervals",
    "has_few_empty_intervals",
    "negative_times",
    "has_uncounted_negative_times",
)
# Among the sites' reports, this names one for all that withhold their counts. No site has this name.
WITHHOLDING_SITES = ""


class Names(BaseModel, strict=True):
    """The names of the columns that a site lets a job use."""

    names: list[str]


class Kinds(BaseModel, strict=True):
    """What each of a formula's columns holds at a site. It has none of their values."""

    kinds: dict[str, ColumnKind]
    # Each column that the site lacks, with the nearest name that it has, if any.
    absent: dict[str, list[str]]
    # Of the texts such as bmi-z that the question lists under `joined`, those that name a column here.
    joined: list[str] = Field(default_factory=list)
    # The columns that belong in the design's `typed_columns` and `folded_columns`.
    typed: list[str] = Field(default_factory=list)
    folded: list[str] = Field(default_factory=list)
    # Of the columns that the question lists under `dates`, those that hold dates here.
    dates: list[str] = Field(default_factory=list)
    # The columns that are stored as codes, and read as their value labels.
    labelled: list[str] = Field(default_factory=list)
    # The columns that hold whole numbers too long for a double, such as identifiers.
    long: list[str] = Field(default_factory=list)
    # The site's release, if it looked in vain for dates in text. Sites before 0.3 give none.
    release: str | None = None


class PoolTotals(BaseModel, strict=True):
    """What the members of a pool have between them. Each of them reports the same."""

    # The total of each of the COUNTED_FIELDS.
    counts: list[int] = Field(min_length=len(COUNTED_FIELDS), max_length=len(COUNTED_FIELDS))
    dropped_by: dict[str, int]
    # Of the possible levels of each category, and of the levels that the formula looks for, those with rows.
    levels: dict[str, list[str]]
    compared: dict[str, list[str]]


class Levels(BaseModel, strict=True):
    """How many rows a site would use for a draft design, and which levels they have."""

    rows: int = Field(ge=0)
    dropped: int = Field(ge=0)
    # The levels of each category, by the text of its expression.
    levels: dict[str, list[str]]
    # For a column with stored categories in an order of their own, each level's place among them.
    places: dict[str, dict[str, int]] = Field(default_factory=dict)
    # The categories whose levels are value labels, in the order of their codes.
    labelled: list[str] = Field(default_factory=list)
    # For each column that is compared with a level, those of its levels that may leave the site.
    compared: dict[str, list[str]] = Field(default_factory=dict)
    # The expressions that look for a level that the site lacks, and so have one value there.
    constant: list[str] = Field(default_factory=list)
    # How many rows are dropped on account of each column.
    dropped_by: dict[str, Annotated[int, Field(ge=0)]] = Field(default_factory=dict)
    # How many of the dropped rows lie beyond the breaks of a cut().
    uncut: int = Field(default=0, ge=0)
    # How many of the dropped rows have an interval in Surv() that does not end after it starts.
    empty_intervals: int = Field(default=0, ge=0)
    # Whether there are such rows, but too few for the site's limits to let it count them anywhere.
    has_few_empty_intervals: bool = False
    # How many of the used rows have a negative time in Surv(), if the site's limits let it say.
    negative_times: int = Field(default=0, ge=0)
    # Whether there are such rows, but the site's limits keep their number back.
    has_uncounted_negative_times: bool = False
    # If no row is complete, some columns that are never filled together.
    never_together: list[str] = Field(default_factory=list)
    # The site's own warnings about how it read the columns.
    notes: list[str] = Field(default_factory=list)
    # The codes given to --missing that matched no cell.
    unmatched_codes: list[str] = Field(default_factory=list)
    # A fingerprint of the rows, which shows two sites that hold the same ones. Sent only in a local run.
    mark: str | None = None
    # The site's release, from 0.3 on. A fit leaves out the further figures that an older site cannot sum.
    release: str | None = None
    # With --pool-limits: whether its counts are withheld, and so read 0. Its rare levels always are.
    withholds_counts: bool = False
    pool_totals: PoolTotals | None = None

    @property
    def may_have_rows(self) -> bool:
        return self.rows > 0 or self.withholds_counts


def looks_like_identifier(levels: int, rows: int) -> bool:
    """Whether a category has a level for nearly every row."""
    return levels > 0.9 * rows


def identifier_error(name: str) -> InputError:
    return InputError(
        f"{quoted(name)} has a level for nearly every row, like an identifier: leave it out of the formula "
        "(y ~ . - name does that), or store it as numbers"
    )


def unmatched_note(code: str) -> str:
    """Word the warning for a code of --missing that no cell has."""
    note = f"--missing {quoted(code)} matched no cell"
    if "=" in code:
        return f"{note}: is that the column's name, and its code?"
    if "," in code:
        return f"{note}: give each code a --missing of its own"
    return note


def negative_times_note(count: int) -> str:
    return f"a time in Surv() is negative in {rows_counted(count)}"


def empty_intervals_note(count: int) -> str:
    return f"{rows_counted(count)} dropped, as in R, where the stop time is not after the start time"


def rows_counted(count: int) -> str:
    """Write "1 row" or "1,200 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"
