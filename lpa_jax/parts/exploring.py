"""The first phase of both frames: explore without feedback, and end with an estimate."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar
from lpa_jax._nodes import Node
from lpa_jax.arms.changing import ChangingArms
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import Units
from lpa_jax.arms.weights import flat, normalised
from lpa_jax.arms.whitening import span_error
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import NEVER, Phase, Pulls
from lpa_jax.design.inverse import invert
from lpa_jax.linalg.spectral import top_eigenvalue
from lpa_jax.parts.estimators import Estimator, Found, Lengths, Summary
from lpa_jax.parts.exploration import DesignOfArms, Exploration, SolvedDesign, solve_design, unspanned_rounds
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status, worst

BLOCK = 4096
_MIN_LOG_WORTH = 0.05
"""Logged pulls end the exploration only if they are as informative as this share of its planned draws."""

NumberOrRule: TypeAlias = Scalar | Callable[[Exploration], Scalar]


class DefaultLength(NamedTuple):
    """A frame's default n₀, as a function of B in the arms' unit, of the horizon and of the arms.

    It takes the noise to be as large as the signal.
    """

    formula: Callable[[Scalar, Scalar, ArmSet], Array]

    def __call__(self, plan: Exploration) -> Array:
        return self.formula(plan.hardness * Units.of(plan.arms).arm ** 2, plan.horizon, plan.arms)

    def for_the_best_arms(self, arms: ArmSet, horizon: int) -> int:
        """The n₀ at the least B that arms of this shape can have. It is known before any arm is."""
        with jax.ensure_compile_time_eval():
            wanted = self.formula(float(arms.dimension * max(arms.shape[1:])), horizon, arms)
        return min(math.ceil(wanted), horizon)


def evaluated(value: NumberOrRule, plan: Exploration) -> Array:
    number = jnp.asarray(
        check.real("A rule's result", value(plan) if callable(value) else value), plan.arms.dtype
    )
    if number.shape != ():
        raise ValueError(f"A rule must return one number, not an array of shape {number.shape}.")
    return number


class Exploring(Phase):
    plan: Exploration
    tally: Tally
    summary: Summary
    status: Array
    prolonged: Array | None
    """For pulls from a log, whether the phase has been extended already. Otherwise `None`."""
    each_round: "_EachRound | None"
    """On changing arms, the design to solve in every round, and its tolerance."""
    block: ClassVar[int] = BLOCK

    @property
    def length(self) -> Array:
        return self.plan.length

    @property
    def estimate(self) -> Array:
        return self.summary.estimate(self.plan)

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        if not self.plan.arms.changing:
            return self.choose_block(key, t, offer)
        if self.each_round is None:
            return offer.draw(key)
        for_design, for_arm = jax.random.split(key)
        weights = self.each_round.solved(for_design, offer.arms).weights
        return jnp.where(jnp.isfinite(flat(weights)).all(), offer.draw(for_arm, weights), len(offer.arms))

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        cycle, weights = self.plan.round_robin, self.plan.weights
        if cycle is None:
            arms = offer.draw(key, weights, rounds.shape)
        else:
            arms = cycle.ravel()[rounds % cycle.size]
            # Replace an unavailable arm by the least pulled arm of the cycle.
            if offer.available is not None:
                priority = jnp.where(flat(weights) > 0, 1 / (1 + self.tally.counts), 0)
                arms = jnp.where(offer.available[arms], arms, offer.best(priority))
        return jnp.where(self.status == Status.NOT_FINITE, len(offer.arms), arms)

    def absorb(self, pulls: Pulls) -> Self:
        return self.replace(tally=self.tally.add(pulls), summary=self.summary.add(pulls, self.plan))

    def epoch(self, played: Array) -> Array:
        return self.summary.epoch(played, self.plan)

    def refresh(self, played: Array) -> Self:
        summary = self.summary.refresh(played, self.tally, self.plan)
        length, prolonged = jnp.maximum(self.length, played), self.prolonged
        if prolonged is not None:
            # If the logged pulls are much less informative than the design, explore for another n₀ rounds.
            again = (
                (played >= self.length)
                & ~prolonged
                & ~(self._equivalent_draws() >= _MIN_LOG_WORTH * self.length)
            )
            length, prolonged = jnp.where(again, played + self.length, length), prolonged | again
        return self.replace(summary=summary, plan=self.plan.replace(length=length), prolonged=prolonged)

    def conclude(self, estimator: Estimator) -> Found:
        return estimator.conclude(self.summary, self.tally, self.plan)

    def _equivalent_draws(self) -> Array:
        """How many draws from the design would be as informative as the pulls; NaN if they do not span."""
        arms, counts = self.plan.arms, self.tally.counts
        pulled = arms._product_of_marginals(counts) if arms._prefers_product else counts
        planned, actual = (
            top_eigenvalue(invert(weighted, normalised(weights)).traces(arms.shape))
            for weighted, weights in (self.plan._structured, (arms, pulled))
        )
        return counts.sum() * planned / actual

    def _leave_design(self, logged: bool) -> Self:
        prolonged = jnp.bool_(False) if logged and self.prolonged is None else self.prolonged
        return self.replace(plan=self.plan.replace(on_design=False), prolonged=prolonged)

    def _verify(self) -> None:
        if not check.concrete(self.status) or self.status != Status.NOT_FINITE:
            return
        arms, weights = self.plan.arms, self.plan.weights
        if not check.has_failed(flat(weights)):
            raise ValueError(
                "The rule for the exploration gave no positive number. If it reads hardness or c_min, the "
                "design must span; else pass a number as exploration."
            )
        raise unspanned_rounds(arms) if isinstance(arms, ChangingArms) else span_error(arms)


class _EachRound(Node):
    design: DesignOfArms
    tol: Scalar | None

    def solved(self, key: Array, arms: ArmSet) -> SolvedDesign:
        return solve_design(self.design, key, arms, self.tol)


def begin_exploring(
    key: Array,
    arms: ArmSet,
    horizon: Any,
    *,
    design: Any,
    tol: Any,
    estimator: Estimator,
    exploration: NumberOrRule | DefaultLength,
    keeps_rounds: bool,
    product: bool = False,
) -> Exploring:
    solved = solve_design(design, key, arms, tol, product)
    with jax.ensure_compile_time_eval():
        plan = Exploration(arms, jnp.asarray(horizon, jnp.int32), None, on_design=True, _design=solved)  # type: ignore[arg-type]
    wanted, lengths = _wanted_length(exploration, estimator, plan)
    length = jnp.minimum(jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, NEVER).astype(jnp.int32), plan.horizon)

    plan = plan.replace(length=length)
    is_finite = jnp.isfinite(flat(solved.weights)).all() & ~jnp.isnan(wanted)
    return Exploring(
        plan=plan,
        tally=estimator.empty_tally(arms, horizon, keeps_rounds),
        summary=estimator.begin(plan, lengths),
        status=worst(solved.status, Status.NOT_FINITE.unless(is_finite)),
        prolonged=None,
        each_round=_EachRound(design, tol) if arms.changing and design != "uniform" else None,
    )


def _wanted_length(
    exploration: NumberOrRule | DefaultLength, estimator: Estimator, plan: Exploration
) -> tuple[Any, Lengths]:
    """n₀ before it is rounded, or NaN if a rule gave no positive number; and what is known of it now."""
    horizon = int(plan.horizon) if check.concrete(plan.horizon) else None
    lengths = Lengths(horizon, None)
    wanted: Any = exploration
    if isinstance(exploration, DefaultLength) and estimator.keeps_samples and horizon is not None:
        lengths = lengths._replace(stand_in=exploration.for_the_best_arms(plan.arms, horizon))
        wanted = lengths.stand_in if estimator.needs_a_length(plan, lengths) else exploration
    if callable(wanted):
        # A rule that reads only the horizon and the shapes then gives a plain number, even under tracing.
        with jax.ensure_compile_time_eval() if estimator.keeps_samples else contextlib.nullcontext():
            wanted = evaluated(wanted, plan)
            wanted = jnp.where(wanted > 0, wanted, jnp.nan)
    if horizon is not None and check.concrete(wanted) and not math.isnan(wanted):
        lengths = lengths._replace(exploration=math.ceil(min(float(wanted), horizon)))
    return wanted, lengths
