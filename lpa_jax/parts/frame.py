"""What the frames share: explore, run the estimator, and hand over to a second phase."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Frame(Phases):
    """Phases whose design and estimator can be replaced."""

    design: Any
    tol: Any
    remade: Callable[..., "Frame"]
    """`frame`, with all of the arguments that made this one."""

    def with_parts(self, **parts: Any) -> "Frame":
        return self.remade(**parts) if parts else self


def frame(
    design: Any,
    estimator: Any,
    exploration: NumberOrRule | DefaultLength,
    then: Callable[[Explored], Phase],
    tol: Any,
    family: str = "gaussian",
    tally_keeps_rounds: bool = False,
) -> Frame:
    given = {"design": design, "estimator": estimator, "tol": tol}
    remade = functools.partial(
        frame,
        **given,
        exploration=exploration,
        then=then,
        family=family,
        tally_keeps_rounds=tally_keeps_rounds,
    )
    check_design(design, tol)
    estimator = _as_estimator(estimator, family)

    def hand_over(exploring: Exploring) -> Handover:
        found = exploring.conclude(estimator)
        second = then(Explored(exploring.plan, found.matrix, exploring.tally))
        return Handover(exploring.replace(status=worst(exploring.status, found.status)), second)

    start = functools.partial(
        begin_exploring,
        design=design,
        tol=tol,
        estimator=estimator,
        exploration=exploration,
        keeps_rounds=tally_keeps_rounds,
    )
    return Frame(
        start,
        hand_over,
        changing_arms=True,
        keeps_rounds=True,  # On changing arms, an estimator that otherwise keeps only sums may keep samples.
        needs_values=estimator.keeps_samples,
        design=design,
        tol=tol,
        remade=remade,
    )


def _as_estimator(estimator: Any, family: str) -> Estimator:
    if estimator is None or callable(estimator):
        return FromSamples(estimator or fit, family)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a function of Samples, such as lpa.fit, not {estimator!r}.")
    if family != "gaussian":
        raise ValueError("The estimators of lpa.parts take any rewards as numbers; leave out family.")
    return estimator
