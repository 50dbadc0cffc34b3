"""Keep the exploration's samples, for an estimator that is a function of `Samples`.

An array's length is fixed when it is traced, and n₀ may not be known then. The samples are then padded to
the horizon, and the estimator gets them as `Unsized`, which hides the padding.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._indexing import put_rows
from lpa_jax._jax import compiled
from lpa_jax._nodes import Node, static
from lpa_jax.arms.sets import DenseArms
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.samples import Samples, count, takes_size
from lpa_jax.estimators.unsized import Unsized
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.tally import Tally


class Kept(Summary):
    pulled: Array
    """The arms' numbers or, if the arms change, their transposes."""
    rewards: Array
    seen: Array
    lengths: Lengths = static()

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        capacity, place = len(self.rewards), self.seen + jnp.arange(len(pulls.live))
        if len(pulls.live) == 1:
            # A live run may be told more than there is room for. Reservoir sampling keeps a fair sample.
            anywhere = jax.random.randint(
                jax.random.fold_in(jax.random.key(0), self.seen), (1,), 0, self.seen + 1
            )
            place = jnp.where(place < capacity, place, anywhere)
        pulled = pulls.arm if pulls.matrix is None else pulls.matrix.mT
        return self.replace(
            pulled=put_rows(self.pulled, place, pulled, pulls.live),
            rewards=put_rows(self.rewards, place, pulls.reward, pulls.live),
            seen=self.seen + pulls.live.sum(dtype=jnp.int32),
        )

    def samples(self, plan: Exploration, family: str) -> Samples:
        """The samples, which are padded to the horizon unless n₀ was given as a plain number."""
        pulled, rewards, size = self.pulled, self.rewards, None
        if self.lengths.exploration is None or self.lengths.stand_in is not None:
            size, padding = jnp.minimum(self.seen, len(rewards)), _known(self.lengths.horizon) - len(rewards)
            pulled, rewards = (
                jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)) for x in (pulled, rewards)
            )
        if plan.arms.changing:
            return Samples(DenseArms(pulled), None, rewards, family=family).replace(size=size)
        weights = plan.weights if plan.on_design else None
        return Samples(plan.arms, pulled, rewards, weights, family=family).replace(size=size)


class FromSamples(Estimator):
    function: Callable[..., Any]
    family: str = "gaussian"
    keeps_samples: ClassVar[bool] = True

    def needs_a_length(self, plan: Exploration, lengths: Lengths) -> bool:
        """Trace the estimator, and see whether it reads the arrays. `conclude` reuses that trace."""
        return jax.eval_shape(lambda: self._on_kept(self.begin(plan, lengths), plan)).read_the_arrays

    def begin(self, plan: Exploration, lengths: Lengths) -> Kept:
        arms, n = plan.arms, lengths.exploration or _known(lengths.horizon)
        shape, dtype = ((n, *arms.shape[:0:-1]), arms.dtype) if arms.changing else ((n,), jnp.int32)
        check.fits_in_memory(
            f"Keeping {n:,} samples", 2 * math.prod(shape), dtype, "explore for fewer rounds"
        )
        return Kept(jnp.zeros(shape, dtype), jnp.zeros(n, arms.dtype), jnp.int32(0), lengths)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        assert isinstance(summary, Kept)
        return self._on_kept(summary, plan).found

    def _on_kept(self, kept: Kept, plan: Exploration) -> "_Estimated":
        return _estimator(self, kept.samples(plan, self.family), kept.lengths.stand_in, plan.arms.changing)


class _Estimated(Node):
    found: Found
    read_the_arrays: bool


@compiled("length", "arm_for_each", in_parts=True)
def _estimator(
    estimator: FromSamples, samples: Samples, length: int | None, arm_for_each: bool
) -> _Estimated:
    """Call the user's function. `length` is the number of samples, if it reads the arrays of padded ones."""
    if takes_size(estimator.function):
        return _Estimated(found_in(estimator.function(samples, size=count(samples)), samples.arms), False)
    if samples.size is None:
        return _Estimated(found_in(estimator.function(samples), samples.arms), False)
    unsized = Unsized.of(samples, length, arm_for_each)
    return _Estimated(found_in(estimator.function(unsized), samples.arms), unsized.was_read)


def _known(horizon: int | None) -> int:
    if horizon is None:
        raise ValueError("horizon sets how many samples this estimator may keep, so it cannot be traced.")
    return horizon
