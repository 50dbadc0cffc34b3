"""The optimistic generalised linear bandit."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax._jax import Scalar, only_if, precise
from lpa_jax.arms.sets import Arms, as_arms
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase, Pulls, whole_rounds
from lpa_jax.families import Family
from lpa_jax.linalg.vec import unvec
from lpa_jax.parts.link import Link
from lpa_jax.parts.optimism import Optimism
from lpa_jax.parts.penalised import exact_mode
from lpa_jax.parts.ridge import Ridge
from lpa_jax.parts.subspaces import Subspaces
from lpa_jax.parts.tally import Tally


def generalised_optimism(
    arms: Arms,
    tally: Tally,
    ridge: ArrayLike,
    *,
    link: Link,
    delta: Scalar,
    offset: Scalar,
    multiplier: Scalar = 1.0,
    batch: Scalar = 1,
    growth: Scalar = 0.0,
    subspaces: Subspaces | None = None,
) -> Phase:
    """The phase that pulls the arm with the highest `m(<A, Θ̂>) + radius·√(aᵀV⁻¹a)`.

    Θ̂ maximises the likelihood under the penalty `θᵀΛθ/2`. With the c, k and σ of the `link`, V is
    `Λ/c + Σ aaᵀ`, and the radius is `multiplier·(k/c)·(σ·√(log(det V / det(Λ/c)) + 2·log(1/δ)) + √c·offset)`.
    For Gaussian rewards this is `Optimism`.

    Args:
        arms: The arms that the policy started from.
        tally: The tally of the pulls so far. For clicks or counts on changing arms, it must `keep` its
            rounds.
        ridge: The diagonal of Λ, as in `Ridge.start`.
        link: From `Link.of`.
        delta: δ.
        offset: A bound on `√(θ*ᵀΛθ*)`.
        multiplier: Scales the whole radius.
        batch: The fewest rounds between fits of Θ̂. The widths, and a Gaussian Θ̂, follow every round.
        growth: After t rounds of this phase, the next fit comes `max(batch, growth·t)` rounds later.
        subspaces: As in `Ridge.start`.

    Examples:
        >>> arms, link = lpa.arms.entries(1, 2), lpa.parts.Link.of("poisson", bound=2.0)
        >>> tally = lpa.parts.Tally.start(arms).add(lpa.parts.Pulls(np.r_[1], np.r_[5.0], np.r_[True]))
        >>> phase = lpa.parts.generalised_optimism(arms, tally, 1e-4, link=link, delta=0.1, offset=1.0)
        >>> round(float(np.exp(phase.estimate[0, 1])), 2)
        5.0
    """
    arms = as_arms(arms)
    link = jax.tree.map(lambda number: number.astype(arms.dtype), link)
    c, k = link.least_slope, link.most_slope
    regression = Ridge.start(arms, jnp.asarray(ridge) / c, subspaces=subspaces, tally=tally)
    linear = Optimism(regression, link.noise, delta, offset=c**0.5 * offset, multiplier=multiplier * k / c)
    if not link.family.noise_known:
        return linear
    if arms.changing and tally._rounds is None:
        raise ValueError(
            f"The likelihood of the {link.family} family needs every round of changing arms; pass a tally "
            "from Tally.start(arms, keep=horizon)."
        )
    if tally._rounds is not None:
        rounds = tally._rounds.replace(arms=regression._coordinates.of(tally._rounds.arms))
        linear = linear.replace(ridge=regression.replace(_tally=regression._tally.replace(_rounds=rounds)))
    unfitted = _GeneralisedOptimism(
        linear=linear,
        family=link.family,
        least_slope=c,
        theta=jnp.zeros(len(regression._prior), arms.dtype),
        estimate=arms._zero_matrix(),
        means=None,
        batch=batch,
        growth=growth,
        refit_at=whole_rounds(batch),
    )
    return unfitted._fitted(jnp.bool_(True))


class _GeneralisedOptimism(Phase):
    linear: Optimism
    """The linear phase keeps the pulls. It supplies the widths and the radius, which ignore the rewards."""
    family: Family
    least_slope: Array
    theta: Array
    """`vec(Θ̂)` in the regression's balanced coordinates."""
    estimate: Array
    means: Array | None
    """The means of fixed arms under the estimate, or `None` if the arms change."""
    batch: Scalar
    growth: Scalar
    refit_at: Array
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        means = self.means
        if means is None:
            means = self.family.mean(offer.arms._values_of_each(self.estimate[..., None])[:, 0])
        return offer.best(means + self.linear.radius * self.linear.ridge.predict(offer)[1])

    def react(self, pull: Pulls) -> Self:
        return self.replace(linear=self.linear.react(pull))

    def absorb(self, pulls: Pulls) -> Self:
        return self.replace(linear=self.linear.absorb(pulls))

    def epoch(self, played: Array) -> Array:
        return jnp.minimum(self.refit_at - played, self.linear.epoch(played))

    def refresh(self, played: Array) -> Self:
        # An epoch also ends when the widths need a fresh solve, which must not bring a fit forward.
        due = played >= self.refit_at
        wait = whole_rounds(jnp.maximum(self.batch, self.growth * played))
        refit_at = jnp.where(due, played + wait, self.refit_at)
        return self.replace(linear=self.linear.refresh(played), refit_at=refit_at)._fitted(due)

    @property
    def status(self) -> Array:
        return self.linear.status

    @precise
    def _fitted(self, due: Array) -> Self:
        ridge = self.linear.ridge
        tally, prior = ridge._tally, self.least_slope**0.5 * ridge._prior
        theta, found = only_if(
            due, lambda: exact_mode(tally, self.family, prior, self.theta), (self.theta, jnp.bool_(True))
        )
        means = (
            None
            if tally._has_pseudo_arms
            else self.family.mean(tally.arms.values(unvec(theta, ridge._shape)))
        )
        linear = self.linear.replace(ridge=ridge._noting(found))
        return self.replace(linear=linear, theta=theta, estimate=ridge._restored(theta), means=means)
