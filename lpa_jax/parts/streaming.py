"""Estimators for the frames that keep sums, and not samples. Their memory does not grow with n₀."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar, replace
from lpa_jax.arms.subspaces import zero_matrix
from lpa_jax.bandits.phase import Pulls
from lpa_jax.design.inverse import invert
from lpa_jax.estimators import lowpopart as on_samples
from lpa_jax.estimators.estimate import truncate
from lpa_jax.estimators.nuclear import solve_nuclear
from lpa_jax.estimators.stages import Stage, pilot_size, pilot_stage, piloted_stage
from lpa_jax.estimators.tangent import Tallied
from lpa_jax.parts.coordinates import balanced
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.kept import FromSamples
from lpa_jax.parts.regression import low_rank_fit
from lpa_jax.parts.tally import Tally
from lpa_jax.status import worst

_SWEEPS = 20


class _FromTally(Estimator):
    function: Callable[[Tally, Exploration], Any]
    off_design: Estimator | None

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        if self.off_design is not None and not plan.on_design:
            return self.off_design.conclude(summary, tally, plan)
        return found_in(self.function(tally, plan), plan.arms)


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
    if not callable(function) or not isinstance(off_design, _FromTally | None):
        raise ValueError(
            "from_tally takes a function, and as off_design only an estimator that reads a tally."
        )
    return _FromTally(function, off_design)


def nuclear_norm(
    *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0, penalty: Scalar | None = None
) -> Estimator:
    """`lpa.nuclear_least_squares` for the frames. By default the penalty is `theory.nuclear_penalty`.

    Examples:
        >>> policy = lpa.policies.explore_then_commit("E", lpa.parts.nuclear_norm(noise=0.1), exploration=500)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), 0.1)
        >>> int(lpa.simulate(key, policy, bandit, 1000).recommended)
        5
    """
    penalty = check.optional("penalty", penalty, positive=False)
    return from_tally(Partial(_nuclear, *_checked(noise, reward_bound), penalty))


def least_squares(rank: int, *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0) -> Estimator:
    """Least squares of this rank for the frames. It is right however the arms were chosen.

    It takes 20 alternating sweeps from `nuclear_norm`'s estimate, with the ridge `(noise/reward_bound)²`, and
    at least 1e-6.

    Examples:
        >>> policy = lpa.policies.explore_then_commit("uniform", lpa.parts.least_squares(1, noise=0), 50)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), 0)
        >>> round(float(lpa.simulate(key, policy, bandit, 60).estimate[1, 2]), 3)
        1.0
    """
    return from_tally(Partial(_fit_of_rank(check.whole("rank", rank)), *_checked(noise, reward_bound)))


def lowpopart(
    rank: int, *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0, delta: Scalar = 0.05, warm: bool = False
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


def _checked(noise: Scalar, reward_bound: Scalar) -> tuple[Scalar, Scalar]:
    return check.number("noise", noise), check.number("reward_bound", reward_bound, positive=True)


def _nuclear(noise: Scalar, reward_bound: Scalar, penalty: Any, tally: Tally, plan: Exploration) -> Any:
    if penalty is None:
        n = jnp.maximum(tally.size, 1).astype(tally.arms.dtype)
        penalty = theory.nuclear_penalty(n, *tally.arms.shape[1:], noise=noise, reward_bound=reward_bound)
    return solve_nuclear(Tallied(tally.arms, tally.counts, tally.sums), penalty)


@functools.cache
def _fit_of_rank(rank: int) -> Callable[..., Found]:
    """One function for each rank, so that equal estimators share their compiled code."""

    def fit(noise: Scalar, reward_bound: Scalar, tally: Tally, plan: Exploration) -> Found:
        check.rank(rank, plan.arms.shape)
        first, here = _nuclear(noise, reward_bound, None, tally, plan), balanced(plan.arms)
        start, ridge_root = (
            here.coordinates.enter(first.matrix),
            jnp.maximum(noise / reward_bound, 1e-3),
        )
        fitted = low_rank_fit(
            tally._in(here), here.coordinates, start, rank=rank, ridge_root=ridge_root, sweeps=_SWEEPS
        )
        return Found(here.coordinates.restore(fitted), worst(first.status, here.status))

    return fit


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
    reward_bound: Scalar
    delta: Scalar
    warm: bool

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        check.rank(self.rank, plan.arms.shape)
        if plan.arms.changing:
            return self._on_samples().begin(plan, lengths)
        arms, zero = plan.arms, zero_matrix(plan.arms)
        geometry = arms, invert(arms, plan.weights), plan.hardness
        if self.warm:
            n = jnp.maximum(pilot_size(plan.length), 1)
            stage = pilot_stage(
                *geometry, n, noise=self.noise, reward_bound=self.reward_bound, delta=self.delta
            )
            stage = replace(stage, pilot=zero)  # Both stages then have the same pytree structure.
        else:
            deviation = self.noise + self.reward_bound
            stage = Stage.begin(*geometry, plan.length, pilot=None, deviation=deviation, delta=self.delta)
        noise = jnp.asarray(self.noise, arms.dtype)
        return _RunningSum(stage=stage, matrix=zero, noise=noise, rank=self.rank, warm=self.warm)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        if plan.arms.changing:
            return self._on_samples().conclude(summary, tally, plan)
        if not plan.on_design:
            return _fit_of_rank(self.rank)(self.noise, self.reward_bound, tally, plan)
        return found_in(summary.estimate(plan), plan.arms)

    def _on_samples(self) -> Estimator:
        told: dict[str, Any] = {"noise": self.noise, "delta": self.delta, "rank": self.rank}
        if self.warm:
            return FromSamples(
                functools.partial(on_samples.warm_lowpopart, reward_bound=self.reward_bound, **told)
            )
        return FromSamples(functools.partial(on_samples.lowpopart, pilot_error=self.reward_bound, **told))
