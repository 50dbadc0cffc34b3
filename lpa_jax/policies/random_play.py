"""Uniform random play."""

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import draw
from lpa_jax.bandits.options import as_given
from lpa_jax.bandits.phases import Phase, Phased
from lpa_jax.bandits.protocol import Policy


@record
class _Arms:
    arms: ArmSet
    converged: Array


def _choose(key: Array, state: _Arms, rounds: Array, available: Array | None) -> Array:
    if available is None:
        return jax.random.randint(key, rounds.shape, 0, len(state.arms), jnp.int32)
    return draw(key, jnp.asarray(available > 0, state.arms.dtype), rounds.size).reshape(rounds.shape)


_UNIFORM = Phased(
    "uniform", lambda key, arms, *_: _Arms(arms, jnp.bool_(True)), (Phase(_choose, block=4096),)
)


def uniform(*, noise: float = 1.0, delta: float = 0.05) -> Policy:
    """Pull arms uniformly at random: the floor that any policy should beat.

    `noise` and `delta` have no effect; they let it stand in for any other policy.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> bool(lpa.simulate(key, lpa.policies.uniform(), bandit, 5000).counts.min() > 700)
        True
    """
    return _UNIFORM.policy(locals(), noise=as_given, delta=as_given)
