"""The optimistic linear bandit. OFUL and LowOFUL are this one policy with different priors.

A round needs no product per arm: with `u = V⁻¹a` and `v_k = <a_k, u>`, every mean and squared width takes a
rank-one update. Such updates drift, so each epoch ends by computing them afresh from the tally.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, record, replace
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import check_dense_fits, inverse_root, squared_norms
from lpa_jax.bandits.phases import Phase, Phased, factory
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies.parts import (
    Tally,
    absorb_into_tally,
    empty_tally,
    first_best,
    optional,
    singular_rotation,
)

REFRESH = 4096
"""The most rounds between fresh solves. Early epochs are shorter, since widths then fall fastest."""


@record
class Optimist:
    """Ridge regression with the prior precision `Λ = priorᵀ prior`, seen from every arm."""

    arms: ArmSet
    prior: Array
    tally: Tally
    inverse: Array
    """V⁻¹."""
    means: Array
    squared_widths: Array
    information: Array
    """`log det V + log(1/δ²) − log det Λ`."""
    baseline: Array
    """`information − log det V`."""
    noise: Array
    offset: Array


@compiled()
def begin(
    arms: ArmSet, rotation: Array, ridges: Array, tally: Tally, noise: Scalar, delta: Scalar, offset: Scalar
) -> Optimist:
    """Start from `tally`, with the prior precision `ridges` along the columns of `rotation`."""
    ridges = ridges.astype(arms.dtype)
    baseline = -2 * jnp.log(delta) - jnp.log(ridges).sum()
    baseline, noise, offset = (jnp.asarray(x, arms.dtype) for x in (baseline, noise, offset))
    prior = (rotation * jnp.sqrt(ridges)).T
    return solve(
        Optimist(arms, prior, tally, prior, tally.means, tally.means, baseline, baseline, noise, offset)
    )


def begin_isotropic(arms: ArmSet, ridge: Scalar, noise: Scalar, delta: Scalar, offset: Scalar) -> Optimist:
    check_dense_fits(arms)
    identity, ridges = jnp.eye(arms._size, dtype=arms.dtype), jnp.full(arms._size, ridge)
    return begin(arms, identity, ridges, empty_tally(arms), noise, delta, offset)


def begin_low_rank(
    arms: ArmSet,
    estimate: Array,
    rank: int,
    ridges: tuple[Scalar, Scalar],
    tally: Tally,
    noise: Scalar,
    delta: Scalar,
    offset: Scalar,
) -> Optimist:
    """LowOFUL's prior: the second ridge on the complement of the estimate's top `rank` subspaces."""
    check_dense_fits(arms)
    rotation, _, block = singular_rotation(estimate.astype(arms.dtype), rank)
    return begin(arms, rotation, jnp.where(block == 2, ridges[1], ridges[0]), tally, noise, delta, offset)


def solve(state: Optimist) -> Optimist:
    """Compute everything afresh from the tally."""
    arms, tally = state.arms, state.tally
    root = inverse_root(arms, tally.counts, state.prior)
    theta = jnp.zeros(arms._size, arms.dtype)
    for _ in range(2):  # the second pass corrects the rounding of the first
        pull = arms.combine(tally.counts * (tally.means - arms.values(unvec(theta, arms.shape))))
        theta += root @ (root.T @ (vec(pull) - state.prior.T @ (state.prior @ theta)))
    return replace(
        state,
        inverse=root @ root.T,
        means=arms.values(unvec(theta, arms.shape)),
        squared_widths=squared_norms(arms, root),
        information=state.baseline - 2 * jnp.log(jnp.diag(root)).sum(),
    )


def _choose(key: Array, state: Optimist, rounds: Array, available: Array | None) -> Array:
    radius = state.noise * jnp.sqrt(jnp.maximum(state.information, 0)) + state.offset
    return first_best(state.means + radius * jnp.sqrt(state.squared_widths), available)


def react(state: Optimist, arm: Array, reward: Array) -> Optimist:
    arms = state.arms
    u = state.inverse @ vec(arms.take(arm))
    v = arms.values(unvec(u, arms.shape))
    s = 1 + lax.dynamic_index_in_dim(v, arm, keepdims=False)
    surprise = reward - lax.dynamic_index_in_dim(state.means, arm, keepdims=False)
    return replace(
        state,
        inverse=state.inverse - u[:, None] * (u / s),
        means=state.means + v * (surprise / s),
        squared_widths=jnp.abs(state.squared_widths - v * v * (1 / s)),
        information=state.information + jnp.log(s),
    )


OPTIMISM = Phase(
    _choose,
    react,
    absorb_into_tally,
    refresh=lambda state, played: solve(state),
    epoch=lambda state, played: jnp.clip(played, 256, REFRESH),
)


@factory
def oful(
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    ridge: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    offset: Scalar | None = None,
) -> Policy:
    """OFUL on the flattened arms, with the radius `σ·√(log(det V / det Λ) + 2·log(1/δ)) + offset`.

    Args:
        noise: σ.
        delta: δ.
        ridge: λ, with Λ = λI.
        norm_bound: S*, a bound on the norm of Θ*.
        offset: By default `√λ·S*`.
    """
    noise, delta = check.number("noise", noise), check.failure_rate(delta)
    ridge, offset = check.number("ridge", ridge, positive=True), optional("offset", offset, positive=False)
    norm_bound = check.number("norm_bound", norm_bound)
    offset = ridge**0.5 * norm_bound if offset is None else offset
    return Phased(lambda arms, _: begin_isotropic(arms, ridge, noise, delta, offset), (OPTIMISM,)).policy()


@factory
def low_oful(
    estimate: ArrayLike,
    rank: int = 1,
    *,
    complement_ridge: Scalar,
    complement_bound: Scalar = 0.0,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    ridge: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
) -> Policy:
    """LowOFUL: OFUL that expects little of Θ* outside given subspaces. Its offset is `√λ·S* + √λ⊥·B⊥`.

    Args:
        estimate: A (d1, d2) matrix whose top `rank` singular vectors give the subspaces.
        rank: r.
        complement_ridge: λ⊥, the ridge on the block outside both subspaces.
        complement_bound: B⊥, a bound on the norm of Θ* in that block.
        noise: σ.
        delta: δ.
        ridge: λ, the ridge elsewhere.
        norm_bound: S*.
    """
    guess = check.floats("estimate", estimate, ("d1", "d2"))
    rank, noise, delta = (
        check.rank(rank, guess.shape),
        check.number("noise", noise),
        check.failure_rate(delta),
    )
    ridge = check.number("ridge", ridge, positive=True)
    outside = check.number("complement_ridge", complement_ridge, positive=True)
    offset = ridge**0.5 * check.number("norm_bound", norm_bound)
    offset += outside**0.5 * check.number("complement_bound", complement_bound)

    def start(arms: ArmSet, horizon: int) -> Optimist:
        check.has_shape("estimate", guess, arms.shape[1:])
        return begin_low_rank(arms, guess, rank, (ridge, outside), empty_tally(arms), noise, delta, offset)

    return Phased(start, (OPTIMISM,)).policy()
