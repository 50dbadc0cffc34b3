"""What a study records of an estimate."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax.automatic.calling import call
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.offer import first_best
from lpa_jax.bandits.progress import Progress
from lpa_jax.linalg.hermitian import any_singular_values
from lpa_jax.studies.description import MEASURES


def errors(result: Any, matrix: Array, theta: Array) -> dict[str, Array]:
    """The measures in `description.MEASURES`, in their order."""
    values = any_singular_values(matrix - theta)
    norms = {"nuclear": values.sum(), "frobenius": jnp.linalg.norm(values), "operator": values[0]}
    return {**norms, "rank": _rank(result, matrix)}


def _rank(result: Any, matrix: Array) -> Array:
    if hasattr(result, "rank"):
        return jnp.asarray(result.rank)
    values = any_singular_values(matrix)
    return jnp.sum(values > 4 * max(matrix.shape) * jnp.finfo(values.dtype).eps * values[0]) + 0 * values[0]


def of_a_policy(
    name: str, estimate: Array, environment: Environment, state: Any, most_pulled: Array | None
) -> Array:
    """A built-in measure of a policy's state.

    Errors need a known Θ*, which a user's environment may not have. As under `simulate`, a policy with no
    answer and no estimate recommends the arm that it has `most_pulled`. Until it stops, its time is NaN.
    """
    phase = state.phases[0] if isinstance(state, Progress) and len(state.phases) == 1 else None
    if name == "stopping_time":
        if (time := getattr(phase, "stopping_time", None)) is None:
            raise ValueError("stopping_time needs a policy of one phase that stops by itself, such as rage.")
        return jnp.where(time > 0, time, jnp.nan)
    bandit: Any = environment
    if not (environment._follows_theta and (name in MEASURES or bandit._offers_all_arms)):
        raise ValueError(f"{name} cannot be recorded in this environment; name a measure of your own.")
    if name in MEASURES:
        return errors(None, estimate, bandit.theta)[name]
    means = bandit.means(None, bandit.arms)
    if (recommended := getattr(phase, "recommended", None)) is None:
        recommended = first_best(bandit.arms.values(estimate)) if most_pulled is None else most_pulled
    shortfall = means.max() - means.at[recommended].get(mode="fill", fill_value=float("nan"))
    return shortfall if name == "simple_regret" else jnp.sign(shortfall)


def own(function: Callable[..., Any], estimate: Array, environment: Environment, **more: Any) -> Array:
    value = jnp.asarray(call(function, {}, estimate, environment, **more))
    if value.shape != ():
        raise ValueError(f"a measure must return one number, not an array of shape {value.shape}.")
    return value
