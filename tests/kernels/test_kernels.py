import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dhcent import ids
from dhcent.block import Block
from dhcent.components import grow_forest, label_components, merge_forests
from dhcent.kernels.elementary import raise_to
from dhcent.kernels.sets import collect_sets
from dhcent.kernels.vectors import take_exps, take_logs
from dhcent.result.ranking import ranking


def test_log_exp_and_power_match_numpy():
    rng = np.random.default_rng(0)
    logs = np.concatenate([rng.uniform(-700, 700, 50_000), rng.normal(0, 1e-3, 50_000)])
    values, found = np.exp(logs), np.empty(len(logs))
    take_exps(logs, 0.0, found)
    np.testing.assert_allclose(found, values, rtol=5e-16)
    take_logs(values, 0, 1.0, found)
    np.testing.assert_allclose(found, np.log(values), rtol=7e-16)
    raise_to(values, 0.1, found)
    np.testing.assert_allclose(found, values**0.1, rtol=3e-14)


@pytest.mark.parametrize("rows_a_group", [2, 40, 400])
def test_rows_become_sorted_sets(rows_a_group):
    rng = np.random.default_rng(1)
    groups, nodes = (rng.integers(0, top, 50 * rows_a_group, np.int32) for top in (50, 300))
    offsets, members = np.zeros(51, np.int32), np.empty(len(nodes), np.int32)
    collect_sets(groups, nodes, offsets, members)
    found = [members[offsets[group] : offsets[group + 1]].tolist() for group in range(50)]
    assert found == [sorted(set(nodes[groups == group].tolist())) for group in range(50)]


def test_only_the_text_of_an_integer_shares_its_key():
    numbers = [0, 7, -7, 2**53 + 1, 2**63 - 1, -(2**63)]
    assert ids.keys_of(pa.array(map(str, numbers))).tolist() == numbers
    others = ["007", "+7", "7.0", " 7", "-0", "-", "", str(2**63), str(2**64 + 7), "7\0"]
    assert len({*ids.keys_of(pa.array(others)).tolist(), *numbers}) == len(others) + len(numbers)


@pytest.mark.parametrize("kind", [int, lambda number: f"id{number}"])
def test_factorize_matches_arrow(kind):
    values = pa.array(map(kind, np.random.default_rng(2).integers(-(10**5), 10**5, 200_000)))
    codes, distinct = ids.factorize(values)
    assert codes.tolist() == values.dictionary_encode().indices.to_pylist()
    assert distinct.to_pylist() == values.unique().to_pylist()


def test_components_match_scipy():
    pairs = np.random.default_rng(3).integers(0, 2000, (1100, 2), np.int32)
    parts = [
        Block(np.arange(0, part.size + 1, 2), part.ravel(), np.ones(len(part)))
        for part in np.array_split(pairs, 3)
    ]
    labels = label_components(merge_forests(*(grow_forest([part], 2000) for part in parts)))
    links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(2000, 2000))
    expected = connected_components(links, directed=False)[1]
    linked = labels >= 0
    assert np.flatnonzero(linked).tolist() == np.unique(pairs).tolist()
    matches = set(zip(labels[linked], expected[linked], strict=True))
    assert len(matches) == labels.max() + 1 == len(set(expected[linked]))
    assert (np.diff(np.bincount(labels[linked])) <= 0).all()


def test_the_ranking_is_a_stable_sort_even_among_near_ties():
    rng = np.random.default_rng(4)
    scores = rng.choice([0, 1e-300, *rng.random(50)], 5000) * (1 + 1e-15 * rng.integers(0, 9, 5000))
    assert ranking(scores, 2).tolist() == np.argsort(-scores, kind="stable").tolist()
