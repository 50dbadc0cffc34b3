"""The instance of each seed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import arms as generators
from lpa_jax.arms.sets import Arms
from lpa_jax.bandits.environment import Bandit
from lpa_jax.studies.data import Source, table_instance
from lpa_jax.studies.description import Problem


def draw_instance(key: Array, problem: Problem, dtype: str, source: Source | None) -> Bandit:
    """The arms, Θ* and the noise. They depend on the key and the problem alone, so all methods share them."""
    assert problem.shape is not None
    rank = check.rank(problem.rank, tuple(problem.shape))
    for_arms, for_theta = jax.random.split(key)
    theta: Any
    if problem.arms == "table":
        assert source is not None
        x, z, theta, noise = table_instance(source, problem.shape, rank)
        arms: Arms = generators.bilinear(x.astype(dtype), z.astype(dtype))
    else:
        d1, d2 = problem.shape
        arms, noise = _draw_arms(for_arms, problem, dtype, source), 1.0
        spectrum = None if problem.singular_values is None else np.array(problem.singular_values)
        theta = generators.random_theta(for_theta, d1, d2, rank, singular_values=spectrum, dtype=dtype)
    noise = noise if problem.noise is None else problem.noise
    return Bandit(arms, theta.astype(dtype), noise, distribution=_unit_noise(problem.degrees_of_freedom))


def _draw_arms(key: Array, problem: Problem, dtype: str, source: Source | None) -> Arms:
    assert problem.shape is not None
    d1, d2 = problem.shape
    if problem.arms == "entries":
        return generators.entries(d1, d2, dtype)
    if problem.arms == "hard":
        if d1 != d2:
            raise ValueError(f"The hard set is square, but problem.shape is [{d1}, {d2}].")
        return generators.hard(d1, problem.l, problem.m, dtype)
    if problem.arms not in ("bilinear", "movielens"):
        count = _spanning(problem.count or 4 * d1 * d2, d1 * d2)
        return getattr(generators, problem.arms)(key, count, d1, d2, dtype)
    counts = [_spanning(problem.count or 4 * d, d) for d in (d1, d2)]
    if source is None:
        return generators.random_bilinear(key, counts[0], counts[1], d1, d2, dtype)
    sides = map(_unit_rows, jax.random.split(key), source.features(problem.shape), counts)
    return generators.bilinear(*(side.astype(dtype) for side in sides))


def _spanning(count: int, needed: int) -> int:
    if count < needed:
        raise ValueError(
            f"problem.count is {count}, so the arms cannot span: rank {needed} is needed. Raise it."
        )
    return count


def _unit_rows(key: Array, features: np.ndarray, count: int) -> Array:
    """A random subset of the rows, scaled to unit length: rows of singular vectors are tiny."""
    if count > len(features):
        raise ValueError(
            f"problem.count is {count}, but the ratings have only {len(features)} users or films."
        )
    unit = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-300)
    return jnp.asarray(unit)[jax.random.permutation(key, len(features))[:count]]


@functools.cache
def _unit_noise(degrees: float | None) -> Callable[..., Array]:
    """Gaussian, or Student-t scaled to unit variance."""
    if degrees is None:
        return jax.random.normal
    return lambda key, shape, dtype: jax.random.t(key, degrees, shape, dtype) * (1 - 2 / degrees) ** 0.5
