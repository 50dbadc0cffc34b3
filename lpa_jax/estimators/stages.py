"""LowPopArt as a running sum, and the two stages of Warm-LowPopArt.

The estimators add all of their samples at once, and the policies add theirs a block at a time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import Scalar
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.design.inverse import Inverse
from lpa_jax.estimators.catoni import Residuals, catoni_sum


class Stage(Node):
    """Algorithm 1 before its thresholding step."""

    inverse: Inverse
    hardness: Array
    pilot: Array | None
    deviation: Array
    """σ + R₀, a bound on the root-mean-square residual."""
    delta: Array
    scale: Array
    """ν: the scale of the terms inside Catoni's function."""
    total: Array
    seen: Array

    @staticmethod
    def begin(
        arms: ArmSet,
        inverse: Inverse,
        hardness: Array,
        n: Array,
        *,
        pilot: Array | None,
        deviation: Scalar,
        delta: Scalar,
    ) -> "Stage":
        """A stage that is planned for n samples, and has seen none."""
        total = arms._zero_matrix()
        return Stage(
            inverse=inverse,
            hardness=hardness,
            pilot=pilot,
            deviation=jnp.asarray(deviation, arms.dtype),
            delta=jnp.asarray(delta, arms.dtype),
            scale=_scale(total, hardness, n, deviation, delta),
            total=total,
            seen=jnp.int32(0),
        )

    def add(self, arms: ArmSet, index: Array, response: Array, window: tuple[Any, Any]) -> "Stage":
        """Add the samples in the range `window`."""
        expected = None if self.pilot is None else arms.values(self.pilot)
        terms = catoni_sum(arms, self.inverse, Residuals(index, response, expected, self.scale, window))
        seen = self.seen + jnp.asarray(window[1] - window[0], jnp.int32)
        return self.replace(total=self.total + terms, seen=seen)

    def mean(self) -> Array:
        """The paper's Θ₁."""
        correction = self.total / (self.seen.astype(self.scale.dtype) * self.scale)
        return correction if self.pilot is None else self.pilot + correction


def _scale(like: Array, hardness: Array, n: Array, deviation: Scalar, delta: Scalar) -> Array:
    log = jnp.log(2 * max(like.shape) / delta)
    return (jnp.sqrt(2 * log / (hardness * n)) / deviation).astype(like.real.dtype)


def pilot_size(n: Array) -> Array:
    """How many of its n samples Algorithm 2 spends on the pilot."""
    return n // 2


def pilot_stage(
    arms: ArmSet,
    inverse: Inverse,
    hardness: Array,
    n: Array,
    *,
    noise: Scalar,
    reward_bound: Scalar,
    delta: Scalar,
) -> Stage:
    """The first stage of Algorithm 2. Its pilot is zero, which errs by at most the largest mean reward."""
    return Stage.begin(
        arms, inverse, hardness, n, pilot=None, deviation=noise + reward_bound, delta=delta / 2
    )


def piloted_stage(first: Stage, n: Array, *, pilot: Array, mean_square: Array, noise: Scalar) -> Stage:
    """The second stage of Algorithm 2.

    `mean_square` is that of the pilot's residuals, in units of `first.deviation²`.

    The printed algorithm takes σ as the pilot's error, which with little noise is too small. So σ + R₀ is √2
    times the pilot's root-mean-square residual, kept between 2σ and that of the first stage.
    """
    dtype = first.scale.dtype
    measured = first.deviation * jnp.sqrt(jnp.clip(2 * mean_square, jnp.finfo(dtype).eps, 1))
    deviation = jnp.maximum(2 * noise, measured).astype(dtype)
    return first.replace(
        pilot=pilot,
        deviation=deviation,
        scale=_scale(pilot, first.hardness, n, deviation, first.delta),
        total=jnp.zeros_like(first.total),
        seen=jnp.int32(0),
    )
