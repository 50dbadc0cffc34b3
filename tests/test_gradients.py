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
    reverse = jax.jit(jax.value_and_grad(function))
    expected = [oracles.slope(lambda at: reverse(at)[0], point, d, step) for d in directions]
    assert_allclose(np.tensordot(directions, reverse(point)[1], point.ndim), expected, rtol=rtol)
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


@pytest.mark.full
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
    with pytest.raises(ValueError, match="smooth_hardness"):
        jax.eval_shape(jax.hessian(lambda a: lpa.hardness(a, WEIGHTS)), ARMS)


def score(array):
    """A number that depends on every entry."""
    array = jnp.asarray(array)
    return jnp.vdot(array, np.random.default_rng(2).normal(size=array.shape))


def check_design(function, point):
    """At the default tolerance, in both modes, against central differences of exact solutions."""
    direction = np.random.default_rng(1).normal(size=np.shape(point))
    expected = float(oracles.slope(lambda x: function(x, 1e-11), point, direction, 1e-4))
    slope = jax.jit(lambda x: jax.linearize(lambda x: function(x, 1e-4), x)[1])(point)
    assert slope(direction) == pytest.approx(expected, rel=1e-3)
    assert np.vdot(jax.linear_transpose(slope, point)(1.0)[0], direction) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("criterion", ["B", "E", "A", "D"])
def test_optimal_weights(criterion):
    check_design(lambda arms, tol: score(lpa.optimal_design(arms, criterion, tol).weights), ARMS)


@pytest.mark.full
def test_optimal_weights_from_a_working_set():
    many = np.random.default_rng(3).normal(size=(600, 2, 3))
    check_design(lambda arms, tol: score(lpa.optimal_design(arms, "A", tol).weights), many)


@pytest.mark.full
def test_product_weights_in_both_sides():
    def function(features, tol):
        arms = lpa.arms.bilinear(features[:6, :2], features[6:])
        return score(lpa.optimal_design(arms, tol=tol, product=True).weights)

    check_design(function, np.random.default_rng(3).normal(size=(13, 3)))


def test_own_criterion_in_what_it_closes_over():
    def function(root, tol):
        return score(
            lpa.optimal_design(ARMS[:5], lambda q: jnp.trace(jnp.linalg.inv(q + root @ root.T)), tol).weights
        )

    check_design(function, np.random.default_rng(3).normal(size=(6, 6)))


def test_where_the_weights_are_not_unique_functions_of_q_are_still_right():
    def function(arms, tol):
        twice = jnp.concatenate([arms, -arms])
        return score(lpa.covariance(twice, lpa.optimal_design(twice, "D", tol).weights))

    check_design(function, ARMS[:10])


def test_copies_among_few_arms_share_their_weight_evenly():
    weights = lpa.optimal_design(np.r_[ARMS[:10], ARMS[:10]], "D").weights
    assert_allclose(weights[:10], weights[10:], atol=1e-9)


def test_optimal_value_to_second_order():
    gradient, direction = jax.jit(jax.grad(lambda a: lpa.optimal_design(a, "E", 1e-10).value)), ARMS[::-1]
    found, expected = (
        jax.jvp(gradient, (ARMS,), (direction,))[1],
        oracles.slope(gradient, ARMS, direction, 1e-4),
    )
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_plans_value_with_its_counts_fixed():
    found, plan = jax.grad(lambda arms: lpa.plan(arms, 30, "A").value)(ARMS), lpa.plan(ARMS, 30, "A")
    expected = oracles.slope(lambda arms: oracles.criterion(arms, plan.counts / 30, "A"), ARMS, ARMS[::-1])
    assert np.vdot(found, ARMS[::-1]) == pytest.approx(expected, rel=1e-5)


WIDE, INDEX = RNG.normal(size=(25, 3, 4)), RNG.integers(0, 25, 120)
LOW_RANK = RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 4))
FLAT = np.r_[np.einsum("kab,ab->k", WIDE[INDEX], LOW_RANK) + 0.2 * RNG.normal(size=120), WIDE.ravel(), 9.0]


def unpacked(flat):
    return lpa.Samples(flat[120:-1].reshape(25, 3, 4), INDEX, flat[:120])


def test_nuclear_least_squares_in_responses_arms_and_penalty():
    assert lpa.nuclear_least_squares(unpacked(FLAT), 9.0).rank == 2
    check(
        lambda flat: score(lpa.nuclear_least_squares(unpacked(flat), flat[-1], tol=1e-13).matrix),
        FLAT,
        1e-4,
        1e-4,
    )


def test_fit_in_responses_and_arms():
    def function(flat):
        found = lpa.fit(unpacked(flat))
        projector = jnp.outer(found.left[:, 0], found.left[:, 0])
        return sum(
            map(score, (found.matrix, found.noise, found.singular_values, projector, found.predict(WIDE)))
        )

    check(jax.jit(function), FLAT, 1e-4, 1e-3)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_fit_of_clicks_and_counts_in_the_arms(family):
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


@pytest.mark.parametrize("values", [(2.0, 1.0), (1.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_catoni_at_repeated_and_zero_singular_values(values):
    u, _, vt = np.linalg.svd(ARMS[0], full_matrices=False)
    check(lambda m: jnp.sum(lpa.catoni(m) * ARMS[1]), u * values @ vt)


@pytest.mark.parametrize("warm", [False, True])
def test_lowpopart_in_responses_arms_and_pilot(warm):
    arms, theta = ARMS.copy(), 5 * np.outer([1, 2], [1, -1, 2])
    arms[0], index = 0, RNG.integers(0, 20, 200)  # a zero arm has only zero singular values
    response = np.einsum("kab,ab->k", arms[index], theta) + RNG.normal(size=200)

    def estimate(flat):
        y, a, pilot = flat[:200], flat[200:320].reshape(20, 2, 3), flat[320:].reshape(2, 3)
        samples = lpa.Samples(a, index, y, WEIGHTS)
        found = lpa.warm_lowpopart(samples, 2.0, 9.0) if warm else lpa.lowpopart(samples, pilot=pilot)
        return jnp.sum(found.matrix * ARMS[1])

    check(estimate, np.r_[response, arms.ravel(), theta.ravel()])
