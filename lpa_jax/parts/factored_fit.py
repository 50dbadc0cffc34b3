"""The estimator for changing pairs whose Q is too large to form: the rank-r fit of a factored belief.

Stein's estimator and LowPopArt would have to invert the covariance of the pulled arms. That of the two sides
cannot stand in for it, since a round's row and column features may depend on each other.
"""

from typing import Any, Self

from lpa_jax._jax import Scalar
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import Units
from lpa_jax.bandits.phase import Pulls
from lpa_jax.parts.belief import Belief
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.exploring import NumberOrRule, evaluated
from lpa_jax.parts.tally import OfPairs, Tally


class _Unfitted(Summary):
    belief: Belief
    centre: Scalar

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        return self.replace(belief=self.belief.add(pulls.replace(reward=pulls.reward - self.centre)))


class FactoredFit(Estimator):
    rank: int
    noise: Scalar
    reward_bound: NumberOrRule
    centre: Scalar = 0.0
    """What is taken off every reward."""

    def empty_tally(self, arms: ArmSet, horizon: Any, keeps_rounds: bool) -> Tally:
        return OfPairs(arms, horizon)

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        noise = evaluated(self.noise, plan)
        norm = evaluated(self.reward_bound, plan) / Units.of(plan.arms).arm
        belief = Belief.start(
            plan.arms, noise=noise, norm_bound=norm, rank=self.rank, factored=True, keep=lengths.horizon
        )
        return _Unfitted(belief, evaluated(self.centre, plan))

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        assert isinstance(summary, _Unfitted)
        fitted = summary.belief.update()
        return found_in(Found(fitted.estimate, fitted.status), plan.arms)
