"""What `Samples` accepts, and how it is padded."""

import numpy as np
import pytest
from calls import AROUND, EPS, each, once
from numpy.testing import assert_allclose, assert_array_equal

import lpa_jax as lpa
from lpa_jax.estimators import samples as module

ARMS = lpa.arms.entries(1, 2)


@pytest.mark.parametrize(
    ("n", "length"),
    [(3, 512), (512, 512), (513, 1024), (2**14, 2**14), (2**14 + 1, 18_432), (70_000, 73_728)],
)
def test_padded_lengths_double_at_first_and_then_grow_by_an_eighth_at_most(n, length):
    padded = module.padded(lpa.Samples(ARMS, np.zeros(n, int), np.ones(n)))
    assert (len(padded.index), int(padded.size), np.asarray(padded.response).sum()) == (length, n, n)


def test_a_covariance_must_be_symmetric_beside_its_largest_entry():
    nearly, not_quite = (np.array([[-300, 0], [factor * 300e-4, 2]]) for factor in AROUND)
    assert_array_equal(lpa.Samples(ARMS, None, [1, 2], covariance=nearly).covariance, nearly)
    with pytest.raises(ValueError, match="not symmetric"):
        lpa.Samples(ARMS, None, [1, 2], covariance=not_quite)


def test_a_covariance_in_any_units_is_inverted_only_while_that_keeps_two_digits():
    units = np.array([1e-5, 300, 7])
    correlations = [
        [[1, 1 - 32 * EPS * factor, 0], [1 - 32 * EPS * factor, 1, 0], [0, 0, 1]] for factor in (0.75, 1.25)
    ]
    arms = lpa.arms.entries(1, 3)
    roots = each(lambda q: module._root_of_inverse(q, arms), np.array(correlations) * np.outer(units, units))
    assert np.isnan(roots[0]).all() and roots[1, 2, 2] == pytest.approx(1 / 7)


def test_a_covariance_is_inverted_on_the_subspace_of_the_arms():
    arms = lpa.arms.subspace(np.array([[[1.0, 2]], [[-2, -4]]]))
    q = 3 * np.outer([1, 2], [1, 2])
    root = once(module._root_of_inverse, 1.0 * q, arms)
    assert_allclose(root @ root.T, np.linalg.pinv(q))


def test_one_traced_index_or_size_out_of_range_spoils_every_response():
    def responses(index, size):
        return lpa.Samples(ARMS, index, np.ones(2), size=size).response

    found = each(responses, np.array([[0, 1], [0, 2], [-1, 1], [0, 1], [0, 1]]), np.array([2, 2, 2, 0, 3]))
    assert np.isnan(found).sum(axis=1).tolist() == [0, 2, 2, 2, 2]
