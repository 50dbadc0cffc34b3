"""The factored form of a belief: a rank-r fit, and a Gaussian posterior on the tangent space at that fit.

The fit is ridge regression of rank r. It follows the pulls by Gauss-Newton steps: solve on the tangent space
at the last fit, and cut the result to rank r. Its isotropic prior spreads the norm over the k coordinates of
that space. Spread over all d1·d2, it would pull the subspaces towards the few arms that were pulled most.

Under a prior, it also measures how far the arms' means lie outside that space. That is next to nothing if the
rank is right, unless the noise is very low.
"""

from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._fusion import materialised
from lpa_jax._jax import Scalar, compiled, precise
from lpa_jax.arms.sets import ArmSet, BilinearArms, entries
from lpa_jax.arms.tangent import on_tangent, tangent_dimension
from lpa_jax.arms.whitening import squared_norms
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Pulls
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import full_svd, qr
from lpa_jax.linalg.vec import unvec
from lpa_jax.parts import posteriors
from lpa_jax.parts.belief import Belief, Prior, first_scales
from lpa_jax.parts.pair_pulls import OfFixedArms, PairPulls
from lpa_jax.parts.tally import Tally
from lpa_jax.parts.tangent import Tangent, generic
from lpa_jax.parts.tangent_scales import learn_scales
from lpa_jax.parts.tangent_step import Problem, Step, measured_outside, newton_step, working
from lpa_jax.status import Status, worst

B = TypeVar("B", bound="FactoredBelief")

_STEPS_FROM_NOTHING = 12
"""The steps that the fit takes if all the pulls are new. A smaller share of new pulls gets fewer."""
_MAX_STEPS = 50


class _Fit(NamedTuple):
    """The isotropic posterior on a tangent space and the fit that is cut from it, in balanced coordinates."""

    mean: Array
    matrix: Array
    left: Array
    """All singular vectors of the mean."""
    right: Array
    variance: Array
    """The mean variance of a coordinate, in units of the norm."""


class _Posterior(NamedTuple):
    tangent: Tangent
    mean: Array
    root: Array
    """A level that is learnt has the last row."""
    gram: Array
    """The precision from the pulls alone."""


class _ByArm(NamedTuple):
    """Given θ, each fixed arm's η is normal, with the mean `share·arms.values(θ) + own`."""

    arms: ArmSet
    share: Array
    own: Array
    own_deviation: Array


class FactoredBelief(Belief):
    _rank: int
    _pulls: PairPulls
    _rewards: Tally
    """All the rewards, as those of one arm."""
    _reward_size: Array
    _fitted_rounds: Array
    _fit: _Fit
    _posterior: _Posterior
    _outside: Array
    """The variance of what an arm's η has outside the tangent space, in units of the noise."""
    _spread: Array
    factored: ClassVar[bool] = True

    def add(self, pulls: Pulls) -> Self:
        return self.replace(
            _pulls=self._pulls.add(pulls),
            _rewards=self._rewards.add(pulls.replace(arm=jnp.zeros_like(pulls.arm))),
            _reward_size=jnp.max(jnp.abs(pulls.reward), where=pulls.live, initial=self._reward_size),
        )

    @precise
    def update(self, prior: Prior | None = None, spread: Scalar = 1.0) -> Self:
        belief = _refitted(self)
        if prior is not None:
            subspaces, variances = prior(belief)
            tangent = Tangent.of_users(belief._pulls.balance, subspaces.left, subspaces.right, belief._width)
            deviations = jnp.sqrt(on_tangent(unvec(variances, belief._sides), belief._width))
            problem = belief._problem(tangent, deviations)
            belief, step = belief._stepped(problem)
            belief = belief.replace(_outside=measured_outside(problem, step))
        posterior, told = belief._posterior, belief._scales.noise
        resolved = jnp.isfinite(posterior.root.sum()) & ((told == 0) | (belief._noise() == told))
        return belief.replace(
            status=worst(belief.status, Status.UNRESOLVED.unless(resolved)),
            _spread=jnp.asarray(spread, told.dtype),
        )

    @precise
    def isotropic(self, rank: int) -> tuple[Array, Array, Array]:
        if rank != self._rank:
            raise ValueError(
                f"This belief is factored at rank {self._rank}, not {rank}; start it with that rank."
            )
        fit, restore, norm = self._fit, self._pulls.balance.restore, self._scales.norm
        return restore(fit.mean) / norm, restore(fit.matrix) / norm, fit.variance

    @precise
    def draw(self, key: Array, n: int, offer: Offer) -> Array:
        (tangent, mean, root, _), found = self._posterior, self._pulls.balance
        for_tangent, for_rows, for_columns = jax.random.split(key, 3)
        deviations = self._spread * jax.random.normal(for_tangent, (n, len(root)), mean.dtype) @ root.T
        thetas = (mean + deviations[:, : len(mean)])[..., None]
        if not isinstance(self._pulls, OfFixedArms):
            left, right = found.rows.basis @ tangent.left, found.columns.basis @ tangent.right
            return jax.vmap(tangent.replace(left=left, right=right).arms(offer.arms).values)(thetas)

        # A normal number for each row times a sign for each column is normal, and uncorrelated between arms.
        rows, columns = found.arms._grid
        normals = self._spread * jax.random.normal(for_rows, (n, rows, 1), mean.dtype)
        normals, signs = materialised(
            (normals, jax.random.rademacher(for_columns, (n, 1, columns), mean.dtype))
        )
        arms, share, own, own_deviation = materialised(self._by_arm())
        values = (
            share * jax.vmap(arms.values)(thetas) + own + own_deviation * (normals * signs).reshape(n, -1)
        )
        # If the level is higher, less of an arm's own rewards is left to Θ.
        return values - (1 - share) * deviations[:, -1:] if self._learns_a_level else values

    @property
    @precise
    def estimate(self) -> Array:
        return self._pulls.balance.restore(self._posterior.tangent.matrix(self._posterior.mean))

    @property
    @precise
    def coverage(self) -> Array:
        tangent, mean, root, pulled = self._posterior
        if isinstance(self._pulls, OfFixedArms):
            return jnp.zeros((), mean.dtype)
        # The pairs of these d1 and d2 features have the second moment of the whole sample.
        sample = BilinearArms(*(qr(side.flat)[1] for side in self._pulls.balance.arms._sides()))
        root = root[: len(mean)] / jnp.abs(root).max()
        offered = tangent.arms(sample).gram(jnp.ones(len(sample), mean.dtype))

        def variance(gram: Array) -> Array:
            return jnp.sum(gram @ root * root) / jnp.trace(gram)

        return jnp.clip(jnp.nan_to_num(variance(pulled) / variance(offered)), 0, 1)

    @precise
    def assess(self, prior: Prior | None = None) -> tuple[Array, Array]:
        belief, family = self.update(prior), self._family
        (_, mean, root, _), (arms, share, own, own_deviation) = belief._posterior, belief._by_arm()
        eta, k = belief._scales.level + share * arms.values(mean[:, None]) + own, len(mean)
        variance = squared_norms(arms, root[:k, :k])
        if belief._learns_a_level:
            # The root is upper triangular, so only its last column moves the level.
            variance += (root[k, k] + arms.values(root[:k, k:])) ** 2
            variance = jnp.where(belief._rewards.size > 1, variance, jnp.inf)
        variance = share**2 * variance + own_deviation**2
        return family.mean(eta), family.slope(eta) * jnp.sqrt(variance)

    @property
    def _sides(self) -> tuple[int, ...]:
        return self._pulls.balance.arms.shape[1:]

    @property
    def _width(self) -> int:
        """The rank of the tangent space, which has room for all that `rank_for` may allow."""
        return min(self._rank + self._learns_a_level, *self._sides)

    def _noise(self) -> Array:
        found = self._pulls.balance
        return self._noise_given(self._reward_size, jnp.exp(-found.log_volume / found.arms.dimension))

    def _by_arm(self) -> _ByArm:
        assert isinstance(self._pulls, OfFixedArms), "only fixed arms have rewards of their own"
        data, mean = self._pulls.on(self._posterior.tangent, self._family), self._posterior.mean
        _, residuals, share = working(data, mean, self._scales.level, self._outside)
        own = (1 - share) * (residuals + data.values(mean[:, None]))
        return _ByArm(data.arms, share, own, self._noise() * jnp.sqrt(share * self._outside))

    def _problem(self, tangent: Tangent, deviations: Scalar) -> Problem:
        """The prior has these standard deviations on the user's coordinates, in units of the norm."""
        noise = self._noise()
        prior = (noise / self._scales.norm / deviations * tangent.change.T).T
        return Problem(self._pulls, tangent, self._family, noise, prior, self._learns_a_level, self._outside)

    def _stepped(self, problem: Problem) -> tuple[Self, Step]:
        """The posterior after one step from the fit."""
        step = newton_step(problem, problem.tangent.coordinates(self._fit.matrix), self._scales.level)
        posterior = _Posterior(problem.tangent, step.theta, problem.noise * step.root, step.gram)
        return self.replace(_posterior=posterior, _scales=self._scales._replace(level=step.level)), step

    def _improved(self) -> tuple[Self, Array]:
        """One Gauss-Newton step of the fit, and whether it was taken whole."""
        fit, k = self._fit, tangent_dimension(self._sides, self._width)
        tangent = Tangent.of_balanced(self._pulls.balance, fit.left, fit.right, self._width)
        problem = self._problem(tangent, k**-0.5)
        belief, step = self._stepped(problem)

        mean = tangent.matrix(step.theta)
        undetermined = jnp.sum((problem.prior @ step.root[:k]) ** 2)
        left, s, right = full_svd(mean + _blur(mean))
        # A direction that is not allowed keeps a trace, so that rounding error does not choose another.
        is_allowed, trace = jnp.arange(self._width) < self.rank_for(self._rank), jnp.finfo(s.dtype).eps ** 0.5
        kept = s[: self._width] * jnp.where(is_allowed, 1, trace).astype(s.dtype)
        matrix = left[:, : self._width] * kept @ right[: self._width]
        belief = belief.replace(_fit=_Fit(mean, matrix, left, right.T, undetermined / k / k))
        if self._learning is not None:
            learnt = learn_scales(
                problem, step, k - undetermined, self._rewards, self._learning, belief._scales
            )
            belief = belief.replace(_scales=learnt)
        return belief, step.whole


def _blur(matrix: Array) -> Array:
    """A fixed matrix at the level of rounding error, which gives every line a share of the subspaces.

    On a table, a fit that began on a few cells could otherwise never reach the others.
    """
    size = jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(matrix.dtype).tiny ** 0.5)
    return jnp.finfo(matrix.dtype).eps * size * generic(matrix)


@compiled()
def _refitted(belief: B) -> B:
    """Take more steps the more of the pulls are new, and go on while the steps are cut short."""
    rounds = belief._rewards.size
    new_share = (rounds - belief._fitted_rounds) / jnp.maximum(rounds, 1)
    steps = 1 + jnp.floor((_STEPS_FROM_NOTHING - 1) * new_share)

    def unfinished(state: tuple[B, Array, int]) -> Array:
        _, whole, taken = state
        return ((taken < steps) | ~whole) & (taken < _MAX_STEPS)

    def advance(state: tuple[B, Array, int]) -> tuple[B, Array, int]:
        # The pulls stay out of the loop's state, which `vmap` would copy in every step.
        improved, whole = state[0].replace(_pulls=belief._pulls)._improved()
        return improved.replace(_pulls=None), whole, state[2] + 1

    fitted, whole, _ = lax.while_loop(unfinished, advance, (belief.replace(_pulls=None), jnp.bool_(True), 0))
    status = worst(belief.status, Status.UNRESOLVED.unless(whole))
    return fitted.replace(_pulls=belief._pulls, _fitted_rounds=rounds, status=status)


@compiled("family", "rank", "keep", fast_compile=True, in_parts=True)
def start(
    arms: ArmSet, noise: Scalar | None, norm: Scalar | None, family: Family, rank: int, keep: int | None
) -> FactoredBelief:
    pulls, zero = PairPulls.start(arms, keep), arms._zero_matrix()
    found = pulls.balance

    def spans_a_constant() -> Array:
        rows, columns = map(posteriors.spans_a_constant, found.arms._sides())
        return rows & columns

    scales, learning = first_scales(arms, noise, norm, family, spans_a_constant)
    left, _, right = full_svd(_blur(zero))
    belief = FactoredBelief(
        status=Status.UNRESOLVED.unless(found.resolved),
        _family=family,
        _scales=scales,
        _learning=learning,
        _rank=rank,
        _outside=jnp.zeros((), arms.dtype),
        _spread=jnp.ones((), arms.dtype),
        _pulls=pulls,
        _rewards=Tally.start(entries(1, 1, arms.dtype)),
        _reward_size=jnp.zeros((), arms.dtype),
        _fitted_rounds=jnp.int32(0),
        _fit=None,  # type: ignore[arg-type]
        _posterior=None,  # type: ignore[arg-type]
    )
    k = tangent_dimension(arms.shape, belief._width)
    what = f"The factored posterior of {len(arms):,} arms of shape {zero.shape[0]}×{zero.shape[1]}"
    check.fits_in_memory(what, 8 * k * k + 80 * len(arms), arms.dtype, "use fewer arms, or a lower rank")
    tangent = Tangent.of_balanced(found, left, right.T, belief._width)
    belief = belief.replace(_fit=_Fit(zero, zero, left, right.T, jnp.asarray(1 / k, arms.dtype)))
    return belief._stepped(belief._problem(tangent, k**-0.5))[0]
