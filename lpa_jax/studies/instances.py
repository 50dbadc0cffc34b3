"""The instance of each seed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from lpa_jax import _checks as check
from lpa_jax import arms as generators
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.automatic.calling import call, open_parameters
from lpa_jax.bandits.bandit import Bandit, ContextualBandit
from lpa_jax.bandits.environment import Environment
from lpa_jax.families import as_family
from lpa_jax.studies.data import Source, table_instance
from lpa_jax.studies.description import STRUCTURED, Problem
from lpa_jax.studies.structured import structured_instance, theta_in

Origin: TypeAlias = Source | ArmSet | Callable[..., Any] | None
"""The external source of a problem: a table, the arms in a file, or the user's generator."""
NUMBERS = ("noise", "singular_values", "degrees_of_freedom", "l", "m")
"""The fields of a problem that set no shape, and are traced."""


def draw_instance(key: Array, problem: Problem, dtype: str, origin: Origin) -> Bandit:
    """The arms, Θ* and the noise. They depend on the key and the problem alone, so all methods share them."""
    for_arms, for_theta = jax.random.split(key)
    drawn = _drawn(for_arms, problem, dtype, origin)
    has_own_theta = isinstance(drawn, Bandit) or (isinstance(drawn, tuple) and drawn[1] is not None)
    if not isinstance(drawn, Bandit):
        if isinstance(drawn, Environment):
            raise ValueError(
                "a generator gives arms or a Bandit; name any other environment under environment."
            )
        arms, theta = drawn if isinstance(drawn, tuple) else (drawn, None)
        arms = as_arms(arms)
        if theta is None and arms._has_subspace:
            theta = theta_in(for_theta, arms, problem)
        elif theta is None:
            _, d1, d2 = arms.shape
            spectrum: Any = problem.singular_values
            theta = generators.random_theta(
                for_theta, d1, d2, problem.rank, singular_values=spectrum, dtype=dtype
            )
        drawn = Bandit(arms, theta)
    if callable(origin):
        _check_generated(problem, open_parameters(origin), drawn, has_own_theta)
    check.rank(problem.rank, drawn.arms.shape)
    noise, degrees = drawn.noise if problem.noise is None else problem.noise, problem.degrees_of_freedom
    return drawn.replace(
        arms=drawn.arms.astype(dtype),
        theta=drawn.theta.astype(drawn.arms.astype(dtype)._matrix_dtype),
        noise=jnp.asarray(noise, dtype),
        family=drawn.family if problem.family == "gaussian" else as_family(problem.family),
        distribution=drawn.distribution
        if degrees is None
        else Partial(_student, jnp.asarray(degrees, dtype)),
    )


def _check_generated(problem: Problem, takes: set[str], drawn: Bandit, has_own_theta: bool) -> None:
    """Refuse the keys that a generator was not given, and that its instance does not follow."""
    if problem.shape and "shape" not in takes and tuple(problem.shape) != drawn.arms.shape[1:]:
        raise ValueError(
            f"its arms have the shape {drawn.arms.shape[1:]}, so it cannot use the shape {problem.shape}; "
            "give it a parameter shape."
        )
    if problem.singular_values is not None and has_own_theta and "singular_values" not in takes:
        raise ValueError("it gives its own Θ*, so it cannot use singular_values; give it that parameter.")


def with_new_arms(bandit: Bandit, generator: str, count: int) -> ContextualBandit:
    """The same Θ* and rewards, with `count` arms drawn anew in each round."""

    def draw(key: Array, t: Array) -> Array:
        return getattr(generators, generator)(key, count, *bandit.theta.shape, bandit.arms.dtype)

    changing = ContextualBandit(draw, bandit.theta)
    return changing.replace(noise=bandit.noise, distribution=bandit.distribution, family=bandit.family)


def _drawn(
    key: Array, problem: Problem, dtype: str, origin: Origin
) -> Arms | tuple[Arms, Array | None] | Bandit:
    if isinstance(origin, ArmSet):
        if problem.shape is not None and tuple(problem.shape) != origin.shape[1:]:
            raise ValueError(
                f"problem.shape is {problem.shape}, but the file has arms of shape {origin.shape[1:]}."
            )
        return origin.astype(dtype)
    if callable(origin):
        stated = {name: getattr(problem, name) for name in ("shape", "count", "rank", *NUMBERS)}
        return call(
            origin, problem.options, key, dtype=dtype, **{k: v for k, v in stated.items() if v is not None}
        )
    assert problem.shape is not None
    if problem.arms in STRUCTURED:
        return structured_instance(key, problem, dtype)
    if problem.arms == "near_tie":
        return _near_tie(problem, dtype)
    if problem.arms != "table":
        return _draw_arms(key, problem, dtype, origin)
    assert origin is not None
    x, z, theta, noise = table_instance(origin, problem.shape, check.rank(problem.rank, tuple(problem.shape)))
    return Bandit(generators.bilinear(x.astype(dtype), z.astype(dtype)), theta.astype(dtype), noise)


def _near_tie(problem: Problem, dtype: str) -> tuple[Array, Array]:
    """The entries, and one more arm at a small angle to the first. Θ* is a multiple of that first entry.

    The two best arms differ along the second entry, which is a bad arm. So only a method that pulls bad arms
    can tell them apart quickly.
    """
    assert problem.shape is not None and problem.angle is not None
    if problem.rank != 1 or problem.shape == [1, 1]:
        raise ValueError('arms = "near_tie" need rank 1, and a shape with two or more entries.')
    entries = generators.entries(problem.shape[0], problem.shape[1], dtype).dense()
    runner_up = jnp.cos(problem.angle) * entries[0] + jnp.sin(problem.angle) * entries[1]
    size = check.nonnegative(
        "singular_values", [1] if problem.singular_values is None else problem.singular_values, 1
    )
    return jnp.concatenate([runner_up[None], entries]).astype(dtype), size[0] * entries[0]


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
        return getattr(generators, str(problem.arms))(key, count, d1, d2, dtype)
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


def _student(degrees: Array, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Student-t noise of unit variance."""
    return jax.random.t(key, degrees, shape, dtype) * (1 - 2 / degrees) ** 0.5
