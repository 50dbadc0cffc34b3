"""Thompson sampling in growing batches. The linear and the low-rank policy differ in their prior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, record, replace
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import check_dense_fits, squared_norms
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phase, Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.estimators.likelihood import Likelihood
from lpa_jax.families import GAUSSIAN, as_family, refuse_noise, require_gaussian
from lpa_jax.linalg.kernels import invert_small
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.policies import posteriors
from lpa_jax.policies.parts import Tally, empty_tally, first_best, singular_rotation
from lpa_jax.policies.posteriors import Gaussian, Scales
from lpa_jax.policies.ridge import Evidence, low_rank_fit

_DRAWS = 32
"""Posterior draws for each block of rounds. Once batches are long, rounds share them."""
_CROSS = 8
"""The prior variance of the cross blocks, in isotropic ones. Less locks in a wrong first subspace."""
_LEAST_NOISE = 256
"""In rounding errors of the largest mean reward. With none, one answer would count as infinite evidence."""


@record
class _Learning:
    """What a policy keeps that learns its scales."""

    within: Array
    """The squared error within arms."""
    reach: Array
    spread: Array
    """The level's standard deviation. The last column of the posterior's root moves against it."""


@record
class _Belief:
    balanced: Balance
    options: Options
    tally: Tally
    scales: Scales
    learning: _Learning | None
    plain: Array
    """The mean under the isotropic prior."""
    posterior: Gaussian
    converged: Array

    @property
    def arms(self) -> ArmSet:
        return self.balanced.arms


def _start(key: Array, arms: ArmSet, horizon: Array, options: Options) -> _Belief:
    check_dense_fits(arms)
    balanced, p, zero = balance(arms), arms.dimension, jnp.zeros((), arms.dtype)
    back = jnp.kron(invert_small(balanced.columns.basis), invert_small(balanced.rows.basis))
    scales, learning = Scales(zero, options.noise, options.norm_bound), None
    if options.learn:
        reach = jnp.sqrt(jax.tree.map(jnp.square, arms).values(jnp.ones(arms.shape[1:], arms.dtype)).mean())
        scales, learning = scales._replace(norm=p**0.5 / reach), _Learning(zero, reach, zero + jnp.inf)
        back = jnp.pad(back, ((0, 0), (0, 1)))
    prior = Gaussian(jnp.zeros(p, arms.dtype), scales.norm / p**0.5 * back, balanced.resolved)
    return _Belief(
        balanced, options, empty_tally(arms), scales, learning, prior.mean, prior, balanced.resolved
    )


def _choose(key: Array, state: _Belief, rounds: Array, available: Array | None) -> Array:
    arms, (mean, root, _) = state.arms, state.posterior
    thetas = mean + jax.random.normal(key, (min(rounds.size, _DRAWS), root.shape[1]), arms.dtype) @ root.T
    best = first_best(jax.vmap(arms.values)(unvec(thetas, arms.shape)), available)
    return jnp.resize(best, rounds.shape)


def _absorb(state: _Belief, arms: Array, rewards: Array, live: Array) -> _Belief:
    tally, learning = state.tally.add(arms, rewards, live), state.learning
    if learning is not None:  # Welford's update
        before = jnp.where(state.tally.pulls > 0, state.tally.means, tally.means)
        squares = jnp.sum((rewards - before[arms]) * (rewards - tally.means[arms]), where=live)
        learning = replace(learning, within=learning.within + squares)
    return replace(state, tally=tally, learning=learning)


def _epoch(state: _Belief, played: Array) -> Array:
    return jnp.maximum(state.options.batch, state.options.growth * played)


def _noise(state: _Belief) -> Array:
    """The noise that the policy was told or has learnt, unless that is below what the dtype resolves."""
    level, told = jnp.abs(state.tally.means).max(), state.scales.noise
    if state.options.family is not GAUSSIAN:
        return jnp.ones_like(told)
    reach = state.scales.norm * jnp.exp(-state.balanced.log_volume / state.arms.dimension)
    level = jnp.where((level > 0) | (told > 0), level, reach)
    return jnp.maximum(told, _LEAST_NOISE * jnp.finfo(told.dtype).eps * level)


def _likelihood(state: _Belief) -> Likelihood:
    return Likelihood(state.arms, state.tally.counts, state.tally.sums, state.options.family)


def _evidence(state: _Belief) -> Evidence:
    """The tally as Gaussian rewards with no level. Clicks and counts are linearised at the plain mean."""
    if state.options.family is GAUSSIAN:
        return Evidence(state.tally.counts, state.tally.means - state.scales.level)
    data = _likelihood(state)
    working = data.linearised(data.values(unvec(state.plain, state.arms.shape)))
    return Evidence(working.counts, working.sums / jnp.where(working.counts > 0, working.counts, 1))


def _prior(state: _Belief, precision_root: Array) -> Array:
    """For the prior precision `precision_rootᵀ precision_root / S*²` on the user's `vec(Θ)`."""
    return _noise(state) / state.scales.norm * precision_root @ state.balanced.change


@compiled()
def _posterior(state: _Belief, precision_root: Array) -> Gaussian:
    """At the level in `state.scales`."""
    noise, told, prior = _noise(state), state.scales.noise, _prior(state, precision_root)
    if state.options.family is not GAUSSIAN:
        return posteriors.laplace(_likelihood(state), prior, state.plain)
    start = state.posterior.mean * (state.learning is None)  # learnt scales may have jumped since
    mean, root, resolved = posteriors.conjugate(state.arms, _evidence(state), prior, start)
    return Gaussian(mean, noise * root, (told == 0) | ((noise == told) & resolved))


def _with_plain(state: _Belief) -> tuple[_Belief, Gaussian, Array]:
    """The state with fresh scales, the posterior under the isotropic prior, and that prior."""
    if (learning := state.learning) is not None:
        tally = Evidence(state.tally.counts, state.tally.means)
        scales = posteriors.learn_scales(
            state.arms, tally, learning.within, state.balanced.change, learning.reach, state.scales
        )
        state = replace(state, scales=scales)
    isotropic = state.arms.dimension**0.5 * jnp.eye(state.arms.dimension, dtype=state.arms.dtype)
    plain = _posterior(state, isotropic)
    return replace(state, plain=plain.mean, converged=state.converged & plain.resolved), plain, isotropic


def _believing(state: _Belief, posterior: Gaussian, precision_root: Array, spread: Scalar) -> _Belief:
    """A policy that learns its scales sets the level free here."""
    mean, root, resolved = posterior
    if (learning := state.learning) is not None:
        noise = _noise(state)
        per_noise = posterior._replace(root=root / noise)
        level = posteriors.level_of(state.arms, _evidence(state), _prior(state, precision_root), per_noise)
        mean, root = mean - level.mean * level.shift, jnp.c_[root, noise * level.spread * level.shift]
        state = replace(
            state,
            scales=state.scales._replace(level=state.scales.level + level.mean),
            learning=replace(learning, spread=noise * level.spread),
        )
    return replace(
        state, posterior=Gaussian(mean, spread * root, resolved), converged=state.converged & resolved
    )


def _refresh_linear(state: _Belief, played: Array) -> _Belief:
    return _believing(*_with_plain(state), 1.0)


def _refresh_low_rank(state: _Belief, played: Array) -> _Belief:
    """Variances here are in units of S*²."""
    state, plain, _ = _with_plain(state)
    balanced, rank, bound, p = state.balanced, state.options.rank, state.scales.norm, state.arms.dimension
    start = unvec(plain.mean, state.arms.shape)
    fitted = low_rank_fit(balanced, _evidence(state), start, rank, _noise(state) * p**0.5 / bound, 2)
    rotation, values, block = singular_rotation(balanced.restore(fitted) / bound, rank)

    blur = jnp.sum((balanced.change @ plain.root / bound) ** 2) / p
    rotated_mean = rotation.T @ vec(balanced.restore(start)) / bound
    outside = jnp.sum(rotated_mean**2 * (block == 2)) / jnp.maximum(jnp.sum(block == 2), 1)
    least = 32 * jnp.finfo(bound.dtype).eps
    complement = jnp.clip(4 * (blur / jnp.maximum(values[rank - 1], least)) ** 2 + outside, least**2, 1 / p)
    variances = jnp.select([block == 0, block == 1], [1 / rank, min(_CROSS / p, 1 / rank)], complement)
    precision_root = (rotation / jnp.sqrt(variances)).T
    return _believing(state, _posterior(state, precision_root), precision_root, state.options.spread)


def _assess(refresh: Callable[[_Belief, Any], _Belief], state: _Belief) -> tuple[Array, Array]:
    arms, family = state.arms, state.options.family
    refreshes = 1 if family is GAUSSIAN and state.learning is None else 3  # each ends its iteration early
    state = jax.lax.fori_loop(0, refreshes, lambda _, state: refresh(state, 0), state)
    root = state.posterior.root / getattr(state.options, "spread", 1)
    eta = state.scales.level + arms.values(unvec(state.posterior.mean, arms.shape))
    variance = squared_norms(arms, root[:, : arms.dimension])
    if state.learning is not None:
        variance += (state.learning.spread - arms.values(unvec(root[:, -1], arms.shape))) ** 2
        variance = jnp.where(state.tally.counts.sum() > 1, variance, jnp.inf)
    return family.mean(eta), family.slope(eta) * jnp.sqrt(variance)


def _kind(name: str, refresh: Callable[[_Belief, Any], _Belief]) -> Phased:
    return Phased(
        name,
        _start,
        (Phase(_choose, None, _absorb, refresh, _epoch, assess=functools.partial(_assess, refresh)),),
    )


def _policy(kind: Phased, arguments: dict[str, Any]) -> Policy:
    family, told = as_family(arguments["family"]), (arguments["noise"], arguments["norm_bound"])
    refuse_noise(family, arguments["noise"])
    if arguments["learn"]:
        require_gaussian(family, "learn", "norm_bound, on the link scale")
        if check.concrete(told) and told != (1, 1):
            raise ValueError("learn finds the noise and the norm itself; leave out noise and norm_bound.")
    return kind.policy(arguments)


_LINEAR, _LOW_RANK = _kind("linear_thompson", _refresh_linear), _kind("lowrank_thompson", _refresh_low_rank)


def linear_thompson(
    *,
    noise: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    batch: int = 8,
    growth: float = 0.04,
    family: str = "gaussian",
    learn: bool = False,
) -> Policy:
    """Linear Thompson sampling with the prior variance `S*²/(d1·d2)` on every entry.

    Args:
        noise: σ. It is raised to 256 rounding errors of the largest mean reward; unless it was zero, that
            makes `converged` false.
        norm_bound: S*, the expected Frobenius norm of Θ*.
        batch: The fewest rounds between updates of the posterior.
        growth: After t rounds, the next update comes `max(batch, growth·t)` rounds later.
        family: As in `Samples`. For clicks and counts the posterior is Laplace's approximation, and
            `norm_bound` is on the link scale.
        learn: Learn the level of Gaussian rewards, `noise` and `norm_bound` from the rewards themselves.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.linear_thompson(), bandit, 5000).counts.argmax())
        5
    """
    return _policy(_LINEAR, locals())


def lowrank_thompson(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    batch: int = 8,
    growth: float = 0.04,
    spread: float = 0.75,
    family: str = "gaussian",
    learn: bool = False,
) -> Policy:
    """Thompson sampling with a prior that follows a rank-r fit. It has no regret proof.

    Before each batch it refits rank r and turns to that fit's singular bases. The prior variance is `S*²/r`
    on the r×r block and `8·S*²/p` on the cross blocks. On the complement it is the square of the error that a
    rank-r matrix leaves there, plus what the plain posterior finds there, which covers too low a rank.

    `spread` scales the posterior's standard deviation. Below 1 it lowers the usual regret, and makes a rare
    bad run worse. The other arguments are those of `linear_thompson`.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lowrank_thompson(), bandit, 5000).counts.argmax())
        5
    """
    return _policy(_LOW_RANK, locals())
