"""Explore then commit. LPA-ETC and Nuc-ETC are this one policy with different explorers."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import theory
from lpa_jax._jax import Scalar, record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phase, Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.design.optimal import Design
from lpa_jax.policies.exploration import BLOCK, LOWPOPART, NUCLEAR, Exploring
from lpa_jax.policies.parts import first_best
from lpa_jax.theory import EXPLORATION_FLOOR


@record
class _Committed:
    values: Array
    best: Array
    converged: Array


def _commit(state: Exploring) -> _Committed:
    values = state.arms.values(state.estimate)
    return _Committed(values, first_best(values), jnp.isfinite(values).all())


def _choose(key: Array, state: _Committed, rounds: Array, available: Array | None) -> Array:
    return jnp.full(rounds.shape, state.best if available is None else first_best(state.values, available))


def _lpa_length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
    told = {"noise": options.noise, "reward_bound": options.reward_bound}
    printed = theory.lpa_etc_exploration(design.value, horizon, options.rank, **told)
    return jnp.maximum(printed, EXPLORATION_FLOOR * options.rank**2 * design.value)


def _nuclear_length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
    told = {"noise": options.noise, "norm_bound": options.norm_bound}
    printed = theory.nuc_etc_exploration(design.value, horizon, options.rank, **told)
    return jnp.maximum(printed, EXPLORATION_FLOOR * options.rank**2 / design.value)


_COMMITTED = Phase(_choose, block=BLOCK)
_LPA_ETC = Phased("lpa_etc", LOWPOPART.lasting(_lpa_length), (LOWPOPART.phase, _COMMITTED), _commit)
_NUC_ETC = Phased("nuc_etc", NUCLEAR.lasting(_nuclear_length), (NUCLEAR.phase, _COMMITTED), _commit)


def lpa_etc(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.05,
    reward_bound: Scalar = 1.0,
    exploration: Scalar | None = None,
    warm: bool = True,
    tol: float = 1e-3,
) -> Policy:
    """LPA-ETC: explore from the B-optimal design, then commit to LowPopArt's best arm. Algorithm 3.

    It keeps the top `rank` directions. The printed threshold would often leave none.

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        reward_bound: R_max.
        exploration: n₀: by default `theory.lpa_etc_exploration`, and at least 10·r²·B_min.
        warm: Use Warm-LowPopArt, as printed, and not plain LowPopArt.
        tol: The gap to which the design is solved.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lpa_etc(), bandit, 5000).counts.argmax())
        5
    """
    return _LPA_ETC.policy(locals(), warm=lambda _, value: bool(value))


def nuc_etc(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.05,
    reward_bound: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    exploration: Scalar | None = None,
    penalty: Scalar | None = None,
    tol: float = 1e-3,
) -> Policy:
    """Nuc-ETC: explore from the E-optimal design, then commit by nuclear-norm least squares.

    Args:
        rank: r.
        noise: σ.
        delta: Has no effect: the published penalty does not depend on δ.
        reward_bound: R_max.
        norm_bound: S*.
        exploration: n₀: by default `theory.nuc_etc_exploration`, and at least 10·r²/C_min.
        penalty: By default `theory.nuclear_penalty`.
        tol: The gap to which the design is solved.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.nuc_etc(), bandit, 5000).counts.argmax())
        5
    """
    return _NUC_ETC.policy(locals())
