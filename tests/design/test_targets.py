"""The directions that the solver of a G or an XY design sees."""

import numpy as np
import pytest
from calls import EPS, each, once
from numpy.testing import assert_allclose

from lpa_jax.design import targets
from lpa_jax.design.targets import Targets


def test_a_direction_is_passed_over_if_it_is_zero_or_nearly_parallel_to_one_as_long():
    def turned(length, cosine):
        return [length * cosine, length * np.sqrt(1 - cosine**2), 0]

    held = np.array([[5.0, 0, 0]])
    pool = [
        turned(-4, 0.995),
        turned(4, 0.985),
        turned(6, 0.9999),
        [0, 0, 0],
        [0, 0, 3],
        [0, 0, -3 - 6 * EPS],
    ]
    found = each(lambda one: targets._is_dominated(one[None], held)[0], np.array(pool[:4]))
    assert found.tolist() == [True, False, False, True]
    assert once(targets._is_dominated, np.array(pool[4:]), held).tolist() == [False, True]


def test_each_target_is_offered_with_its_farthest_later_partners(rng):
    white = rng.normal(size=(40, 3))
    variances, pairs = once(Targets(white, np.zeros((30, 2), "int32"), True)._candidates, white)
    distances = np.triu(np.sum((white[:, None] - white) ** 2, axis=2))
    assert_allclose(variances.reshape(40, 5), -np.sort(-distances)[:, :5], atol=1e-12)
    assert_allclose(distances[tuple(pairs.T)], variances, atol=1e-12)


def test_pairs_far_from_the_origin_keep_the_digits_of_their_variance(rng):
    vectors = 1e8 + rng.normal(size=(6, 3))
    found = once(Targets(vectors, np.zeros((3, 2), "int32"), True).largest_variance, np.eye(3))
    assert found == pytest.approx(np.sum((vectors[:, None] - vectors) ** 2, axis=2).max())


def test_harder_directions_fill_the_empty_places_and_replace_the_idlest_up_to_a_third(rng, recorded):
    lengths = np.linspace(1, 2, 30)
    chosen = np.tile(np.int32([-1, *range(8)])[:, None], 2)
    dual = np.array([0, 0.2, 0, 0.2, 0.2, 1e-7, 0.2, 0.1, 0.1])
    renewed, largest = once(
        lambda each: each.renewed(np.eye(30), dual, 4), Targets(np.diag(lengths), chosen, False)
    )
    after = renewed.chosen[:, 0]
    assert largest == pytest.approx(4) and after[0] == 29
    assert np.flatnonzero(after != chosen[:, 0]).tolist() == [0, 2, 5] and after[[2, 5]].min() > 15
    recorded(after)
