"""What the frames share: explore, run the estimator, and hand over to a second phase."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from lpa_jax.arms.changing import are_large_changing_pairs
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phase import Phase
from lpa_jax.bandits.recipe import Handover, Phases
from lpa_jax.fitting.fit import fit
from lpa_jax.parts.estimators import Estimator
from lpa_jax.parts.exploration import Exploration, check_design
from lpa_jax.parts.exploring import DefaultLength, Exploring, NumberOrRule, begin_exploring
from lpa_jax.parts.kept import FromSamples
from lpa_jax.parts.tally import Tally
from lpa_jax.status import worst


class Explored(NamedTuple):
    """What `explore_first` hands to its second phase.

    Attributes:
        plan: The `Exploration`, with the arms, the horizon and n₀.
        estimate: The estimator's matrix.
        tally: The tally of the n₀ pulls. On changing arms it keeps its rounds, and has room for the rest.

    Examples:
        >>> lpa.parts.Explored._fields
        ('plan', 'estimate', 'tally')
    """

    plan: Exploration
    estimate: Array
    tally: Tally


class Blueprint(NamedTuple):
    """What a frame is made from."""

    design: Any
    estimator: Any
    exploration: NumberOrRule | DefaultLength
    then: Callable[[Explored], Phase]
    tol: Any
    family: str = "gaussian"
    tally_keeps_rounds: bool = False
    drops_complement: bool = False
    """Whether the second phase has no p×p matrix. On bilinear arms the first then does without one too."""
    default_on_factors: Estimator | None = None
    """What stands in for the default estimator then, on changing pairs whose Q is too large to form."""
    check_arms: Callable[[ArmSet], None] | None = None
    """Refuses arms that the second phase could not hold, before anything is explored."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Frame(Phases):
    """Phases whose design and estimator can be replaced."""

    blueprint: Blueprint

    def with_parts(self, **parts: Any) -> "Frame":
        return frame(self.blueprint._replace(**parts)) if parts else self


def frame(blueprint: Blueprint) -> Frame:
    check_design(blueprint.design, blueprint.tol)
    estimator = _as_estimator(blueprint.estimator, blueprint.family)

    def estimator_for(arms: ArmSet) -> Estimator:
        if not (blueprint.drops_complement and are_large_changing_pairs(arms)):
            return estimator
        if blueprint.estimator is None and blueprint.default_on_factors is not None:
            return blueprint.default_on_factors
        return estimator.on_factors()

    def hand_over(exploring: Exploring) -> Handover:
        found = exploring.conclude(estimator_for(exploring.plan.arms))
        second = blueprint.then(Explored(exploring.plan, found.matrix, exploring.tally))
        return Handover(exploring.replace(status=worst(exploring.status, found.status)), second)

    def start(key: Array, arms: ArmSet, horizon: Any) -> Exploring:
        if blueprint.check_arms is not None:
            blueprint.check_arms(arms)
        return begin_exploring(
            key,
            arms,
            horizon,
            design=blueprint.design,
            tol=blueprint.tol,
            product=blueprint.drops_complement,
            estimator=estimator_for(arms),
            exploration=blueprint.exploration,
            keeps_rounds=blueprint.tally_keeps_rounds,
        )

    return Frame(
        start,
        hand_over,
        changing_arms=True,
        keeps_rounds=True,  # On changing arms, an estimator that otherwise keeps only sums may keep samples.
        needs_values=estimator.keeps_samples,
        blueprint=blueprint,
    )


def _as_estimator(estimator: Any, family: str) -> Estimator:
    if estimator is None or callable(estimator):
        return FromSamples(estimator or fit, family)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a function of Samples, such as lpa.fit, not {estimator!r}.")
    if family != "gaussian":
        raise ValueError("The estimators of lpa.parts take any rewards as numbers; leave out family.")
    return estimator
