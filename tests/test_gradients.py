import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa

RNG = np.random.default_rng(0)
ARMS, WEIGHTS = RNG.normal(size=(20, 2, 3)), RNG.dirichlet(np.full(20, 5))


def check(function, point, step=1e-5, rtol=1e-5):
    """Reverse mode, and forward mode under vmap, against central differences."""
    directions = np.random.default_rng(1).normal(size=(2, *np.shape(point)))
    expected = [oracles.slope(function, point, d, step) for d in directions]
    assert_allclose(
        np.tensordot(directions, jax.jit(jax.grad(function))(point), point.ndim), expected, rtol=rtol
    )
    forward = jax.jit(jax.vmap(lambda d: jax.jvp(function, (point,), (d,))[1]))(directions)
    assert_allclose(forward, expected, rtol=rtol)


def test_hardness():
    check(lambda arms: lpa.hardness(arms, WEIGHTS), ARMS)
    check(lambda weights: lpa.hardness(ARMS, weights), WEIGHTS, 1e-7)


def test_hardness_at_a_double_eigenvalue():
    check(lambda w: lpa.hardness(np.eye(6).reshape(6, 2, 3), w), np.full(6, 1 / 6), 1e-7)


@pytest.mark.parametrize("criterion", ["B", "E"])
def test_optimal_value_at_a_multiple_top_eigenvalue(criterion):
    q = oracles.covariance(ARMS, lpa.optimal_design(ARMS, criterion, 1e-10).weights)
    blocks = oracles.partial_traces(np.linalg.inv(q), 2, 3) if criterion == "B" else [np.linalg.inv(q)]
    values = np.sort(np.concatenate([np.linalg.eigvalsh(block) for block in blocks]))
    assert values[-2] == pytest.approx(values[-1], rel=1e-5)
    check(lambda arms: lpa.optimal_design(arms, criterion, 1e-10).value, ARMS, 1e-4, 1e-3)


def test_product_design_in_its_features():
    x, z = RNG.normal(size=(5, 2)), RNG.normal(size=(6, 3))
    check(lambda x: lpa.optimal_design(lpa.arms.bilinear(x, z), tol=1e-10, product=True).value, x, 1e-4, 1e-3)


def test_second_derivatives_are_smooth_or_refused():
    arms, weights = np.eye(6).reshape(6, 2, 3), np.full(6, 1 / 6)
    assert 18 <= lpa.smooth_hardness(arms, weights, 8) <= 18 * 5 ** (1 / 8)
    gradient = jax.jit(jax.grad(lambda w: lpa.smooth_hardness(arms, w, 8)))
    direction = np.arange(6.0)
    assert_allclose(
        jax.jacfwd(gradient)(weights) @ direction, oracles.slope(gradient, weights, direction, 1e-7), 1e-5
    )
    for function in (lambda a: lpa.hardness(a, WEIGHTS), lambda a: lpa.optimal_design(a).value):
        with pytest.raises(ValueError, match="smooth_hardness"):
            jax.eval_shape(jax.hessian(function), ARMS)


@pytest.mark.parametrize("values", [(2.0, 1.0), (1.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_catoni_at_repeated_and_zero_singular_values(values):
    u, _, vt = np.linalg.svd(ARMS[0], full_matrices=False)
    check(lambda m: jnp.sum(lpa.catoni(m) * ARMS[1]), u * values @ vt)


@pytest.mark.parametrize("warm", [False, True])
def test_lowpopart_in_responses_arms_and_pilot(warm):
    arms, theta = ARMS.copy(), 5 * np.outer([1, 2], [1, -1, 2])
    arms[0], index = 0, RNG.integers(0, 20, 200)  # a zero arm has only zero singular values
    response = np.einsum("kab,ab->k", arms[index], theta) + RNG.normal(size=200)

    def score(flat):
        y, a, pilot = flat[:200], flat[200:320].reshape(20, 2, 3), flat[320:].reshape(2, 3)
        samples = lpa.Samples(a, index, y, WEIGHTS)
        found = lpa.warm_lowpopart(samples, 2.0, 9.0) if warm else lpa.lowpopart(samples, pilot=pilot)
        return jnp.sum(found.matrix * ARMS[1])

    check(score, np.r_[response, arms.ravel(), theta.ravel()])
