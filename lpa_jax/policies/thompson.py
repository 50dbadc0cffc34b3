"""Thompson sampling in growing batches. The linear and the low-rank policy differ in their prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar, compiled, record, replace
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import check_dense_fits
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phase, Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.kernels import invert_small
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies.parts import Tally, absorb_into_tally, empty_tally, first_best, singular_rotation
from lpa_jax.policies.ridge import low_rank_fit, quick_inverse_root, ridge_mean

_DRAWS = 32
"""Posterior draws for each block of rounds. Once batches are long, rounds share them."""
_CROSS = 8
"""The prior variance of the cross blocks, in isotropic ones. Less locks in a wrong first subspace."""
_LEAST_NOISE = 256
"""In rounding errors of the largest mean reward. With none, one answer would count as infinite evidence."""


class _Gaussian(NamedTuple):
    """`vec(Θ) ~ N(mean, root rootᵀ)`, in balanced coordinates."""

    mean: Array
    root: Array
    resolved: Array


@record
class _Belief:
    balanced: Balance
    options: Options
    tally: Tally
    posterior: _Gaussian
    converged: Array

    @property
    def arms(self) -> ArmSet:
        return self.balanced.arms


def _start(key: Array, arms: ArmSet, horizon: Array, options: Options) -> _Belief:
    check_dense_fits(arms)
    balanced, p = balance(arms), arms.dimension
    back = jnp.kron(invert_small(balanced.columns.basis), invert_small(balanced.rows.basis))
    prior = _Gaussian(jnp.zeros(p, arms.dtype), options.norm_bound / p**0.5 * back, balanced.resolved)
    return _Belief(balanced, options, empty_tally(arms), prior, balanced.resolved)


def _choose(key: Array, state: _Belief, rounds: Array, available: Array | None) -> Array:
    arms, (mean, root, _) = state.arms, state.posterior
    thetas = mean + jax.random.normal(key, (min(rounds.size, _DRAWS), arms.dimension), arms.dtype) @ root.T
    best = first_best(jax.vmap(arms.values)(unvec(thetas, arms.shape)), available)
    return jnp.resize(best, rounds.shape)


def _epoch(state: _Belief, played: Array) -> Array:
    return jnp.maximum(state.options.batch, state.options.growth * played)


def _noise(state: _Belief) -> Array:
    """The noise that the policy was told, unless that is below what the dtype resolves."""
    level, told = jnp.abs(state.tally.means).max(), state.options.noise
    reach = state.options.norm_bound * jnp.exp(-state.balanced.log_volume / state.arms.dimension)
    level = jnp.where((level > 0) | (told > 0), level, reach)
    return jnp.maximum(told, _LEAST_NOISE * jnp.finfo(told.dtype).eps * level)


@compiled()
def _posterior(state: _Belief, precision_root: Array) -> _Gaussian:
    """For the prior precision `precision_rootᵀ precision_root / S*²` on the user's `vec(Θ)`."""
    noise, told = _noise(state), state.options.noise
    prior = noise / state.options.norm_bound * precision_root @ state.balanced.change
    root, floor_matters = quick_inverse_root(state.arms, state.tally.counts, prior)
    mean = ridge_mean(state.arms, state.tally, prior, root, state.posterior.mean)
    return _Gaussian(mean, noise * root, (told == 0) | ((noise == told) & ~floor_matters))


def _isotropic(state: _Belief) -> _Gaussian:
    p = state.arms.dimension
    return _posterior(state, p**0.5 * jnp.eye(p, dtype=state.arms.dtype))


def _believing(state: _Belief, posterior: _Gaussian) -> _Belief:
    return replace(state, posterior=posterior, converged=state.converged & posterior.resolved)


def _refresh_linear(state: _Belief, played: Array) -> _Belief:
    return _believing(state, _isotropic(state))


def _refresh_low_rank(state: _Belief, played: Array) -> _Belief:
    """Variances here are in units of S*²."""
    balanced, rank, bound = state.balanced, state.options.rank, state.options.norm_bound
    plain, shape, p = _isotropic(state), state.arms.shape, state.arms.dimension
    start = unvec(plain.mean, shape)
    fitted = low_rank_fit(balanced, state.tally, start, rank, _noise(state) * p**0.5 / bound, 2)
    rotation, values, block = singular_rotation(balanced.restore(fitted) / bound, rank)

    blur = jnp.sum((balanced.change @ plain.root / bound) ** 2) / p
    rotated_mean = rotation.T @ vec(balanced.restore(start)) / bound
    outside = jnp.sum(rotated_mean**2 * (block == 2)) / jnp.maximum(jnp.sum(block == 2), 1)
    least = 32 * jnp.finfo(bound.dtype).eps
    complement = jnp.clip(4 * (blur / jnp.maximum(values[rank - 1], least)) ** 2 + outside, least**2, 1 / p)
    variances = jnp.select([block == 0, block == 1], [1 / rank, min(_CROSS / p, 1 / rank)], complement)
    mean, root, resolved = _posterior(state, (rotation / jnp.sqrt(variances)).T)
    return _believing(state, _Gaussian(mean, state.options.spread * root, resolved & plain.resolved))


_LINEAR = Phased(
    "linear_thompson", _start, (Phase(_choose, None, absorb_into_tally, _refresh_linear, _epoch),)
)
_LOW_RANK = Phased(
    "lowrank_thompson", _start, (Phase(_choose, None, absorb_into_tally, _refresh_low_rank, _epoch),)
)


def linear_thompson(
    *, noise: Scalar = 1.0, norm_bound: Scalar = 1.0, batch: int = 8, growth: float = 0.04
) -> Policy:
    """Linear Thompson sampling with the prior variance `S*²/(d1·d2)` on every entry.

    Args:
        noise: σ. It is raised to 256 rounding errors of the largest mean reward; unless it was zero, that
            makes `converged` false.
        norm_bound: S*, the expected Frobenius norm of Θ*.
        batch: The fewest rounds between updates of the posterior.
        growth: After t rounds, the next update comes `max(batch, growth·t)` rounds later.
    """
    return _LINEAR.policy(locals())


def lowrank_thompson(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    batch: int = 8,
    growth: float = 0.04,
    spread: float = 0.75,
) -> Policy:
    """Thompson sampling with a prior that follows a rank-r fit. It has no regret proof.

    Before each batch it refits rank r and turns to that fit's singular bases. The prior variance is `S*²/r`
    on the r×r block and `8·S*²/p` on the cross blocks. On the complement it is the square of the error that a
    rank-r matrix leaves there, plus what the plain posterior finds there, which covers too low a rank.

    `spread` scales the posterior's standard deviation. Below 1 it lowers the usual regret, and makes a rare
    bad run worse. The other arguments are those of `linear_thompson`.
    """
    return _LOW_RANK.policy(locals())
