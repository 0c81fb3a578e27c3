import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from cvjax._blocks.chances import NONE, SEVERAL, find_owners
from cvjax._blocks.structure import find_blocks


def found(links, size, candidates=None):
    """The blocks of a Gaussian with these links, and how many scores that took."""
    i, j = np.array(links).T
    matrix = sparse.coo_array((np.ones(len(i)), (i, j)), (size, size)).tocsr()
    matrix, rows = matrix + matrix.T + sparse.eye_array(size), []

    def score(x):
        rows.append(len(x))
        return -(matrix @ x.T).T

    draws = np.random.default_rng(0).normal(size=(128, size))
    return find_blocks(score, draws, np.arange(size) if candidates is None else candidates), sum(
        rows
    )


def as_sets(blocks):
    return {frozenset(block) for group in blocks.groups for block in group.T.tolist()}


def grouped(members, hubs):
    return [(i, j) for block in members for i in block for j in [*block, *hubs]]


@given(st.lists(st.integers(1, 3), min_size=20, max_size=30), st.integers(0, 99))
def test_blocks_of_mixed_widths_are_found_in_any_order(widths, seed):
    widths = widths + [3] * 20
    places = np.random.default_rng(seed).permutation(sum(widths) + 2)
    *members, hubs = np.split(places, np.cumsum(widths))
    blocks, _ = found(grouped(members, hubs), len(places))
    assert as_sets(blocks) == set(map(frozenset, members)) and set(blocks.rest) == set(hubs)


def test_ten_thousand_effects_take_far_fewer_scores_than_that():
    members = np.arange(3, 10_003).reshape(2, -1).T
    blocks, scores = found(grouped(members, range(3)), 10_003)
    assert as_sets(blocks) == set(map(frozenset, members)) and scores < 2500


def test_crossed_effects_and_a_time_series_have_two_sets():
    crossed = [(i, j) for i in range(40) for j in range(40, 65)]
    first, _ = found(crossed, 65)
    second, _ = found(crossed, 65, first.rest)
    assert list(first.members) == list(range(40)) and list(second.members) == list(range(40, 65))
    chain = [(i, i + 1) for i in range(60)]
    first, _ = found(chain, 61)
    second, _ = found(chain, 61, first.rest)
    assert set(first.members) == set(range(0, 61, 2)) and set(second.members) == set(
        range(1, 61, 2)
    )


@pytest.mark.parametrize("size", [12, 600])
def test_a_dense_model_has_no_blocks(size):
    assert found(np.argwhere(np.ones((size, size))), size)[0] is None


def test_a_link_that_shows_at_only_some_draws_is_found():
    def score(x):
        """Each pair is linked only where both are positive."""
        a, b = np.maximum(x[:, 1:9], 0), np.maximum(x[:, 9:], 0)
        return x[:, :1] - x - np.c_[x.sum(1), a * b * b, a * a * b]

    draws = np.random.default_rng(0).normal(size=(500, 17))
    draws[[0, 251]] = -1
    blocks = find_blocks(score, draws, np.arange(17))
    assert as_sets(blocks) == {frozenset({i, i + 8}) for i in range(1, 9)}


def test_each_quantity_is_matched_with_its_block():
    blocks, _ = found(grouped(np.arange(2, 20).reshape(-1, 2), [0, 1]), 20)
    values = lambda x: np.c_[x[:, 0], x[:, 2] * x[:, 1], x[:, 18] + x[:, 19], x[:, 3] - x[:, 4]]  # noqa: E731
    owners = find_owners(values, blocks, np.random.default_rng(0).normal(size=(4, 20)))
    assert owners[0] == NONE and owners[3] == SEVERAL
    assert blocks.groups[0].T[owners[1:3]].tolist() == [[2, 3], [18, 19]]
