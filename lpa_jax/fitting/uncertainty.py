"""The mean squared error of a fit's value on any arm: the account behind every interval of `fit`.

It forms a belief about the true matrix that allows for a dropped part and for each arm's own noise. The error
is that belief's variance, plus the squared distance from its mean to the estimate. None of it is computed
until an interval is asked for.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if, record, replace, zeros_in_shape_of
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.families import GAUSSIAN
from lpa_jax.fitting.beliefs import Belief, Tangent, tangent_at
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.dropped import split_misfit
from lpa_jax.fitting.evidence import nonzero
from lpa_jax.fitting.noise import ArmNoise, arm_noise, student_factor
from lpa_jax.fitting.unseen import depends_on_the_unseen

_HIDDEN = float(os.environ.get("C0", 0.3))
"""A direction too weak to show may always be there. This is its gain for each parameter, in units of σ²."""
_HIDDEN_IF_WEAK = float(os.environ.get("C1", 1.2))
"""It gains this much more if the cut's own last direction barely shows, or if there is none."""
_BARELY_SHOWS = 2.5
_CHANCE = float(os.environ.get("C2", 0.0))


class _Account(NamedTuple):
    belief: Belief
    variance: Array
    """σ², which is the unit of the belief's variances."""
    freedom: Array
    """Its degrees of freedom."""


@record
class Uncertainty:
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
        given = jax.jit(lambda noise: self._given(tangent, noise))  # It is used twice, and traced only once.

        def shown_by(belief: Belief) -> ArmNoise:
            leverage = residuals.counts * belief.variance(data.arms)
            noise = arm_noise(data.arms, *data.scatter(residuals, belief.step, leverage))
            if data.family is GAUSSIAN:
                return noise
            return noise._replace(variances=jnp.maximum(noise.variances, 1 / self.dispersion))

        def one_pass(state: tuple[_Account, ArmNoise, Array]) -> tuple[_Account, ArmNoise, Array]:
            _, noise, passes = state
            account = given(noise)
            return account, only_if(passes == 0, lambda: shown_by(account.belief), noise), passes + 1

        def unfinished(state: tuple[_Account, ArmNoise, Array]) -> Array:
            _, noise, passes = state
            is_even = (
                jnp.ptp(noise.variances) == 0 if data.family is GAUSSIAN else jnp.all(noise.variances == 1)
            )
            return (passes == 0) | ((passes == 1) & ~is_even)

        even = ArmNoise(jnp.ones_like(data.counts), jnp.ones_like(data.counts))
        return lax.while_loop(unfinished, one_pass, (zeros_in_shape_of(given, even), even, jnp.int32(0)))[0]

    def _given(self, tangent: Tangent, noise: ArmNoise) -> _Account:
        """The dropped part's variance is DerSimonian and Laird's, plus that of a hidden direction."""
        cut, relative = self.cut, noise.variances
        if cut.data.family is GAUSSIAN:
            relative /= relative.mean(where=cut.data.measured)
        data = cut.data.with_variances(relative)
        residuals, tiny = data.residuals(cut.matrix), jnp.finfo(relative.dtype).eps ** 2
        at_the_rank = tangent.belief(residuals, jnp.fmax(cut.variance, tiny), jnp.zeros_like(cut.variance))
        parameters, exposure = (
            at_the_rank.sight.parameters + cut.is_level,
            jnp.maximum(at_the_rank.sight.exposure, 0),
        )
        split = split_misfit(data, residuals.after(at_the_rank.step), parameters)
        variance = jnp.maximum(split.variance, tiny) if data.family is GAUSSIAN else jnp.ones_like(exposure)

        outside, direction = self._sizes()
        strength = tangent.weakest * exposure / (variance * outside * direction)
        hidden = direction * (_HIDDEN + _HIDDEN_IF_WEAK / jnp.maximum(strength / _BARELY_SHOWS, 1))
        shown = jnp.maximum(split.gain / variance - split.dropped - _CHANCE * direction, 0)
        # Where the samples see nothing beside the tangent space, the dropped part is as large as the values.
        dropped = (shown + hidden) / (exposure + hidden * variance)
        widened = replace(
            residuals, counts=residuals.counts / noise.widening, sums=residuals.sums / noise.widening
        )
        freedom = split.freedom if data.family is GAUSSIAN else jnp.full_like(exposure, jnp.inf)
        return _Account(tangent.belief(widened, variance, dropped), variance, freedom)

    def _sizes(self) -> tuple[Array, Array]:
        """How many unknowns lie outside the tangent space, and how many of them one more direction has."""
        rank, dtype = self.cut.directions, self.cut.variance.dtype
        if self.span is None:
            (_, d1, d2), share = self.cut.data.arms.shape, jnp.ones((), dtype)
        else:
            d1, d2 = (d // self.span.copies() for d in self.span.directions.shape[1:])
            share = jnp.sum(1 - self.span.absent) / (d1 * d2)
        return nonzero(share * (d1 - rank) * (d2 - rank)), nonzero(share * (d1 + d2 - 2 * rank - 1))
