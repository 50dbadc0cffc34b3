"""The optimistic linear bandit. OFUL and LowOFUL are this one policy with different priors.

A round needs no product per arm: with `u = V⁻¹a` and `v_k = <a_k, u>`, every mean and squared width takes a
rank-one update. Such updates drift, so each epoch ends by computing them afresh from the tally.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, largest_lane, record, replace
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import ArmSet, values_in_a_round
from lpa_jax.arms.whitening import check_dense_fits, floored_inverse_root, squared_norms
from lpa_jax.bandits.options import Options, as_given, positive
from lpa_jax.bandits.phases import Phase, Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies.parts import Tally, absorb_into_tally, empty_tally, first_best, singular_rotation
from lpa_jax.policies.ridge import ridge_mean

REFRESH = 4096
"""The most rounds between fresh solves. Early epochs are shorter, since widths then fall fastest."""
_DRIFT = 2e-3
"""The relative error that rank-one updates may gather in a width."""
_VECTOR = 8
"""Rows of whole vectors spare a CPU the slow, masked end of each."""


class Confidence(NamedTuple):
    """The radius `noise·√(log(det V / det Λ) + 2·log(1/delta)) + offset`."""

    noise: Array
    delta: Array
    offset: Array


@record
class Optimist:
    """Ridge regression on balanced arms with the prior precision `Λ = priorᵀ prior`, seen from every arm."""

    arms: ArmSet
    prior: Array
    tally: Tally
    inverse: Array
    """V⁻¹, with columns of zeros up to a multiple of `_VECTOR`."""
    means: Array
    squared_widths: Array
    information: Array
    """`log det V + log(1/δ²) − log det Λ`."""
    baseline: Array
    """`information − log det V`."""
    noise: Array
    offset: Array
    trusted: Array
    """For how many rounds after the last solve rank-one updates stay accurate."""
    converged: Array


@compiled()
def begin(balanced: Balance, rotation: Array, ridges: Array, tally: Tally, radius: Confidence) -> Optimist:
    """Start from `tally`, with the prior precision `ridges` along the columns of `rotation`."""
    prior = (rotation * jnp.sqrt(ridges)).T @ balanced.change
    baseline = -2 * jnp.log(radius.delta) - jnp.log(ridges).sum() - 2 * balanced.log_volume
    unsolved = Optimist(
        arms=balanced.arms,
        prior=prior,
        tally=tally,
        inverse=_padded(prior),
        means=tally.means,
        squared_widths=tally.means,
        information=baseline,
        baseline=baseline,
        noise=radius.noise,
        offset=radius.offset,
        trusted=jnp.int32(0),
        converged=balanced.resolved,
    )
    return solve(unsolved)


def begin_isotropic(balanced: Balance, ridge: Array, radius: Confidence) -> Optimist:
    arms = balanced.arms
    check_dense_fits(arms)
    identity, ridges = jnp.eye(arms.dimension, dtype=arms.dtype), jnp.full(arms.dimension, ridge)
    return begin(balanced, identity, ridges, empty_tally(arms), radius)


def begin_low_rank(
    arms: ArmSet, estimate: Array, rank: int, ridges: tuple[Array, Array], tally: Tally, radius: Confidence
) -> Optimist:
    """LowOFUL's prior: the second ridge on the complement of the estimate's top `rank` subspaces."""
    check_dense_fits(arms)
    rotation, _, block = singular_rotation(estimate, rank)
    return begin(balance(arms), rotation, jnp.where(block == 2, ridges[1], ridges[0]), tally, radius)


@compiled()
def solve(state: Optimist) -> Optimist:
    """Compute everything afresh from the tally."""
    arms, tally = state.arms, state.tally
    root, floor_matters = floored_inverse_root(arms, tally.counts, state.prior)
    theta = ridge_mean(arms, tally, state.prior, root, jnp.zeros(arms.dimension, arms.dtype))
    squared_widths = squared_norms(arms, root)
    # A width falls to about one in a single pull, and keeps the rounding error of the terms that made it.
    terms = jax.tree.map(jnp.square, arms).values(unvec(jnp.sum(root**2, axis=1), arms.shape))
    rounding = jnp.finfo(arms.dtype).eps * jnp.maximum(squared_widths, terms).max()
    return replace(
        state,
        inverse=_padded(root @ root.T),
        means=arms.values(unvec(theta, arms.shape)),
        squared_widths=squared_widths,
        information=state.baseline - 2 * jnp.log(jnp.diag(root)).sum(),
        trusted=jnp.clip(jnp.nan_to_num(_DRIFT / rounding, nan=REFRESH), 1, REFRESH).astype(jnp.int32),
        converged=state.converged & ~floor_matters,
    )


def _padded(matrix: Array) -> Array:
    return jnp.pad(matrix, ((0, 0), (0, -len(matrix) % _VECTOR)))


def _choose(key: Array, state: Optimist, rounds: Array, available: Array | None) -> Array:
    radius = state.noise * jnp.sqrt(jnp.maximum(state.information, 0)) + state.offset
    return first_best(state.means + radius * jnp.sqrt(state.squared_widths), available)


def react(state: Optimist, arm: Array, reward: Array) -> Optimist:
    arms = state.arms
    padded_u = vec(arms.take(arm)) @ state.inverse
    u = padded_u[: arms.dimension]
    v = values_in_a_round(arms, unvec(u, arms.shape))
    s = 1 + lax.dynamic_index_in_dim(v, arm, keepdims=False)
    surprise = reward - lax.dynamic_index_in_dim(state.means, arm, keepdims=False)
    return replace(
        state,
        inverse=state.inverse - u[:, None] * (padded_u / s),
        means=state.means + v * (surprise / s),
        squared_widths=jnp.abs(state.squared_widths - v * v * (1 / s)),
        information=state.information + jnp.log(s),
    )


def _epoch(state: Optimist, played: Array) -> Array:
    """The same in every lane of a `vmap`: a fresh solve changes nothing but rounding."""
    return jnp.minimum(jnp.clip(played, 256, REFRESH), -largest_lane(-state.trusted))


def _assess(state: Optimist) -> tuple[Array, Array]:
    return state.means, state.noise * jnp.sqrt(state.squared_widths)


OPTIMISM = Phase(
    _choose, react, absorb_into_tally, lambda state, played: solve(state), _epoch, assess=_assess, unroll=4
)


def _start_oful(key: Array, arms: ArmSet, horizon: Array, options: Options) -> Optimist:
    offset = options.ridge**0.5 * options.norm_bound if options.offset is None else options.offset
    return begin_isotropic(balance(arms), options.ridge, Confidence(options.noise, options.delta, offset))


def _start_low_oful(key: Array, arms: ArmSet, horizon: Array, options: Options) -> Optimist:
    check.has_shape("estimate", options.estimate, arms.shape[1:])
    ridges = options.ridge, options.complement_ridge
    offset = ridges[0] ** 0.5 * options.norm_bound + ridges[1] ** 0.5 * options.complement_bound
    radius = Confidence(options.noise, options.delta, offset)
    return begin_low_rank(arms, options.estimate, options.rank, ridges, empty_tally(arms), radius)


_OFUL = Phased("oful", _start_oful, (OPTIMISM,))
_LOW_OFUL = Phased("low_oful", _start_low_oful, (OPTIMISM,))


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
        ridge: λ, with Λ = λI. It is in the units of a squared arm.
        norm_bound: S*, a bound on the norm of Θ*.
        offset: By default `√λ·S*`.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.oful(), bandit, 5000).counts.argmax())
        5
    """
    return _OFUL.policy(locals(), ridge=positive, norm_bound=check.number)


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

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> policy = lpa.policies.low_oful(bandit.theta, complement_ridge=100)
        >>> int(lpa.simulate(key, policy, bandit, 5000).counts.argmax())
        5
    """
    estimate = check.floats("estimate", estimate, ("d1", "d2"))
    check.rank(rank, estimate.shape)
    return _LOW_OFUL.policy(
        locals(), estimate=as_given, ridge=positive, complement_ridge=positive, norm_bound=check.number
    )
