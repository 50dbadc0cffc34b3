"""Checks of derivatives against central differences, and problems to try them on."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
from numpy.testing import assert_allclose

import lpa_jax as lpa

RNG = np.random.default_rng(0)
ARMS, WEIGHTS = RNG.normal(size=(20, 2, 3)), RNG.dirichlet(np.full(20, 5))


def check(function, point, step=1e-5, rtol=1e-5, also_at=()):
    """Reverse mode, and forward mode under vmap, against central differences. All share one program."""
    directions = np.random.default_rng(1).normal(size=(2, *np.shape(point)))

    @jax.jit
    def both_modes(at):
        value, slope = jax.linearize(function, at)
        return value, jax.linear_transpose(slope, at)(1.0)[0], jax.vmap(slope)(directions)

    for each in (point, *also_at):
        _, gradient, forward = both_modes(each)
        expected = [oracles.slope(lambda at: both_modes(at)[0], each, d, step) for d in directions]
        assert_allclose(np.tensordot(directions, gradient, each.ndim), expected, rtol=rtol)
        assert_allclose(forward, expected, rtol=rtol)


def score(array):
    """A number that depends on every entry."""
    array = jnp.asarray(array)
    return jnp.vdot(array, np.random.default_rng(2).normal(size=array.shape))


WIDE, INDEX = RNG.normal(size=(25, 3, 4)), RNG.integers(0, 25, 120)
LOW_RANK = RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4))
FLAT = np.r_[np.einsum("kab,ab->k", WIDE[INDEX], LOW_RANK) + 0.2 * RNG.normal(size=120), WIDE.ravel(), 9.0]


def unpacked(flat):
    return lpa.Samples(flat[120:-1].reshape(25, 3, 4), INDEX, flat[:120])
