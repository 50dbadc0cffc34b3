"""Thompson sampling in growing batches. The linear and the low-rank policy differ in their prior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, record, replace
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import check_dense_fits
from lpa_jax.bandits.phases import Phase, Phased, factory
from lpa_jax.bandits.protocol import Policy
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies.parts import (
    Tally,
    absorb_into_tally,
    empty_tally,
    first_best,
    low_rank_fit,
    singular_rotation,
)

_DRAWS = 32
"""Posterior draws for each block of rounds. Once batches are long, rounds share them."""
_CROSS = 8
"""The prior variance of the cross blocks, in isotropic ones. Less locks in a wrong first subspace."""


@record
class _Belief:
    """`vec(Θ) ~ N(mean, root rootᵀ)`."""

    arms: ArmSet
    tally: Tally
    mean: Array
    root: Array


def _posterior(gram: Array, moment: Array, noise: Array, variances: Array) -> tuple[Array, Array]:
    root = cholesky_inverse_root(gram + jnp.diag(noise**2 / variances))
    return root @ (root.T @ moment), noise * root


def _choose(key: Array, state: _Belief, rounds: Array, available: Array | None) -> Array:
    arms, draws = state.arms, min(rounds.size, _DRAWS)
    thetas = state.mean + jax.random.normal(key, (draws, arms._size), arms.dtype) @ state.root.T
    best = first_best(jax.vmap(arms.values)(unvec(thetas, arms.shape)), available)
    return jnp.resize(best, rounds.shape)


Infer = Callable[[_Belief, Array, Array, Array, Array], tuple[Array, Array]]


def _thompson(
    infer: Infer, noise: Scalar, norm_bound: Scalar, batch: int, growth: float, rank: int | None
) -> Policy:
    bound = check.number("norm_bound", norm_bound, positive=True)
    noise, batch, growth = (
        check.number("noise", noise),
        check.whole("batch", batch),
        check.number("growth", growth),
    )

    @compiled()
    def refresh(state: _Belief, played: Array) -> _Belief:
        arms = state.arms
        gram, moment = arms._gram(state.tally.counts), vec(arms.combine(state.tally.sums))
        # A posterior needs some noise: without it, one exact answer would be taken as infinite evidence.
        sigma = jnp.maximum(
            noise, 1e-2 * bound * jnp.sqrt(jnp.trace(gram) / jnp.maximum(played, 1) / len(gram))
        )
        sigma = jnp.where(sigma > 0, sigma, 1).astype(arms.dtype)
        # Rounding must not make the Gram matrix indefinite, in any basis.
        gram += 4 * jnp.finfo(gram.dtype).eps * jnp.trace(gram) * jnp.eye(len(gram), dtype=gram.dtype)
        mean, root = infer(state, gram, moment, sigma, jnp.asarray(bound**2, arms.dtype))
        return replace(state, mean=mean, root=root)

    def start(arms: ArmSet, horizon: int) -> _Belief:
        check_dense_fits(arms)
        root = (bound / arms._size**0.5 * jnp.eye(arms._size)).astype(arms.dtype)
        return _Belief(arms, empty_tally(arms), jnp.zeros(arms._size, arms.dtype), root)

    def epoch(state: _Belief, played: Array) -> Array:
        return jnp.maximum(batch, growth * played).astype(jnp.int32)

    return Phased(start, (Phase(_choose, None, absorb_into_tally, refresh, epoch),), rank=rank).policy()


def _isotropic(
    state: _Belief, gram: Array, moment: Array, noise: Array, energy: Array
) -> tuple[Array, Array]:
    return _posterior(gram, moment, noise, jnp.full(len(gram), energy / len(gram)))


@factory
def linear_thompson(
    *, noise: Scalar = 1.0, norm_bound: Scalar = 1.0, batch: int = 8, growth: float = 0.04
) -> Policy:
    """Linear Thompson sampling with the prior variance `S*²/(d1·d2)` on every entry.

    Args:
        noise: σ.
        norm_bound: S*, the expected Frobenius norm of Θ*.
        batch: The fewest rounds between updates of the posterior.
        growth: After t rounds, the next update comes `max(batch, growth·t)` rounds later.
    """
    return _thompson(_isotropic, noise, norm_bound, batch, growth, None)


@factory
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
    rank, spread = check.whole("rank", rank), check.number("spread", spread, positive=True)

    def infer(state: _Belief, gram: Array, moment: Array, noise: Array, energy: Array) -> tuple[Array, Array]:
        arms, p = state.arms, len(gram)
        mean, root = _isotropic(state, gram, moment, noise, energy)
        ridge = noise**2 * p / energy + 4 * jnp.finfo(gram.dtype).eps * jnp.trace(gram)
        fitted = low_rank_fit(arms, state.tally, unvec(mean, arms.shape), rank, ridge, 2)
        rotation, values, block = singular_rotation(fitted, rank)
        blur = jnp.sum(root**2) / p
        outside = jnp.sum((rotation.T @ mean) ** 2 * (block == 2)) / jnp.maximum(jnp.sum(block == 2), 1)
        complement = jnp.minimum(energy / p, 4 * (blur / jnp.maximum(values[rank - 1], 1e-15)) ** 2 + outside)
        cross = jnp.minimum(_CROSS * energy / p, energy / rank)
        variances = jnp.select([block == 0, block == 1], [energy / rank, cross], complement)
        mean, root = _posterior(rotation.T @ gram @ rotation, rotation.T @ moment, noise, variances)
        return rotation @ mean, spread * rotation @ root

    return _thompson(infer, noise, norm_bound, batch, growth, rank)
