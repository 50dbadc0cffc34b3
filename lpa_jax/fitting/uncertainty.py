"""The mean squared error of a fit's value on any arm: the account behind every interval of `fit`.

It forms a belief about the true matrix that allows for a dropped part and for each arm's own noise. The error
is that belief's variance, plus the squared distance from its mean to the estimate. None of it is computed
until an interval is asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if, zeros_in_shape_of
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting.beliefs import Belief, Tangent, tangent_at
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.dropped import split_misfit
from lpa_jax.fitting.hidden import dropped_and_noise
from lpa_jax.fitting.noise import ArmNoise, arm_noise, no_quieter_than_seen, student_factor
from lpa_jax.fitting.unseen import depends_on_the_unseen


class _Account(NamedTuple):
    belief: Belief
    variance: Array
    """σ², which is the unit of the belief's variances."""
    freedom: Array
    """Its degrees of freedom."""


class Uncertainty(Node):
    cut: Cut
    dispersion: Array
    """What the evidence of clicks or counts was divided by."""
    span: SpanBalance | None = None

    def squared_error(self, estimate: Array, targets: ArmSet) -> Array:
        """For each of the `targets`, in the cut's coordinates and unit. It is infinite if it is unbounded."""
        cut, tangent = self.cut, tangent_at(self.cut, self.span)
        belief, variance, freedom = self._account(tangent)
        offset = targets.values(cut.matrix - estimate + belief.step)
        information = cut.data.residuals(cut.matrix).counts.sum()
        of_the_level = cut.is_level * targets.values(jnp.ones_like(estimate)) ** 2 / information
        error = (variance * (belief.variance(targets) + of_the_level) + offset**2) * student_factor(freedom)
        none = jnp.zeros(len(targets), bool)
        unseen = only_if(cut.shrunk, lambda: depends_on_the_unseen(cut, tangent, targets), none)
        return jnp.where(unseen | (freedom <= 0), jnp.inf, error)

    def _account(self, tangent: Tangent) -> _Account:
        """The account for even noise and, if its scatter shows uneven noise, the account for that."""
        data, residuals = self.cut.data, self.cut.data.residuals(self.cut.matrix)
        even = ArmNoise(jnp.ones_like(data.counts), jnp.ones_like(data.counts))
        given = jax.jit(lambda noise: self._given(tangent, noise))  # It is used twice, and traced only once.

        def shown_by(belief: Belief) -> ArmNoise:
            leverage = residuals.counts * belief.variance(data.arms)
            scatter = data.scatter(residuals, belief.step, leverage)
            noise = arm_noise(data.arms, data.arms.values(self.cut.matrix), *scatter)
            if not data.family.noise_known:
                return no_quieter_than_seen(noise, *scatter)
            return noise._replace(variances=jnp.maximum(noise.variances, 1 / self.dispersion))

        # Small counts scatter unevenly even under their family, so only overdispersed ones are weighted.
        may_be_uneven = not data.family.noise_known or self.dispersion > 1

        def one_pass(state: tuple[_Account, ArmNoise, Array]) -> tuple[_Account, ArmNoise, Array]:
            _, noise, passes = state
            account = given(noise)
            noise = only_if((passes == 0) & may_be_uneven, lambda: shown_by(account.belief), noise)
            return account, noise, passes + 1

        def unfinished(state: tuple[_Account, ArmNoise, Array]) -> Array:
            _, noise, passes = state
            is_even = (
                jnp.all(noise.variances == 1) if data.family.noise_known else jnp.ptp(noise.variances) == 0
            )
            return (passes == 0) | ((passes == 1) & ~is_even)

        return lax.while_loop(unfinished, one_pass, (zeros_in_shape_of(given, even), even, jnp.int32(0)))[0]

    def _given(self, tangent: Tangent, noise: ArmNoise) -> _Account:
        """The account for this `noise`. For Gaussian responses only its ratios count, and σ² is estimated."""
        cut, noise_known = self.cut, self.cut.data.family.noise_known
        common = 1 if noise_known else noise.variances.mean(where=cut.data.measured)
        data = cut.data.with_variances(noise.variances / common)
        residuals, tiny = data.residuals(cut.matrix), jnp.finfo(cut.variance.dtype).eps ** 2

        at_the_rank = tangent.belief(residuals, jnp.fmax(cut.variance, tiny), jnp.zeros_like(cut.variance))
        left, (parameters, exposure) = residuals.after(at_the_rank.step), at_the_rank.sight
        split = split_misfit(data, left, parameters + cut.is_level)
        dropped, variance = dropped_and_noise(
            cut, self.span, tangent.kept, left, split, jnp.maximum(exposure, 0)
        )
        freedom = jnp.full_like(variance, jnp.inf) if noise_known else split.freedom
        widened = Tally(data.arms, residuals.counts / noise.widening, residuals.means)
        return _Account(tangent.belief(widened, variance, dropped), variance, freedom)
