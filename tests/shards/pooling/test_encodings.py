"""The encodings that a pool adds up, on seeded cases: each must never overstate what the other sites have."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from fedlsq.shards.disclosure.sketches import fewest_rows_in, sketches_of
from fedlsq.shards.disclosure.statement import Stretch
from fedlsq.shards.pooling import encodings
from fedlsq.shards.pooling.anonymous_texts import TextSlots
from fedlsq.shards.pooling.naming import Naming


def sketch(rows, marks):
    nobody = np.zeros(len(rows), bool)
    return sketches_of(Stretch(rows, nobody, nobody, []), marks)[0]


def test_two_sketches_never_overstate_a_difference_and_seldom_miss_three_rows():
    random, found = np.random.default_rng(0), Counter()
    for _ in range(1500):
        marks = random.integers(0, 2**64, 400, dtype=np.uint64)
        one = random.random(400) < random.random()
        count = random.choice([0, 1, 2, 3, 5, 20])
        other = one ^ np.isin(np.arange(400), random.choice(400, count, replace=False))
        bound = fewest_rows_in(sketch(one, marks) - sketch(other, marks))
        assert bound <= count
        found[count >= 3, bound >= 3] += 1
    assert found[True, False] < 0.01 * found[True, True]


def test_bit_counts_find_whether_all_but_a_few_rows_are_alike_wherever_those_are():
    random = np.random.default_rng(1)
    for _ in range(500):
        values = np.full(30, random.choice([0.0, 1.0, -2.5, 1e9]))
        count = random.choice([0, 1, 2, 3, 8])
        values[:count] += random.choice([1.0, 1e-6, 7.0], count)
        sites = np.split(random.permutation(values), [1, 3, 12])
        total = sum(encodings.bit_counts(*np.unique(own, return_counts=True), 3) for own in sites)
        unusual = encodings.unusual_rows(total)
        assert (unusual == 0, unusual >= 3) == (count == 0, count >= 3)


def test_a_capped_count_hides_itself_and_the_small_counts_beside_it():
    assert encodings.capped(np.array([0, 1, 2]), 3).tolist() == [0, 1, 2]
    draws = [int(encodings.capped(np.array(3), 3)) for _ in range(50)]
    assert min(draws) >= encodings.ENOUGH
    assert len(set(draws)) == 50


def test_real_numbers_add_up_in_fixed_point_and_one_out_of_range_adds_nothing():
    values = np.random.default_rng(2).normal(size=(18, 40)) * np.logspace(-9, 24, 40)
    total = encodings.from_digits(sum(map(encodings.as_digits, values)))
    assert total == pytest.approx(values.sum(axis=0), rel=1e-12)
    for wild in (1e40, np.inf, np.nan):
        assert not encodings.as_digits(np.array([1.0, wild])).any()


def test_texts_are_read_whoever_wrote_them_and_a_shared_slot_is_never_misread():
    texts = [f"größe {at}" for at in range(6)]
    roomy, cramped = TextSlots(256, 4, copies=3), TextSlots(1, 4)
    assert roomy.read(roomy.written(texts) + roomy.written(texts[:2]) * 17) - {None} == set(texts)
    assert cramped.read(cramped.written(texts[:1]) + cramped.written(texts[1:2])) == {None}


def test_only_a_level_that_is_common_overall_and_at_no_site_is_named():
    random = np.random.default_rng(3)
    pool = SimpleNamespace(fewest=3, judges_total=True)
    for _ in range(30):
        sites = [Counter(f"level {at}" for at in random.integers(0, 15, 2)) for _ in range(18)]
        members = [Naming({"ward": own, "unit": {"east": 1}}, {}, pool) for own in sites]
        members.append(Naming({}, {"unit": ["east"]}, pool))
        counts = sum(each.counts() for each in members)
        names = [each.names(counts - each.counts()) for each in members]
        members[0].read(sum(names[1:]))
        overall = sum(sites, Counter())
        assert members[0].levels_of("ward") == sorted(level for level in overall if overall[level] >= 3)
        assert members[0].levels_of("unit") == []
