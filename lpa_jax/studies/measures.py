"""What a study records of an estimate."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax.automatic.named import call
from lpa_jax.bandits.bandit import Bandit, ContextualBandit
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


def of_a_policy(name: str, estimate: Array, environment: Environment, state: Any) -> Array:
    """A built-in measure of a policy's state.

    Errors need a known Θ*, which a user's environment may not have.
    """
    phase = state.phases[0] if isinstance(state, Progress) and len(state.phases) == 1 else None
    if name == "stopping_time":
        if (time := getattr(phase, "stopping_time", None)) is None:
            raise ValueError("stopping_time needs a policy of one phase that stops by itself, such as rage.")
        return jnp.where(time > 0, time, jnp.nan)
    if name in MEASURES and type(environment) in (Bandit, ContextualBandit):
        return errors(None, estimate, environment.theta)[name]  # type: ignore[attr-defined]
    if type(environment) is not Bandit or environment.available is not None:
        raise ValueError(f"{name} cannot be recorded in this environment; name a measure of your own.")
    means = environment.means(None, environment.arms)
    if (recommended := getattr(phase, "recommended", None)) is None:
        recommended = first_best(environment.arms.values(estimate))
    shortfall = means.max() - means.at[recommended].get(mode="fill", fill_value=float("nan"))
    return shortfall if name == "simple_regret" else jnp.sign(shortfall)


def own(function: Callable[..., Any], estimate: Array, environment: Environment, **more: Any) -> Array:
    value = jnp.asarray(call(function, {}, estimate, environment, **more))
    if value.shape != ():
        raise ValueError(f"a measure must return one number, not an array of shape {value.shape}.")
    return value
