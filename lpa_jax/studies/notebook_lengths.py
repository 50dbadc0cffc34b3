"""The two ETC policies with the exploration lengths of the notebook behind Figure 3 left.

With `S = max |<A, Θ*>|` they are `((σ² + S²)·r²·B·T²/S²)^(1/3)` and
`(2·(r·σ·T/(S·C_min))²·log(d1·d2))^(1/3)`. That notebook uses plain LowPopArt and next to no nuclear penalty.
It also overwrites r with a noisy reward before it computes them, which the rule "notebook-slip" repeats.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import policies
from lpa_jax.bandits.environment import Bandit
from lpa_jax.bandits.protocol import Policy
from lpa_jax.design.optimal import Design

_RULES = ("notebook", "notebook-slip")


def policy(
    factory: Any,
    options: dict[str, Any],
    key: Array,
    bandit: Bandit,
    rank: int,
    horizon: Array,
    design: Design | None = None,
) -> Policy:
    rule = options["exploration"]
    if factory not in (policies.lpa_etc, policies.nuc_etc) or rule not in _RULES or len(options) > 1:
        raise ValueError(
            'exploration must be a number. Only lpa_etc and nuc_etc take "notebook" or "notebook-slip", and '
            "then no other option."
        )
    assert design is not None
    arms, noise = bandit.arms, bandit.noise
    means = arms.values(bandit.theta)
    bound, r = jnp.abs(means).max(), _noisy_reward(key, means, noise) if rule == "notebook-slip" else rank
    if factory is policies.lpa_etc:
        hardness = design.value
        n0 = jnp.cbrt((1 + (noise / bound) ** 2) * hardness) * jnp.cbrt(r * horizon) ** 2
        return policies.lpa_etc(rank, noise=noise, reward_bound=bound, exploration=n0, warm=False)
    c_min = design.value
    n0 = jnp.cbrt(2 * jnp.log(arms.dimension)) * jnp.cbrt(r * noise * horizon / (bound * c_min)) ** 2
    return policies.nuc_etc(rank, noise=noise, exploration=n0, penalty=0.0)


def _noisy_reward(key: Array, means: Array, noise: Array) -> Array:
    which, error = jax.random.split(key)
    return jax.random.choice(which, means) + noise * jax.random.normal(error, dtype=means.dtype)
