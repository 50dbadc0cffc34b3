"""A Gaussian posterior of Θ*: what its forms share, and the choice among them."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.tangent import tangent_dimension
from lpa_jax.arms.units import squared_sizes
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Pulls
from lpa_jax.families import Family, as_family
from lpa_jax.parts.arm_span import has_small_span
from lpa_jax.parts.posteriors import Scales
from lpa_jax.parts.subspaces import Subspaces

_LEAST_NOISE = 256
"""The least noise, in rounding errors of the largest mean reward.

With zero, one reward would be infinite evidence.
"""
_LARGEST_DENSE = 256
"""Up to this d1·d2, the dense form takes no more than a few seconds for a run."""
_USE_THE_FACTORS = "use lowrank_thompson with factored=True"

Prior: TypeAlias = Callable[["Belief"], tuple[Subspaces, Array]]


class Learning(Node):
    """The extra state of a belief that learns its noise or its norm, and the common level of the rewards."""

    noise: bool
    norm: bool
    arm_norm: Array
    """The root-mean-square norm of the user's arms. It is zero if a sample of changing arms was all zeros."""
    level_in_span: Array
    """Whether the arms cannot tell the level from a part of Θ."""


class Belief(Node):
    """A Gaussian posterior of Θ*, for Thompson sampling on fixed or changing arms.

    A phase calls `add` in its `absorb`, `update` in its `refresh`, and `draw` to choose. For clicks and
    counts the posterior is Laplace's approximation. `start` chooses among three forms:

    | Form | For | Its matrices have the side |
    |---|---|---|
    | Dense | Any arms | d1·d2 |
    | In the arms' span | K dense arms, with K < d1·d2. It is exact. | K |
    | Factored | Bilinear and entry arms, and a `rank` | r·(d1 + d2 − r) |

    The factored form is the posterior on the tangent space at its own rank-r fit. On changing arms it keeps
    the features of every pull. The dense form keeps none there, so it replaces each block's likelihood by its
    quadratic expansion at the mode of that time.

    Attributes:
        status: `Status.UNRESOLVED` if the dtype cannot hold the posterior, or its mode was not found.
        factored: Whether it has the factored form.

    Examples:
        >>> arms = lpa.arms.entries(1, 2)
        >>> pulls = lpa.parts.Pulls(np.array([1]), np.array([3.0]), np.array([True]))
        >>> belief = lpa.parts.Belief.start(arms, noise=1.0, norm_bound=2.0).add(pulls).update()
        >>> round(float(belief.estimate[0, 1]), 3), belief.draw(key, 5, lpa.Offer(arms)).shape
        (2.0, (5, 2))
    """

    status: Array
    _family: Family
    _scales: Scales
    _learning: Learning | None
    factored: ClassVar[bool] = False

    @staticmethod
    @precise
    def start(
        arms: Arms,
        *,
        noise: Scalar | None = None,
        norm_bound: Scalar | None = None,
        family: str = "gaussian",
        learn: bool = False,
        rank: int | None = None,
        factored: bool | None = None,
        keep: int | Array | None = None,
    ) -> "Belief":
        """The isotropic prior, with the variance `norm_bound²/p` on every entry. See `linear_thompson`.

        It learns a `noise` or a `norm_bound` that is left out, and with `learn` both must be.

        The factored form needs the `rank`, and on changing arms the number of rounds to `keep`, which cannot
        be traced. By default it is taken where it can be, if d1·d2 is above 256 and at least twice the
        dimension k of the tangent space. Its isotropic prior has the variance `norm_bound²/k` on that space.
        """
        # The forms are subclasses of this one, so their modules import this module.
        from lpa_jax.parts import dense_belief, factored_belief, span_belief

        if learn and not (noise is None and norm_bound is None):
            raise ValueError("learn finds the noise and the norm itself; leave out noise and norm_bound.")
        arms, family = as_arms(arms), as_family(family)
        rank = None if rank is None else check.rank(rank, arms.shape)
        obstacle = _obstacle_to_factors(arms, rank, keep)
        if factored and obstacle:
            raise ValueError(f"factored=True needs {obstacle}; otherwise leave it out.")
        if rank is not None and not obstacle and (_is_large(arms, rank) if factored is None else factored):
            rounds = check.whole("keep", keep) if arms.changing else None
            return factored_belief.start(arms, noise, norm_bound, family, rank, rounds)
        if has_small_span(arms):
            return span_belief.start(arms, noise, norm_bound, family)
        if arms._are_pairs:
            arms._check_gram_fits(_USE_THE_FACTORS)
        return dense_belief.start(arms, noise, norm_bound, family)

    def add(self, pulls: Pulls) -> Self:
        """Keep a block for the next `update`."""
        raise NotImplementedError

    def update(self, prior: Prior | None = None, spread: Scalar = 1.0) -> Self:
        """The posterior from the blocks so far, with its standard deviations multiplied by `spread`.

        `prior(belief)` may read `belief.isotropic`. It gives `Subspaces`, and the prior variance of each of
        their coordinates in units of `norm_bound²`. By default the prior is isotropic. The factored form
        reads only the variances on the tangent space of those subspaces.
        """
        raise NotImplementedError

    def rank_for(self, rank: int) -> int | Array:
        """The rank to allow the estimate, if Θ* has this one.

        A level that is learnt takes a constant out of every reward. On a table, or on features with an
        intercept, what is left of Θ* then has one direction more.
        """
        if self._learning is None:
            return rank
        return jnp.minimum(rank + self._learning.level_in_span, min(self._sides))

    def isotropic(self, rank: int) -> tuple[Array, Array, Array]:
        """The posterior under the isotropic prior, in units of `norm_bound`.

        It gives the mean, a fit of `rank_for(rank)` from that mean, and the mean variance of an entry. In the
        factored form all three are on the tangent space, and the rank must be that of `start`.
        """
        raise NotImplementedError

    def draw(self, key: Array, n: int, offer: Offer) -> Array:
        """`<A, Θ>` for each arm on offer, under n draws of Θ from the posterior. The shape is (n, K)."""
        raise NotImplementedError

    @property
    def estimate(self) -> Array:
        """The posterior mean at the last `update`. A level that was learnt is not part of it."""
        raise NotImplementedError

    @property
    def coverage(self) -> Array:
        """How well the pulls so far have explored by themselves, from 0 to 1. On fixed arms it is zero.

        It is the posterior variance of the pulled arms over that of the arms on offer, each for a unit
        length. It nears one if the pulls vary as much as the offers do.
        """
        raise NotImplementedError

    def assess(self, prior: Prior | None = None) -> tuple[Array, Array]:
        """Each fixed arm's mean reward and its standard error, from all the blocks so far."""
        raise NotImplementedError

    @property
    def _sides(self) -> tuple[int, ...]:
        """(d1, d2)."""
        raise NotImplementedError

    @property
    def _learns_a_level(self) -> bool:
        return self._learning is not None and not self._family.noise_known

    def _noise_given(self, reward_size: Array, arm_unit: Array) -> Array:
        """The noise that was told or learnt, unless that is below what the dtype resolves."""
        told = self._scales.noise
        if self._family.noise_known:
            return jnp.ones_like(told)
        size = jnp.where((reward_size > 0) | (told > 0), reward_size, self._scales.norm * arm_unit)
        return jnp.maximum(told, _LEAST_NOISE * jnp.finfo(told.dtype).eps * size)


def first_scales(
    arms: ArmSet, noise: Scalar | None, norm: Scalar | None, family: Family, in_span: Callable[[], Array]
) -> tuple[Scales, Learning | None]:
    """The scales before any reward, and what is to be learnt. `in_span()` is `Learning.level_in_span`."""
    learns_noise, learning = noise is None and not family.noise_known, None
    if learns_noise or norm is None:
        arm_norm = jnp.sqrt(squared_sizes(arms).mean())
        level_in_span = jnp.bool_(False) if family.noise_known else in_span()
        learning = Learning(learns_noise, norm is None, arm_norm, level_in_span)
        if norm is None:
            norm = arms.dimension**0.5 / jnp.where(arm_norm > 0, arm_norm, 1)
    # Before the first reward, a scale that is to be learnt has no effect on the choices.
    zero = jnp.zeros((), arms.dtype)
    return Scales(zero, zero + (1 if noise is None else noise), zero + norm), learning


def _obstacle_to_factors(arms: ArmSet, rank: int | None, keep: Any) -> str | None:
    """What the factored form needs and does not have."""
    if rank is None:
        return "the rank"
    if not arms._are_pairs:
        return "bilinear or entry arms, from lpa.arms.bilinear(x, z) or lpa.arms.entries(d1, d2)"
    if arms.changing and (keep is None or not check.concrete(keep)):
        return "a horizon that is not traced, since it keeps every pull of changing arms"
    return None


def _is_large(arms: ArmSet, rank: int) -> bool:
    return arms.dimension > _LARGEST_DENSE and arms.dimension >= 2 * tangent_dimension(arms.shape, rank)
