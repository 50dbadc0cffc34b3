"""Estimators for the frames that keep sums, and not samples. Their memory does not grow with n₀."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar, compiled
from lpa_jax.arms.units import Units
from lpa_jax.bandits.constants import TOLD, LeftOut
from lpa_jax.bandits.phase import Pulls
from lpa_jax.design.inverse import invert
from lpa_jax.estimators import lowpopart as on_samples
from lpa_jax.estimators.estimate import truncate
from lpa_jax.estimators.nuclear import solve_nuclear
from lpa_jax.estimators.stages import Stage, pilot_size, pilot_stage, piloted_stage
from lpa_jax.parts.coordinates import balanced
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.exploring import NumberOrRule, evaluated
from lpa_jax.parts.factored_fit import FactoredFit
from lpa_jax.parts.kept import FromSamples
from lpa_jax.parts.regression import low_rank_fit
from lpa_jax.parts.tally import Tally
from lpa_jax.status import worst

_SWEEPS = 20


class _OfTally(Estimator):
    """An estimator that reads nothing but the tally."""


class _FromTally(_OfTally):
    function: Callable[[Tally, Exploration], Any]
    off_design: Estimator | None

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        if self.off_design is not None and not plan.on_design:
            return self.off_design.conclude(summary, tally, plan)
        return found_in(self.function(tally, plan), plan.arms)


_solve_nuclear = compiled()(solve_nuclear)


def from_tally(
    function: Callable[[Tally, Exploration], Any], *, off_design: Estimator | None = None
) -> Estimator:
    """An estimator for the frames that reads only a `Tally`. It takes any n₀, and compiles once.

    Args:
        function: `function(tally, exploration)` gives a matrix, or a record with `matrix` and perhaps
            `status`.
        off_design: Another such estimator, for when the pulls have not followed the design.

    Examples:
        >>> cell_means = lpa.parts.from_tally(lambda tally, plan: tally.arms.combine(tally.means))
        >>> policy = lpa.policies.explore_then_commit("uniform", cell_means, exploration=50)
        >>> lpa.simulate(key, policy, lpa.Bandit(lpa.arms.entries(1, 2), [[3, 4]], 0), 60).estimate.tolist()
        [[3.0, 4.0]]
    """
    if not callable(function) or not isinstance(off_design, _OfTally | None):
        raise ValueError(
            "from_tally takes a function, and as off_design only an estimator that reads a tally."
        )
    return _FromTally(function, off_design)


def nuclear_norm(
    *, noise: Scalar = TOLD, reward_bound: NumberOrRule = TOLD, penalty: Scalar | None = None
) -> Estimator:
    """`lpa.nuclear_least_squares` for the frames. By default the penalty is `theory.nuclear_penalty`.

    Here and in `least_squares` and `lowpopart`, `noise` and `reward_bound` are told with the policy's other
    constants if they are left out. The bound may also be a rule, which gives it from an `Exploration`.

    Examples:
        >>> policy = lpa.policies.explore_then_commit("E", lpa.parts.nuclear_norm(noise=0.1), exploration=500)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), 0.1)
        >>> int(lpa.simulate(key, policy, bandit, 1000).recommended)
        5
    """
    if penalty is None:
        return _Nuclear(*_checked(noise, reward_bound), penalty=None)
    return _Nuclear(None, None, check.number("penalty", penalty))


def least_squares(rank: int, *, noise: Scalar = TOLD, reward_bound: NumberOrRule = TOLD) -> Estimator:
    """Least squares of this rank for the frames. It is right however the arms were chosen.

    It takes 20 alternating sweeps from `nuclear_norm`'s estimate, with the ridge `(noise/reward_bound)²`, and
    at least 1e-6.

    Examples:
        >>> policy = lpa.policies.explore_then_commit("uniform", lpa.parts.least_squares(1, noise=0), 50)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), 0)
        >>> round(float(lpa.simulate(key, policy, bandit, 60).estimate[1, 2]), 3)
        1.0
    """
    return _LeastSquares(check.whole("rank", rank), *_checked(noise, reward_bound))


def lowpopart(
    rank: int,
    *,
    noise: Scalar = TOLD,
    reward_bound: NumberOrRule = TOLD,
    delta: Scalar = 0.05,
    warm: bool = False,
) -> Estimator:
    """`lpa.lowpopart`, or with `warm` `lpa.warm_lowpopart`, for the frames. It keeps `rank` directions.

    LowPopArt is unbiased only on draws from its design, so after any others this is `least_squares`. On
    changing arms Q is not known beforehand, so there it keeps its samples, and uses their covariance.

    Examples:
        >>> policy = lpa.policies.explore_then_commit("B", lpa.parts.lowpopart(1, noise=0.1), exploration=500)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), 0.1)
        >>> int(lpa.simulate(key, policy, bandit, 1000).recommended)
        5
    """
    noise, reward_bound = _checked(noise, reward_bound)
    rank, delta = check.whole("rank", rank), check.failure_rate(delta)
    return _LowPopArt(rank=rank, noise=noise, reward_bound=reward_bound, delta=delta, warm=bool(warm))


def _checked(noise: Any, reward_bound: Any) -> tuple[Any, Any]:
    noise = LeftOut("noise") if noise is None or noise is TOLD else check.number("noise", noise)
    if reward_bound is None or reward_bound is TOLD:
        return noise, LeftOut("reward_bound")
    if callable(reward_bound):
        return noise, reward_bound
    return noise, check.number("reward_bound", reward_bound, positive=True)


class _Nuclear(_OfTally):
    noise: Any
    reward_bound: Any
    penalty: Scalar | None
    """If this is given, the other two are not needed."""

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        penalty = self.penalty
        if penalty is None:
            n, bound = jnp.maximum(tally.size, 1).astype(tally.arms.dtype), evaluated(self.reward_bound, plan)
            penalty = theory.nuclear_penalty(n, *tally.arms.shape[1:], noise=self.noise, reward_bound=bound)
            penalty *= Units.of(plan.arms).arm
        return found_in(_solve_nuclear(tally._as_responses(), penalty), plan.arms)


class _LeastSquares(_OfTally):
    rank: int
    noise: Scalar
    reward_bound: NumberOrRule

    def on_factors(self) -> Estimator:
        return FactoredFit(self.rank, self.noise, self.reward_bound)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        check.rank(self.rank, plan.arms.shape)
        first = _Nuclear(self.noise, self.reward_bound, None).conclude(summary, tally, plan)
        here, noise_share = balanced(plan.arms), self.noise / evaluated(self.reward_bound, plan)
        fitted = low_rank_fit(
            tally._in(here),
            here.coordinates,
            here.coordinates.enter(first.matrix),
            rank=self.rank,
            ridge_root=Units.of(plan.arms).arm * jnp.maximum(noise_share, 1e-3),
            sweeps=_SWEEPS,
        )
        return found_in(Found(here.coordinates.restore(fitted), worst(first.status, here.status)), plan.arms)


class _RunningSum(Summary):
    """LowPopArt's sum for its current stage."""

    stage: Stage
    matrix: Array
    """The estimate of the last stage that has ended."""
    noise: Array
    rank: int
    warm: bool

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        return self.replace(stage=self.stage.add(plan.arms, pulls.arm, pulls.reward, (0, pulls.live.sum())))

    def epoch(self, played: Array, plan: Exploration) -> Array:
        return jnp.where(self.warm & (played == 0), pilot_size(plan.length), plan.length - played)

    def refresh(self, played: Array, tally: Tally, plan: Exploration) -> Self:
        stage, matrix = self.stage, truncate(self.stage.mean(), 0.0, self.rank, plan.arms).matrix
        if not self.warm:
            return self.replace(matrix=matrix)
        between = tally.counts @ ((tally.means - plan.arms.values(matrix)) / stage.deviation) ** 2
        mean_square = (tally._within / stage.deviation / stage.deviation + between) / tally.counts.sum()
        rest = jnp.maximum(plan.length - played, 1)
        second = piloted_stage(stage, rest, pilot=matrix, mean_square=mean_square, noise=self.noise)
        return self.replace(stage=second, matrix=matrix)

    def estimate(self, plan: Exploration) -> Array:
        return self.matrix


class _LowPopArt(Estimator):
    rank: int
    noise: Scalar
    reward_bound: NumberOrRule
    delta: Scalar
    warm: bool

    def on_factors(self) -> Estimator:
        return FactoredFit(self.rank, self.noise, self.reward_bound)

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        check.rank(self.rank, plan.arms.shape)
        if plan.arms.changing:
            return self._on_samples(plan).begin(plan, lengths)
        arms, zero, bound = plan.arms, plan.arms._zero_matrix(), evaluated(self.reward_bound, plan)
        geometry = arms, invert(*plan._structured), plan.hardness
        if self.warm:
            n = jnp.maximum(pilot_size(plan.length), 1)
            stage = pilot_stage(*geometry, n, noise=self.noise, reward_bound=bound, delta=self.delta)
            stage = stage.replace(pilot=zero)  # Both stages then have the same pytree structure.
        else:
            deviation = self.noise + bound
            stage = Stage.begin(*geometry, plan.length, pilot=None, deviation=deviation, delta=self.delta)
        noise = jnp.asarray(self.noise, arms.dtype)
        return _RunningSum(stage=stage, matrix=zero, noise=noise, rank=self.rank, warm=self.warm)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        if plan.arms.changing:
            return self._on_samples(plan).conclude(summary, tally, plan)
        if not plan.on_design:
            return _LeastSquares(self.rank, self.noise, self.reward_bound).conclude(summary, tally, plan)
        return found_in(summary.estimate(plan), plan.arms)

    def _on_samples(self, plan: Exploration) -> Estimator:
        told: dict[str, Any] = {"noise": self.noise, "delta": self.delta, "rank": self.rank}
        bound = evaluated(self.reward_bound, plan)
        if self.warm:
            return FromSamples(functools.partial(on_samples.warm_lowpopart, reward_bound=bound, **told))
        return FromSamples(functools.partial(on_samples.lowpopart, pilot_error=bound, **told))
