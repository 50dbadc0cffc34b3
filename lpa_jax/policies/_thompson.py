"""Thompson sampling in growing batches. The linear and the low-rank policy differ in their prior."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from lpa_jax import Offer, Policy, parts
from lpa_jax.arms import ArmSet

_DRAWS = 32
"""Posterior draws for each block of rounds on fixed arms. Once batches are long, rounds share them."""
_FACTORED_BLOCK = 4096
"""The factored form has so many arms that the draws cost more than an update, so its blocks are longer."""
_CROSS_VARIANCE_RATIO = 3
"""The prior variance of the cross blocks, as a multiple of the isotropic prior's."""
_FACTORED_CROSS_SQUARES = 2
"""In the factored form, about what the variances of the cross blocks add up to, in units of S*²/r.

A fit on few arms may lie far from Θ*. At large sizes the other rule denies that, and runs stay on a wrong
arm.
"""
_MIN_SPREAD_SHARE = 0.1
"""The least share of `spread` that is kept, however well the changing arms explore by themselves."""


@parts.algorithm
def linear_thompson(
    *,
    noise: float | Array | None = parts.TOLD,
    norm_bound: float | Array | None = parts.TOLD,
    batch: int = 8,
    growth: float = 0.04,
    family: str = parts.TOLD,
    learn: bool | None = None,
) -> Policy:
    """Linear Thompson sampling with the prior variance `S*²/(d1·d2)` on every entry.

    It is that of [Agrawal and Goyal (2013)](https://arxiv.org/abs/1209.3352), without their inflation of the
    posterior, and updated in growing batches. For Gaussian rewards, with p = d1·d2:

        V = (σ²·p/S*²)·I + Σ aaᵀ
        draw θ ~ N(V⁻¹·Σ y·a, σ²·V⁻¹), and pull argmax aᵀθ

    Args:
        noise: σ. It is raised to 256 rounding errors of the largest mean reward; unless it was zero, that
            makes `converged` false.
        norm_bound: S*, the expected Frobenius norm of Θ*.
        batch: The fewest rounds between updates of the posterior.
        growth: After t rounds, the next update comes `max(batch, growth·t)` rounds later.
        family: As in `Samples`. For clicks and counts the posterior is Laplace's approximation, and
            `norm_bound` is on the link scale.
        learn: Learn `norm_bound` from the rewards themselves, and for Gaussian ones `noise` and a level too.
            By default it learns those of the two that it is neither given nor told.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.linear_thompson(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        belief = parts.Belief.start(arms, noise=noise, norm_bound=norm_bound, family=family)
        return _Thompson(belief, batch=batch, growth=growth)

    return parts.phased(start, changing_arms=True)


@parts.algorithm
def lowrank_thompson(
    rank: int = parts.TOLD,
    *,
    noise: float | Array | None = parts.TOLD,
    norm_bound: float | Array | None = parts.TOLD,
    batch: int = 8,
    growth: float = 0.04,
    spread: float = 0.75,
    family: str = parts.TOLD,
    learn: bool | None = None,
    factored: bool | None = None,
) -> Policy:
    """Thompson sampling with a prior that follows a rank-r fit. It has no regret proof.

    It is this package's own. Before each batch it refits rank r, and rotates to that fit's singular bases.
    There the prior variances are

        r×r block:     S*²/r
        cross blocks:  S*²·min(3/p, 1/r)
        complement:    min((2v/s_r)² + e, S*²/p)

    Here v is the mean posterior variance of an entry under the isotropic prior, and s_r the fit's r-th
    singular value. e is the mean square which that posterior finds on the complement beyond its noise, so too
    low a rank is survived. If the policy learns a level, r is `Belief.rank_for` the rank.

    With `factored`, on bilinear or entry arms, it drops the complement, and keeps only the other
    `k = r·(d1 + d2 − r)` coordinates. The cross blocks then have the variance `S*²·min(2/k, 1)/r`. What Θ*
    has beyond the rank is learnt only arm by arm, so too low a rank costs more. By default the form is chosen
    by size, as in `parts.Belief.start`.

    What a pull teaches is worth more while many rounds remain, so pass the true horizon. After t of T rounds,
    the posterior's standard deviation is scaled by `spread·√(0.6·min(log(1 + T/t), 4))`, which stops falling
    at T. Arms that change do some of the exploring, so there it is also scaled by `1 − Belief.coverage`, and
    by at least 0.1. A lower `spread` lowers the usual regret, and makes a rare bad run worse. The other
    arguments are those of `linear_thompson`.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lowrank_thompson(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        belief = parts.Belief.start(
            arms,
            noise=noise,
            norm_bound=norm_bound,
            family=family,
            rank=rank,
            factored=factored,
            keep=horizon,
        )
        return _LowRankThompson(belief, batch=batch, growth=growth, rank=rank, spread=spread, horizon=horizon)

    return parts.phased(start, changing_arms=True, keeps_rounds=True)


class _Thompson(parts.Phase):
    belief: parts.Belief
    batch: float | Array
    growth: float | Array

    @property
    def block(self) -> int:  # type: ignore[override]
        return _FACTORED_BLOCK if self.belief.factored else parts.Phase.block

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return offer.best(self.belief.draw(key, 1, offer)[0])

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        return jnp.resize(offer.best(self.belief.draw(key, min(len(rounds), _DRAWS), offer)), rounds.shape)

    def absorb(self, pulls: parts.Pulls) -> Self:
        return self.replace(belief=self.belief.add(pulls))

    def epoch(self, played: Array) -> Array:
        return jnp.maximum(self.batch, self.growth * played)

    def refresh(self, played: Array) -> Self:
        return self.replace(belief=self.belief.update())

    @property
    def estimate(self) -> Array:
        return self.belief.estimate

    @property
    def status(self) -> Array:
        return self.belief.status


class _LowRankThompson(_Thompson):
    rank: int
    spread: float | Array
    horizon: Array

    def refresh(self, played: Array) -> Self:
        share_to_explore = jnp.maximum(1 - self.belief.coverage, _MIN_SPREAD_SHARE)
        horizons = jnp.maximum(self.horizon / played.astype(share_to_explore.dtype), 1)
        horizon_factor = 0.6 * jnp.minimum(jnp.log1p(horizons), 4)
        return self.replace(
            belief=self.belief.update(self.prior, self.spread * horizon_factor**0.5 * share_to_explore)
        )

    def prior(self, belief: parts.Belief) -> tuple[parts.Subspaces, Array]:
        """The subspaces of a rank-r fit, and the variances on them in units of S*²."""
        (mean, fitted, variance), rank = belief.isotropic(self.rank), belief.rank_for(self.rank)
        subspaces, p, least = parts.Subspaces.of(fitted, rank), mean.size, 32 * jnp.finfo(mean.dtype).eps

        # A rank-r matrix leaves on the complement about the product of the errors of its two subspaces.
        subspace_error = 2 * variance / jnp.maximum(subspaces.singular_values[rank - 1], least)
        outside = subspaces.by_block(inner=0, cross=0, complement=1)
        found_outside = jnp.sum(subspaces.rotated(mean) ** 2 * outside) / jnp.maximum(outside.sum(), 1)
        from_noise = variance * (1 - p * variance)
        complement = jnp.clip(subspace_error**2 + jnp.maximum(found_outside - from_noise, 0), least**2, 1 / p)

        inner = 1 / jnp.asarray(rank, least.dtype)
        on_tangent = rank * (sum(mean.shape) - rank)
        cross = _FACTORED_CROSS_SQUARES * inner / on_tangent if belief.factored else _CROSS_VARIANCE_RATIO / p
        cross = jnp.minimum(jnp.asarray(cross, inner.dtype), inner)
        return subspaces, subspaces.by_block(inner=inner, cross=cross, complement=complement)
