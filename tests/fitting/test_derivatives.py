"""Derivatives of `fit`, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from differences import ARMS, FLAT, INDEX, LOW_RANK, WEIGHTS, WIDE, check, score, unpacked
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.fitting.derivatives import with_perturbation


def test_fit_is_differentiable_in_responses_and_arms_with_and_without_a_dropped_part():
    def function(flat):
        found = lpa.fit(unpacked(flat))
        projector = jnp.outer(found.left[:, 0], found.left[:, 0])
        return sum(
            map(score, (found.matrix, found.noise, found.singular_values, projector, found.predict(WIDE)))
        )

    u, _, vt = np.linalg.svd(LOW_RANK)
    weak = FLAT.copy()
    weak[:120] += 0.065 * WIDE[INDEX] @ vt[2] @ u[:, 2]
    found = lpa.fit(unpacked(weak))
    assert found.rank == 2 and np.linalg.svd(found.matrix)[1][2] > 1e-3
    check(jax.jit(function), FLAT, 1e-4, 1e-3, also_at=[weak])


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_fit_of_clicks_or_counts_is_differentiable_in_the_arms(family):
    drawn = lpa.sample(
        jax.random.key(0), ARMS, WEIGHTS, np.outer([1, 2], [0.2, 0, -0.3]), 2000, family=family
    )

    def function(arms):
        found = lpa.fit(lpa.Samples(arms, drawn.index, drawn.response, family=family), rank=1)
        return jnp.r_[found.matrix.ravel(), found.noise, found.predict(ARMS)]

    both = jax.jit(lambda arms: jax.jvp(function, (arms,), (ARMS[::-1],)))
    assert_allclose(both(ARMS)[1], oracles.slope(lambda at: both(at)[0], ARMS, ARMS[::-1], 1e-4), atol=1e-5)


@pytest.mark.parametrize(
    ("message", "function"),
    [
        ("robust fit has no derivative", lambda samples: lpa.fit(samples, robust=True).noise),
        (
            "shrunk fit has no derivative",
            lambda s: lpa.fit(lpa.Samples(s.arms, INDEX[:9], s.response[:9])).predict(WIDE),
        ),
        ("standard_error has no derivative", lambda samples: lpa.fit(samples).standard_error(WIDE)),
    ],
)
def test_a_derivative_that_is_not_offered_raises(message, function):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jax.grad(lambda flat: function(unpacked(flat)).sum()), FLAT)


def test_both_sides_singular_vectors_have_the_derivatives_of_numpys_svd():
    rng = np.random.default_rng(0)
    (left, d_left), (right, d_right) = rng.normal(size=(2, 4, 2)), rng.normal(size=(2, 2, 5))
    matrix, change = left @ right, d_left @ right + left @ d_right  # The change keeps the rank.
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    u[:, 2:] = vt[2:] = 0

    def nearby(moved):
        a, values, bt = np.linalg.svd(moved, full_matrices=False)
        signs = np.sign(np.sum(a * u, axis=0))
        return np.vstack([a * signs, values, bt.T * signs])[:, :2]

    slopes = jax.jit(lambda at: jax.jvp(lambda m: with_perturbation((u, s, vt.T), m, 2), (at,), (change,))[1])
    assert_allclose(np.vstack(slopes(matrix))[:, :2], oracles.slope(nearby, matrix, change, 1e-6), atol=1e-6)
