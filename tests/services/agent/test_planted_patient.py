"""A seeded analyst runs short sequences of ordinary commands, and tries to work out one patient's values.

Every figure that is tested here is a weighted sum of the patients' `stay` and `bmi`. Her value can be worked
out exactly if some combination of the figures changes with it, and with no other value. The weights are
computed here with pandas, and checked against the answers that the site really gives.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

from fedlsq import InputError, SitesError
from support.planted import ODDITIES, hospital
from support.small_sites import centres, pooling_sites
from support.studies import Sites

ROWS = 150
# Each condition and each number is given as R's text, with the same for pandas.
CONDITIONS = {
    **{f"age > {age}": f"age > {age}" for age in (60, 80, 88, 89, 92)},
    **{f"age < {age}": f"age < {age}" for age in (50, 89, 93)},
    "age != 93": "age != 93",
    "(age > 80 & age < 93)": "(age > 80) & (age < 93)",
    "(age < 50 | age > 92)": "(age < 50) | (age > 92)",
    "(age < 50 | age > 80)": "(age < 50) | (age > 80)",
    "(age > 60 & age <= 92)": "(age > 60) & (age <= 92)",
    "ecmo == 0": "ecmo == 0",
    "visits > 1": "visits > 1",
    "sex == 'F'": "sex == 'F'",
    "hiv == 1": "hiv == 1",
    "unit == 'east'": "unit == 'east'",
    "unit != 'west'": "unit != 'west'",
    "unit %in% c('east', 'west')": "unit != 'burns'",
    "is.na(ward)": "ward.isna()",
    "!is.na(ward)": "ward.notna()",
    "!is.na(lab)": "lab.notna()",
}
NUMBERS = {
    **{name: name for name in ("age", "ecmo", "visits", "hiv", "lab")},
    "log(visits)": "log(visits)",
    "pmax(age - 92, 0)": "(age - 92).clip(0)",
    "pmin(age, 90)": "age.clip(0, 90)",
    "pmax(age, 70)": "age.clip(70)",
    "abs(age - 91)": "abs(age - 91)",
    "I(age + ecmo)": "age + ecmo",
    "I(age * visits)": "age * visits",
    "I(0 * lab)": "0 * lab",
}
CATEGORIES = ["sex", "ward", "unit"]
LABELS = ["ecmo", "visits", "sex", "ward", "unit"]


@dataclass(frozen=True)
class Condition:
    parts: tuple
    joint: str

    def __str__(self):
        return f" {self.joint} ".join(self.parts)

    def values(self, frame):
        return frame.eval(
            f" {self.joint} ".join(f"({CONDITIONS[part]})" for part in self.parts), engine="python"
        )


def values_of(term, frame):
    """A term's columns, with NaN where the site drops the row."""
    if isinstance(term, Condition):
        return term.values(frame).to_numpy(float)[:, None]
    if term in NUMBERS:
        return frame.eval(NUMBERS[term], engine="python").to_numpy(float)[:, None]
    return indicators(frame[term])


def indicators(column):
    ones = np.column_stack([column == level for level in column.dropna().unique()]).astype(float)
    return np.where(column.isna().to_numpy()[:, None], np.nan, ones)


@dataclass(frozen=True)
class Fit:
    """A least-squares fit of `stay`, to which `bmi` times a number may be added, or given as an offset."""

    terms: tuple = ()
    is_crossed: bool = False
    times_bmi: str | None = None
    is_offset: bool = False
    subset: Condition | None = None
    weights: str | None = None
    cluster: str | None = None

    def ask(self, sites, frame):
        terms = [f"I({term})" if isinstance(term, Condition) else term for term in self.terms]
        right = (" * " if self.is_crossed else " + ").join(terms) or "1"
        formula = f"stay ~ {right}"
        if self.times_bmi and self.is_offset:
            formula += f" + offset(-{self.times_bmi} * bmi)"
        elif self.times_bmi:
            formula = f"I(stay + {self.times_bmi} * bmi) ~ {right}"
        subset = self.subset and str(self.subset)
        model = sites.fit(formula, subset=subset, weights=self.weights, cluster=self.cluster)

        blocks = [np.ones((ROWS, 1)), *(values_of(term, frame) for term in self.terms)]
        if self.is_crossed and len(self.terms) == 2:
            blocks.append((blocks[1][:, :, None] * blocks[2][:, None, :]).reshape(ROWS, -1))
        a = np.hstack(blocks)
        factor = values_of(self.times_bmi, frame)[:, 0] if self.times_bmi else np.zeros(ROWS)
        clusters = indicators(frame[self.cluster]) if self.cluster else np.ones((ROWS, 1))
        is_used = ~np.isnan(np.column_stack([a, factor, clusters])).any(axis=1)
        if self.subset:
            is_used &= self.subset.values(frame).to_numpy()
        weights = is_used * (frame[self.weights].to_numpy(float) if self.weights else 1.0)
        a, factor, clusters = map(np.nan_to_num, (a, factor, clusters))

        root = np.sqrt(weights)
        response = (frame.stay + factor * frame.bmi).to_numpy() * root
        fitted = a * root[:, None] @ np.linalg.lstsq(a * root[:, None], response, rcond=1e-10)[0]
        assert (model.nobs, model.residual_norm) == pytest.approx(
            (is_used.sum(), np.linalg.norm(response - fitted))
        )
        # Robust errors from a few clusters give away each cluster's own sums.
        sums = np.vstack([(a * (weights * members)[:, None]).T for members in clusters.T])
        return np.hstack([sums, sums * factor])


@dataclass(frozen=True)
class Describe:
    by: str | None

    def ask(self, sites, frame):
        found = sites.describe(columns=["stay", "bmi"], by=self.by)
        labels = frame[self.by].fillna("(missing)").astype(str) if self.by else None
        sums = []
        for name, position in (("stay", [1, 0]), ("bmi", [0, 1])):
            column = found.columns[name]
            cells = [
                (np.ones(ROWS, bool), column),
                *((labels == group, each) for group, each in column.groups.items()),
            ]
            for rows, figures in cells:
                if figures.mean is not None:
                    assert figures.mean == pytest.approx(frame[name][rows].mean())
                    sums.append(np.kron(position, np.asarray(rows, float)))
        return np.array(sums)


def pick(random, choices):
    choices = list(choices)
    return choices[random.integers(len(choices))]


def some_condition(random):
    parts = random.choice(list(CONDITIONS), pick(random, [1, 1, 2]), replace=False)
    return Condition(tuple(map(str, parts)), pick(random, "&|"))


def changed(random, fit):
    """Change one thing about a fit, as an analyst who looks for a difference would."""
    term = pick(random, [some_condition(random), pick(random, NUMBERS), pick(random, CATEGORIES)])
    changes = [
        {"terms": tuple(dict.fromkeys((*fit.terms[:1], term))), "is_crossed": random.random() < 0.3},
        {"terms": (term,)},
        {"subset": some_condition(random)},
        {"times_bmi": pick(random, NUMBERS), "is_offset": random.random() < 0.5},
        {"weights": pick(random, ["visits", "age"])},
        {"cluster": pick(random, LABELS)},
    ]
    if fit.subset:
        parts = tuple(dict.fromkeys((fit.subset.parts[0], pick(random, CONDITIONS))))
        changes += [{"subset": Condition(parts, joint)} for joint in "&|"]
    return replace(fit, **pick(random, changes))


def some_commands(random):
    base = changed(random, Fit()) if random.random() < 0.7 else Fit()
    commands = [base]
    for _ in range(4):
        is_description = random.random() < 0.15
        commands.append(Describe(pick(random, [None, *LABELS])) if is_description else changed(random, base))
    return [commands[at] for at in random.permutation(len(commands))]


def shows_her(sums):
    """Whether some combination of these weighted sums is her `stay` alone, or her `bmi` alone."""
    stacked = np.vstack(sums)
    lengths = np.linalg.norm(stacked, axis=1)
    _, values, directions = np.linalg.svd(
        stacked[lengths > 0] / lengths[lengths > 0, None], full_matrices=False
    )
    leverages = np.square(directions[values > 1e-9]).sum(axis=0)
    return bool(max(leverages[0], leverages[ROWS]) > 1 - 1e-9)


def try_sequence(folder, seed, has_limits=True, is_pooled=False):
    """Return how many commands were answered, and each one or two of them that show her."""
    random = np.random.default_rng(seed)
    oddities = [str(each) for each in random.choice(list(ODDITIES), pick(random, [1, 3, 6]), replace=False)]
    frame = hospital(seed, ROWS, oddities)
    (folder := folder / str(seed)).mkdir()
    limits = {} if has_limits else {"min_rows": 0, "min_level_rows": 0, "min_rows_per_parameter": 0}
    # A difference through missing values is allowed by default, so it is ruled out if she lacks a value.
    guards = {"limits": limits, "strict_missing": bool(frame.isna().any(axis=None))}
    if is_pooled:
        # She is at the last site, which has 3 patients or 30.
        sizes = {"a": 30, "b": 30, "c": 87, "d": 3}
        sites = pooling_sites(
            folder, centres(frame, dict(sorted(sizes.items(), reverse=seed % 2 == 0))), **guards
        )
    else:
        sites = Sites(folder, {"a": frame}, **guards)
    answered = {}
    for command in some_commands(random):
        try:
            answered[command] = command.ask(sites, frame)
        except SitesError:
            continue
        except InputError as error:
            assert "no site has a row" in str(error) or "cluster" in str(error) or "level" in str(error)
    pairs = itertools.combinations_with_replacement(answered, 2)
    return len(answered), [(seed, *pair) for pair in pairs if shows_her([answered[each] for each in pair])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seeds",
    [range(8), range(100, 250)],
    ids=str,
)
def test_no_one_command_and_no_two_show_her(tmp_path, seeds):
    counts, found = zip(*(try_sequence(tmp_path, seed) for seed in seeds), strict=True)
    assert [pair for pairs in found for pair in pairs] == []
    assert sum(counts) > 1.5 * len(seeds)


@pytest.mark.slow
def test_nor_do_they_where_the_limits_are_on_the_total(tmp_path):
    counts, found = zip(*(try_sequence(tmp_path, seed, is_pooled=True) for seed in range(40)), strict=True)
    assert [pair for pairs in found for pair in pairs] == []
    assert sum(counts) > 1.5 * 40


def test_without_limits_the_same_analyst_finds_her(tmp_path):
    assert any(try_sequence(tmp_path, seed, has_limits=False)[1] for seed in range(8))
