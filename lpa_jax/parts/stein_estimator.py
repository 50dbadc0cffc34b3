"""The Stein estimator of G-ESTT and G-ESTS."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.bandits.phase import Pulls
from lpa_jax.design.inverse import Inverse, dense_inverse, invert
from lpa_jax.estimators.catoni import Residuals, catoni_sum
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.factored_fit import FactoredFit
from lpa_jax.parts.link import Link
from lpa_jax.parts.streaming import least_squares
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status, worst


def stein(rank: int, link: Link, *, delta: Scalar = 0.2) -> Estimator:
    """For the frames: the mean of `ψ(ν·(y − m(0))·Q⁻¹a)/ν`, where ψ is `lpa.catoni`.

    By Stein's identity this estimates a positive multiple of Θ*, whatever the link, if the arms are Gaussian.
    A finite set has no density, so `Q⁻¹a`, the score of its Gaussian approximation, stands in for its own.
    Taking off m(0) changes no expectation under a true score, and removes a bias if the arms are not centred.

    With M as `Exploration.score_variance`, and σ and R from the `link`, ν is
    `√(2·log(2·(d1 + d2)/δ) / ((4σ² + R²)·M·(d1 + d2)·n₀))`. The singular values are not thresholded.

    On changing arms Q is that of the pulled arms. After pulls that have not followed the design, this is
    `least_squares` of this rank, on `y − m(0)`.

    Examples:
        >>> estimator = lpa.parts.stein(1, lpa.parts.Link.of("bernoulli", bound=2.0))
        >>> policy = lpa.policies.explore_then_commit("uniform", estimator, exploration=2000)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.4, 1], [1, 0, 2]), family="bernoulli")
        >>> int(lpa.simulate(key, policy, bandit, 5000).recommended)
        5
    """
    if not isinstance(link, Link):
        raise ValueError(f"link must come from lpa.parts.Link.of, not be {link!r}.")
    return _Stein(check.whole("rank", rank), link, check.failure_rate(delta))


class _Sum(Summary):
    """The sum of the terms `ψ(ν·(y − centre)·Q⁻¹a)`."""

    inverse: Inverse
    scale: Array
    centre: Array
    total: Array

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        return self.replace(total=self.total + self.terms(plan.arms, pulls.arm, pulls.reward, pulls.live))

    def terms(self, arms: ArmSet, index: Array, rewards: Array, live: Array) -> Array:
        residuals = Residuals(index, rewards - self.centre, None, self.scale, (0, live.sum()))
        return catoni_sum(arms, self.inverse, residuals)


class _Stein(Estimator):
    rank: int
    link: Link
    delta: Scalar
    reads_rounds: ClassVar[bool] = True

    def on_factors(self) -> Estimator:
        link = self.link
        return FactoredFit(self.rank, link.noise, link.reward_bound, link.family.mean(jnp.zeros(())))

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        check.rank(self.rank, plan.arms.shape)
        if plan.arms.changing:
            return Summary()
        # A product design gives each term rank one, so that ψ needs no decomposition.
        return self._empty_sum(plan, invert(*plan._structured), plan.score_variance)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        if plan.arms.changing:
            return self._from_rounds(tally, plan)
        assert isinstance(summary, _Sum)
        if plan.on_design:
            return found_in(summary.total / (summary.scale * jnp.maximum(tally.size, 1)), plan.arms)
        fallback = least_squares(self.rank, noise=self.link.noise, reward_bound=self.link.reward_bound)
        return fallback.conclude(summary, tally.replace(means=tally.means - summary.centre), plan)

    def _from_rounds(self, tally: Tally, plan: Exploration) -> Found:
        assert tally._rounds is not None
        n = jnp.maximum(tally.size, 1).astype(plan.arms.dtype)
        root, singular = floored_inverse_root(tally.arms, tally.counts / n)
        empty = self._empty_sum(plan, dense_inverse(root, plan.arms), jnp.sum(root**2, axis=1).max())
        total = tally._rounds.fold(
            lambda arms, counts, rewards: empty.terms(arms, jnp.arange(len(arms)), rewards, counts > 0)
        )
        found = found_in(total / (empty.scale * n), plan.arms)
        covered = ~singular | (plan.length >= plan.horizon)
        return found._replace(status=worst(found.status, Status.TOO_FEW_SAMPLES.unless(covered)))

    def _empty_sum(self, plan: Exploration, inverse: Inverse, score_variance: Array) -> _Sum:
        link, dtype, sides = self.link, plan.arms.dtype, sum(plan.arms.shape[1:])
        scale = jnp.sqrt(2 * jnp.log(2 * sides / self.delta) / (score_variance * sides * plan.length))
        scale /= jnp.hypot(2 * link.noise, link.reward_bound)
        centre = link.family.mean(jnp.zeros((), dtype))
        return _Sum(inverse, scale.astype(dtype), centre, plan.arms._zero_matrix())
