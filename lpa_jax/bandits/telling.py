"""Tell a policy the constants of a bandit. `simulate` and the studies share this one rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import compiled
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import Units
from lpa_jax.bandits.bandit import LowRankRewards
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.policy import Policy, recipe_in, with_recipe
from lpa_jax.families import Family
from lpa_jax.linalg.hermitian import any_singular_values
from lpa_jax.status import Status

_ROUNDING = 16 * 2.0**-23
"""A singular value below this share of the largest, for each row or column, is taken for rounding error.

It is that of float32 in every dtype, since a Θ* in float64 may have been stored in float32.
"""
_FINE = np.int32(Status.CONVERGED)


def with_constants(policy: Policy, known: dict[str, Any]) -> Policy:
    """The policy, with these values for the constants that it was not given."""
    return with_recipe(policy, lambda recipe: recipe.told(known))


def constants_of(bandit: LowRankRewards, arms: ArmSet, rank: int) -> dict[str, Any]:
    """What the papers assume known of a bandit. `arms` are its own or, if they change, a sample of them."""
    scales = _scales(arms, bandit.theta, bandit.noise, bandit.family, rank)
    return scales | {"rank": rank, "family": bandit.family}


def told(policy: Policy, environment: Environment, arms: ArmSet) -> tuple[Policy, Any]:
    """The policy, told what it was not given, if the environment knows it; and whether its rank will do."""
    recipe = recipe_in(policy)
    wanted = set() if recipe is None else recipe.left_out()
    if recipe is None or not wanted or not environment._follows_theta:
        return policy, _FINE
    assert isinstance(environment, LowRankRewards)
    given_rank = recipe.arguments.get("rank")
    rank = check.rank(given_rank, arms.shape) if isinstance(given_rank, int) else min(arms.shape[1:])
    if "rank" not in wanted:
        return with_constants(policy, constants_of(environment, arms, rank)), _FINE

    # The rank shapes the program, so it has to be chosen from what is concrete, and checked in the run.
    rank = 1
    if check.concrete(environment.theta):
        with jax.ensure_compile_time_eval():
            rank = int(_rank(environment.theta, arms if check.concrete(arms) else None))
    status = Status.RANK_TOO_LOW.unless(_rank(environment.theta, arms) <= rank)
    return with_constants(policy, constants_of(environment, arms, rank)), status


@compiled()
def _scales(arms: ArmSet, theta: Array, noise: Array, family: Family, rank: int) -> dict[str, Array]:
    eta, spectrum = arms.values(theta), any_singular_values(theta)
    link_bound, norm = jnp.abs(eta).max(), spectrum.sum()
    if family.noise_known:  # These two are for a policy that takes clicks or counts as Gaussian rewards.
        noise, reward_bound = jnp.sqrt(family.slope(eta).max()), jnp.abs(family.mean(eta)).max()
    else:
        noise, reward_bound = noise.max(), jnp.maximum(Units.of(arms).arm * norm, link_bound)
    bounds = {
        "norm_bound": norm,
        "singular_bound": spectrum[jnp.minimum(rank, _rank(theta, arms)) - 1],
        "reward_bound": reward_bound,
        "link_bound": link_bound,
    }
    # If all means are zero, any positive number bounds them.
    any_bound = jnp.where(noise > 0, noise, 1)
    return {"noise": noise} | {
        name: jnp.where(bound == 0, any_bound, bound) for name, bound in bounds.items()
    }


@compiled()
def _rank(theta: Array, arms: ArmSet | None) -> Array:
    """The numerical rank, and at least one. Given the arms, the units of their features do not affect it."""
    if arms is not None:
        squares = arms._squared().combine(jnp.ones(len(arms), arms.dtype))
        squares /= jnp.maximum(squares.max(), jnp.finfo(arms.dtype).tiny)
        rows, columns = (jnp.sqrt(jnp.where(side > 0, side, 1)) for side in (squares.sum(1), squares.sum(0)))
        theta = rows[:, None] * theta * columns
    spectrum = any_singular_values(theta)
    return jnp.maximum(jnp.sum(spectrum > _ROUNDING * max(theta.shape) * spectrum[0]), 1)
