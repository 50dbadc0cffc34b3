"""The two ETC policies with the exploration lengths of the notebook behind Figure 3 left.

With `S = max |<A, Θ*>|` they are `((σ² + S²)·r²·B·T²/S²)^(1/3)` and
`(2·(r·σ·T/(S·C_min))²·log(d1·d2))^(1/3)`. That notebook uses plain LowPopArt and next to no nuclear penalty.
It also overwrites r with a noisy reward before it computes them, which the rule "notebook-slip" repeats.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import parts, policies
from lpa_jax.bandits.bandit import Bandit
from lpa_jax.bandits.policy import Policy
from lpa_jax.parts import Exploration

_RULES = ("notebook", "notebook-slip")


def policy(
    factory: Any,
    options: dict[str, Any],
    key: Array,
    bandit: Bandit,
    rank: int,
) -> Policy:
    rule = options["exploration"]
    if factory not in (policies.lpa_etc, policies.nuc_etc) or rule not in _RULES or len(options) > 1:
        raise ValueError(
            'exploration must be a number. Only lpa_etc and nuc_etc take "notebook" or "notebook-slip", and '
            "then no other option."
        )
    arms, noise = bandit.arms, bandit.noise.max()
    means = arms.values(bandit.theta)
    bound, r = jnp.abs(means).max(), _noisy_reward(key, means, noise) if rule == "notebook-slip" else rank

    def for_lpa(plan: Exploration) -> Array:
        return jnp.cbrt((1 + (noise / bound) ** 2) * plan.hardness) * jnp.cbrt(r * plan.horizon) ** 2

    def for_nuclear(plan: Exploration) -> Array:
        return (
            jnp.cbrt(2 * jnp.log(arms.dimension))
            * jnp.cbrt(r * noise * plan.horizon / (bound * plan.c_min)) ** 2
        )

    if factory is policies.lpa_etc:
        return policies.explore_then_commit(
            "B", parts.lowpopart(rank, noise=noise, reward_bound=bound), for_lpa
        )
    return policies.explore_then_commit("E", parts.nuclear_norm(penalty=0.0), for_nuclear)


def _noisy_reward(key: Array, means: Array, noise: Array) -> Array:
    which, error = jax.random.split(key)
    return jax.random.choice(which, means) + noise * jax.random.normal(error, dtype=means.dtype)
