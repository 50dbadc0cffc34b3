"""The dense form of a belief: a Gaussian posterior of all the coordinates of Θ*."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar, compiled, precise
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.whitening import squared_norms
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import qr
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.parts import posteriors
from lpa_jax.parts.belief import Belief, Prior, first_scales
from lpa_jax.parts.coordinates import balanced, check_room_for_a_regression
from lpa_jax.parts.penalised import laplace
from lpa_jax.parts.posteriors import Gaussian
from lpa_jax.parts.regression import Regression, low_rank_fit
from lpa_jax.parts.tally import Tally as TallyOfPulls


class DenseBelief(Regression, Belief):
    _arm_unit: Array
    """The geometric mean of the sizes of the user's features."""
    _level_error: Array
    """The standard deviation of a level that is learnt.

    The last column of the posterior's root is how Θ covaries with it.
    """
    _isotropic: Gaussian
    """The posterior under the isotropic prior."""
    _posterior: Gaussian
    _offered: Array | None
    """On changing arms, a root of the second moment of a sample of them."""

    @precise
    def add(self, pulls: Pulls) -> Self:
        if pulls.matrix is not None and self._family.noise_known:
            return self._add_linearised(self._entered(pulls))
        return super().add(pulls)

    @precise
    def update(self, prior: Prior | None = None, spread: Scalar = 1.0) -> Self:
        belief = self._with_fresh_scales()
        precision_root = belief._isotropic_root()
        posterior = _posterior_under(belief, precision_root)
        belief = belief.replace(_isotropic=posterior)._noting(posterior.resolved)
        if prior is not None:
            belief, precision_root = belief._under(prior)
            posterior = _posterior_under(belief, precision_root)
        belief, (mean, root, resolved) = belief._with_free_level(posterior, precision_root)
        return belief.replace(_posterior=Gaussian(mean, spread * root, resolved))._noting(resolved)

    @precise
    def isotropic(self, rank: int) -> tuple[Array, Array, Array]:
        (mean, root, _), norm, p = self._isotropic, self._scales.norm, self._tally.arms.dimension
        mean, coordinates = unvec(mean, self._shape), self._coordinates
        ridge_root = self._noise() * p**0.5 / norm
        most, used = min(rank + self._learns_a_level, *mean.shape), self.rank_for(rank)
        fitted = low_rank_fit(
            self._evidence(), coordinates, mean, rank=most, used=used, ridge_root=ridge_root, sweeps=2
        )
        variance = jnp.sum((coordinates.change @ root / norm) ** 2) / p
        return coordinates.restore(mean) / norm, coordinates.restore(fitted) / norm, variance

    @precise
    def draw(self, key: Array, n: int, offer: Offer) -> Array:
        (mean, root, _), arms = self._posterior, self._tally.arms
        thetas = unvec(mean + jax.random.normal(key, (n, root.shape[1]), arms.dtype) @ root.T, arms.shape)
        if self._tally._has_pseudo_arms:
            arms, thetas = offer.arms, self._coordinates.restore(thetas)
        return jax.vmap(arms.values)(thetas)

    @property
    def estimate(self) -> Array:
        return self._restored(self._posterior.mean)

    @property
    @precise
    def coverage(self) -> Array:
        pulled, root = self._tally.arms, self._posterior.root
        if self._offered is None:
            return jnp.zeros((), pulled.dtype)
        root = root / jnp.abs(root).max()

        def variance(rows: Array) -> Array:
            return jnp.sum((rows @ root) ** 2) / jnp.sum(rows**2)

        return jnp.clip(jnp.nan_to_num(variance(vec(pulled.dense())) / variance(self._offered)), 0, 1)

    @precise
    def assess(self, prior: Prior | None = None) -> tuple[Array, Array]:
        arms, family = self._tally.arms, self._family
        # One update takes only a few steps towards the mode.
        updates = 1 if not family.noise_known and self._learning is None else 3
        belief = jax.lax.fori_loop(0, updates, lambda _, belief: belief.update(prior), self)
        mean, root, _ = belief._posterior
        eta = belief._scales.level + arms.values(unvec(mean, arms.shape))
        variance = squared_norms(arms, root[:, : arms.dimension])
        if belief._learns_a_level:
            variance += (belief._level_error - arms.values(unvec(root[:, -1], arms.shape))) ** 2
            variance = jnp.where(belief._tally.size > 1, variance, jnp.inf)
        return family.mean(eta), family.slope(eta) * jnp.sqrt(variance)

    @property
    def _sides(self) -> tuple[int, ...]:
        return self._shape[1:]

    def _noise(self) -> Array:
        return self._noise_given(self._tally._reward_size, self._arm_unit)

    def _under(self, prior: Prior) -> tuple[Self, Array]:
        """The belief that is to have this prior, and a root of the prior's precision in units of the norm."""
        subspaces, variances = prior(self)
        return self, (subspaces.rotation / jnp.sqrt(variances)).T

    def _isotropic_root(self) -> Array:
        p = self._tally.arms.dimension
        return p**0.5 * jnp.eye(p, dtype=self._tally.arms.dtype)

    def _prior(self, precision_root: Array) -> Array:
        """The prior as rows of least squares.

        Its precision on the user's `vec(Θ)` is `precision_rootᵀ precision_root / S*²`.
        """
        return self._noise() / self._scales.norm * precision_root @ self._coordinates.change

    def _likelihood(self) -> Tally | None:
        """The likelihood of clicks or counts on fixed arms, or `None` if the tally holds Gaussian rewards."""
        tally = self._tally
        if not self._family.noise_known or tally._has_pseudo_arms:
            return None
        return tally._as_responses(self._family)

    def _evidence(self) -> Tally:
        """The tally as Gaussian rewards with no level. A likelihood is linearised at the isotropic mode."""
        tally, data = self._tally, self._likelihood()
        if data is None:
            return Tally(tally.arms, tally.counts, tally.means - self._scales.level * tally._ones)
        return data.linearised(data.values(unvec(self._isotropic.mean, self._shape)))

    def _add_linearised(self, pulls: Pulls) -> Self:
        """Add clicks or counts as the weighted Gaussian rewards that stand for them at the new mode."""
        assert pulls.matrix is not None
        tally, prior = self._tally, self._prior(self._isotropic_root())
        arms = DenseArms(jnp.where(pulls.live[:, None, None], pulls.matrix, 0).mT)
        data = Tally(
            arms, pulls.live.astype(arms.dtype), jnp.where(pulls.live, pulls.reward, 0), family=self._family
        )
        earlier = (
            jnp.concatenate([prior, tally.arms._as_dense().flat]),
            jnp.concatenate([0 * prior[0], tally.means]),
        )
        mode = laplace(data, *earlier, self._isotropic.mean)
        working = data.linearised(data.values(unvec(mode.mean, arms.shape)))
        root = jnp.sqrt(jnp.where(pulls.live, working.counts, 1))
        weighted = pulls.replace(matrix=root[:, None, None] * pulls.matrix, reward=working.sums / root)
        return self.replace(_tally=tally.add(weighted), _isotropic=mode)._noting(mode.resolved)

    def _with_fresh_scales(self) -> Self:
        if self._learning is None:
            return self
        change, arm_norm = self._coordinates.change, self._arm_norm()
        if self._family.noise_known:
            norm = posteriors.learn_norm(self._isotropic, change, arm_norm, self._scales.norm)
            return self.replace(_scales=self._scales._replace(norm=norm))
        learnt = self._learning.noise, self._learning.norm
        return self.replace(
            _scales=posteriors.learn_scales(self._tally, change, arm_norm, self._scales, learnt)
        )

    def _arm_norm(self) -> Array:
        """Changing arms that began as zeros show their size only as they are pulled."""
        assert self._learning is not None
        norm, tally = self._learning.arm_norm, self._tally
        if tally._has_pseudo_arms:
            pulled = vec(tally.arms.dense()) @ self._coordinates.inverted().change
            norm = jnp.where(norm > 0, norm, jnp.sqrt(jnp.sum(pulled**2) / jnp.maximum(tally.size, 1)))
        return jnp.where(norm > 0, norm, 1)

    def _with_free_level(self, posterior: Gaussian, precision_root: Array) -> tuple[Self, Gaussian]:
        """A belief that learns the level of Gaussian rewards lets it vary, by one more column in the root."""
        if not self._learns_a_level:
            return self, posterior
        (mean, root, resolved), noise = posterior, self._noise()
        per_noise = posterior._replace(root=root / noise)
        level = posteriors.level_of(
            self._evidence(), self._tally._ones, self._prior(precision_root), per_noise
        )
        belief = self.replace(
            _scales=self._scales._replace(level=self._scales.level + level.mean),
            _level_error=noise * level.error,
        )
        root = jnp.c_[root, noise * level.error * level.shift]
        return belief, Gaussian(mean - level.mean * level.shift, root, resolved)


@compiled()
def _posterior_under(belief: DenseBelief, precision_root: Array) -> Gaussian:
    """The posterior under a prior, with the common level of the rewards held at its present value."""
    noise, told, prior = belief._noise(), belief._scales.noise, belief._prior(precision_root)
    if (data := belief._likelihood()) is not None:
        return laplace(data, prior, 0 * prior[0], belief._isotropic.mean)
    # Start from zero if the scales are learnt, since they may have changed a lot.
    start = belief._posterior.mean * (belief._learning is None)
    mean, root, resolved = posteriors.conjugate(belief._evidence(), prior, start)
    return Gaussian(mean, noise * root, (told == 0) | ((noise == told) & resolved))


@compiled("family", fast_compile=True, in_parts=True)
def start(arms: ArmSet, noise: Scalar | None, norm: Scalar | None, family: Family) -> DenseBelief:
    check_room_for_a_regression(arms)
    here, p = balanced(arms), arms.dimension
    scales, learning = first_scales(arms, noise, norm, family, lambda: posteriors.spans_a_constant(here.arms))
    has_level = learning is not None and not family.noise_known
    root = scales.norm / p**0.5 * here.inverse.change
    prior = Gaussian(jnp.zeros(p, arms.dtype), root, jnp.bool_(True))
    return DenseBelief(
        status=here.status,
        _family=family,
        _coordinates=here.coordinates,
        _arm_unit=jnp.exp(-here.log_volume / p),
        _tally=TallyOfPulls.start(arms)._in(here),
        _scales=scales,
        _learning=learning,
        _level_error=jnp.full((), jnp.inf, arms.dtype),
        _isotropic=prior,
        _posterior=prior._replace(root=jnp.pad(root, ((0, 0), (0, int(has_level))))),
        _offered=qr(vec(here.arms.dense()))[1] if arms.changing else None,
    )
