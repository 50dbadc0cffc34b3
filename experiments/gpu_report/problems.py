"""The report's problems, and each one's solution by lpa_jax. The peers get the same inputs.

A solution is a function of a key and of one seed's inputs, and gives one number.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import lpa_jax as lpa

SAMPLES, NOISE = 1000, 0.1
DESIGN_ARMS, DESIGN_SIDE, DESIGN_GAP = 100, 5, 1e-4
FEATURES, SIDE = 24, 6
"""A bandit has this many features on each side, of this length."""
LARGE_SIDE, LARGE_NOISE = 64, 0.1
"""The large bandit has four times as many features on each side."""


def horizon(small):
    return 4000 if small else 10_000


@functools.cache
def readme_problem():
    """The arms, their B design and Θ*, as in the README."""
    for_arms, for_theta, _ = jax.random.split(jax.random.key(0), 3)
    arms, theta = lpa.arms.frobenius_sphere(for_arms, 150, 3, 3), lpa.arms.random_theta(for_theta, 3, 3)
    return jax.device_get((arms, lpa.optimal_design(arms).weights, theta))


def no_inputs(width):
    """The seeds of a trial differ only in their keys. This empty array gives the batch its width."""
    return (np.zeros((width, 0), np.float32),)


def arm_sets(width):
    arms = _unit_vectors(0, width, DESIGN_ARMS, DESIGN_SIDE**2)
    return (arms.reshape(width, DESIGN_ARMS, DESIGN_SIDE, DESIGN_SIDE),)


def bandits(width, features=FEATURES, side=SIDE):
    """Each seed's features of the rows and of the columns, and its Θ* of rank one."""
    x, z, ends = (
        _unit_vectors(seed, width, count, side) for seed, count in enumerate([features, features, 2])
    )
    return x, z, ends[:, 0, :, None] * ends[:, 1, None, :]


def large_bandits(width):
    return bandits(width, 4 * LARGE_SIDE, LARGE_SIDE)


def _unit_vectors(seed, *shape):
    vectors = np.random.default_rng(seed).standard_normal(shape, np.float32)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _trial(estimator):
    arms, weights, theta = readme_problem()

    def error(key, *_):
        samples = lpa.sample(key, arms, weights, theta, SAMPLES, NOISE)
        return jnp.linalg.norm(estimator(samples).matrix - theta)

    return error


def lowpopart_trial():
    return _trial(lambda samples: lpa.lowpopart(samples, NOISE, pilot_error=1.0, rank=1))


def fit_trial():
    return _trial(lpa.fit)


def b_min(key, arms):
    design = lpa.optimal_design(arms, tol=DESIGN_GAP)
    return jnp.where(design.converged, design.value, jnp.nan)


def regret_of(policy, rounds, noise=1.0, **options):
    def regret(key, x, z, theta):
        bandit = lpa.Bandit(lpa.arms.bilinear(x, z), theta, noise)
        return lpa.simulate(key, getattr(lpa.policies, policy)(**options), bandit, rounds).regret[-1]

    return regret
