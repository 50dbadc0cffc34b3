"""Short sums, in the form of each platform."""

import functools

import jax
import numpy as np

from lpa_jax.linalg.sums import total


def test_a_short_sum_has_the_value_and_the_gradient_of_a_sum_under_vmap():
    terms = np.random.default_rng(1).normal(size=(2, 5, 3)).astype(np.float32)
    summed = jax.jit(jax.vmap(functools.partial(total, axis=-1), in_axes=1))
    np.testing.assert_allclose(summed(terms), terms.sum(axis=2).T, atol=1e-6)
    gradient = jax.grad(lambda terms: (summed(terms) ** 2).sum() / 2)(terms)
    np.testing.assert_allclose(gradient, np.repeat(terms.sum(axis=2, keepdims=True), 3, 2), atol=1e-6)
    assert "stablehlo.reduce" in summed.trace(terms).lower(lowering_platforms=("tpu",)).as_text()
    assert "stablehlo.reduce" not in summed.lower(terms).as_text()
