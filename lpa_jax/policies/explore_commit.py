"""Explore then commit. LPA-ETC and Nuc-ETC are this one policy with different explorers."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar, record
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phases import Phase, Phased, factory
from lpa_jax.bandits.protocol import Policy
from lpa_jax.design.optimal import Design
from lpa_jax.policies.exploration import Explorer, Exploring, lowpopart_explorer, nuclear_explorer
from lpa_jax.policies.parts import first_best, optional

_FLOOR = 10
"""Explore for at least this many times r²·B or r²/C_min rounds: with no noise, the theorems' n₀ is zero."""


@record
class _Committed:
    values: Array
    best: Array


def _commit(state: Exploring) -> _Committed:
    values = state.arms.values(state.estimate)
    return _Committed(values, first_best(values))


def _choose(key: Array, state: _Committed, rounds: Array, available: Array | None) -> Array:
    return jnp.full(rounds.shape, state.best if available is None else first_best(state.values, available))


def _explore_then_commit(explorer: Explorer, rank: int) -> Policy:
    return Phased(explorer.start, (explorer.phase, Phase(_choose, block=4096)), _commit, rank).policy()


@factory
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
    """
    rank, noise, delta = check.whole("rank", rank), check.number("noise", noise), check.failure_rate(delta)
    bound, given = (
        check.number("reward_bound", reward_bound, positive=True),
        optional("exploration", exploration),
    )

    def length(arms: ArmSet, horizon: int, design: Design) -> Scalar:
        n0 = theory.lpa_etc_exploration(design.value, horizon, rank, noise=noise, reward_bound=bound)
        return jnp.maximum(n0, _FLOOR * rank**2 * design.value) if given is None else given

    return _explore_then_commit(lowpopart_explorer(length, rank, noise, delta, bound, warm, tol), rank)


@factory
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
    """
    rank, noise, _ = check.whole("rank", rank), check.number("noise", noise), check.failure_rate(delta)
    bound, given = (
        check.number("reward_bound", reward_bound, positive=True),
        optional("exploration", exploration),
    )
    norm_bound = check.number("norm_bound", norm_bound, positive=True)

    def length(arms: ArmSet, horizon: int, design: Design) -> Scalar:
        n0 = theory.nuc_etc_exploration(design.value, horizon, rank, noise=noise, norm_bound=norm_bound)
        return jnp.maximum(n0, _FLOOR * rank**2 / design.value) if given is None else given

    penalty = optional("penalty", penalty, positive=False)
    return _explore_then_commit(nuclear_explorer(length, noise, bound, penalty, tol), rank)
