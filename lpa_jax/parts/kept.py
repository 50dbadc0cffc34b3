"""Keep the exploration's samples, for an estimator that is a function of `Samples`.

An array's length is fixed when it is traced, and n₀ may not be known then. An estimator that honours
`Samples.size` gets padded arrays. Any other is compiled for a ladder of lengths, so it never sees padding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import only_if
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.subspaces import matrix_dtype
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.lowpopart import lowpopart, warm_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples, takes_size
from lpa_jax.fitting.fit import fit
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary, found_in
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status

_FINE_RUNGS = 16
"""This many of the longest lengths are a factor of √2 apart. Below them the factor is 2."""


def ladder(horizon: int, least: int) -> list[int]:
    """The lengths from `least` to the horizon, in increasing order."""
    rungs = {horizon, min(least, horizon)}
    for halvings in [*(k / 2 for k in range(_FINE_RUNGS)), *range(_FINE_RUNGS // 2, 31)]:
        if (rung := math.ceil(horizon / 2**halvings)) > least:
            rungs.add(rung)
    return sorted(rungs)


class Kept(Summary):
    pulled: Array
    """The arms' numbers or, if the arms change, their transposes."""
    rewards: Array
    seen: Array
    exact: bool
    """Whether the arrays are n₀ long, and so full at the end."""

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        capacity, place = len(self.rewards), self.seen + jnp.arange(len(pulls.live))
        if len(pulls.live) == 1:
            # A live run may be told more than there is room for. Reservoir sampling keeps a fair sample.
            anywhere = jax.random.randint(
                jax.random.fold_in(jax.random.key(0), self.seen), (1,), 0, self.seen + 1
            )
            place = jnp.where(place < capacity, place, anywhere)
        place = jnp.where(pulls.live, place, capacity)
        return self.replace(
            pulled=self.pulled.at[place].set(
                pulls.arm if pulls.matrix is None else pulls.matrix.mT, mode="drop"
            ),
            rewards=self.rewards.at[place].set(pulls.reward, mode="drop"),
            seen=self.seen + pulls.live.sum(dtype=jnp.int32),
        )

    def samples(self, n: int, plan: Exploration, family: str) -> Samples:
        """The first n samples."""
        if plan.arms.changing:
            return Samples(DenseArms(self.pulled[:n]), None, self.rewards[:n], family=family)
        weights = plan.weights if plan.on_design else None
        return Samples(plan.arms, self.pulled[:n], self.rewards[:n], weights, family=family)


class FromSamples(Estimator):
    function: Callable[..., Any]
    family: str = "gaussian"

    def usable_length(self, length: Array, arms: ArmSet, horizon: int | None) -> Array:
        if _honours_size(self.function):
            return length
        rungs = jnp.array(ladder(_known(horizon), arms.dimension), arms.dtype)
        nearest = rungs[jnp.argmin(jnp.abs(jnp.log(rungs / jnp.clip(length, 1, rungs[-1]))))]
        return jnp.where(jnp.isnan(length), length, nearest)

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        arms, n = plan.arms, lengths.exploration or _known(lengths.horizon)
        shape, dtype = ((n, *arms.shape[:0:-1]), arms.dtype) if arms.changing else ((n,), jnp.int32)
        check.fits_in_memory(
            f"Keeping {n:,} samples", 2 * math.prod(shape), dtype, "explore for fewer rounds"
        )
        rewards = jnp.zeros(n, arms.dtype)
        return Kept(jnp.zeros(shape, dtype), rewards, jnp.int32(0), exact=lengths.exploration is not None)

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        assert isinstance(summary, Kept)
        capacity = len(summary.rewards)
        if summary.exact or _honours_size(self.function):
            samples, size = summary.samples(capacity, plan, self.family), jnp.minimum(summary.seen, capacity)
            samples = samples if summary.exact else samples.replace(size=size)
            return found_in(
                self.function(samples, **({"size": size} if takes_size(self.function) else {})), plan.arms
            )

        def on_first(n: int) -> Found:
            return found_in(self.function(summary.samples(n, plan, self.family)), plan.arms)

        rungs = ladder(capacity, plan.arms.dimension)
        reached = jnp.sum(jnp.array(rungs) <= summary.seen) - 1
        found = Found(
            jnp.full(plan.arms.shape[1:], jnp.nan, matrix_dtype(plan.arms)), jnp.int32(Status.TOO_FEW_SAMPLES)
        )
        for rung, n in enumerate(rungs):
            found = only_if(reached == rung, functools.partial(on_first, n), found)
        return found


def _known(horizon: int | None) -> int:
    if horizon is None:
        raise ValueError("horizon sets how many samples this estimator may keep, so it cannot be traced.")
    return horizon


def _honours_size(function: Callable[..., Any]) -> bool:
    inner = function.func if isinstance(function, functools.partial) else function
    return inner in (fit, lowpopart, warm_lowpopart, nuclear_least_squares) or takes_size(function)
