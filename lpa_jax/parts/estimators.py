"""The interface between a frame and its estimator."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.estimate import matrix_of
from lpa_jax.parts.exploration import Exploration
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status, status_of, worst


class Found(NamedTuple):
    matrix: Array
    status: Array


def found_in(result: Any, arms: ArmSet) -> Found:
    """The matrix and the status in the result of any estimator."""
    matrix = jnp.asarray(matrix_of(result, arms), arms._matrix_dtype)
    return Found(matrix, worst(status_of(result), Status.BAD_ESTIMATE.unless(jnp.isfinite(matrix).all())))


class Lengths(NamedTuple):
    """The horizon and n₀ as Python integers, or `None` where they are traced."""

    horizon: int | None
    exploration: int | None
    stand_in: int | None = None
    """The default n₀ for an estimator that needs it as a Python integer, if n₀ was left to the default."""


class Summary(Node):
    """What an estimator keeps during the exploration, beside the tally. This one keeps nothing."""

    def add(self, pulls: Pulls, plan: Exploration) -> Self:
        return self

    def epoch(self, played: Array, plan: Exploration) -> Array:
        return plan.length - played

    def refresh(self, played: Array, tally: Tally, plan: Exploration) -> Self:
        return self

    def estimate(self, plan: Exploration) -> Array:
        """The estimate so far."""
        return plan.arms._zero_matrix()


class Estimator(Node):
    """An estimator for the frames, from one of the functions of `lpa.parts`."""

    reads_rounds: ClassVar[bool] = False
    """Whether, on changing arms, it needs a tally that keeps its rounds."""
    keeps_samples: ClassVar[bool] = False
    """Whether it has arrays whose length follows from the horizon or from n₀."""

    def needs_a_length(self, plan: Exploration, lengths: Lengths) -> bool:
        """Whether it cannot work with a traced n₀."""
        return False

    def on_factors(self) -> "Estimator":
        """What stands in for it on changing pairs whose Q is too large to form, if anything does."""
        return self

    def empty_tally(self, arms: ArmSet, horizon: Any, keeps_rounds: bool) -> Tally:
        """The tally for the exploration. With `keeps_rounds`, the second phase needs every round."""
        return Tally.start(arms, keep=horizon if keeps_rounds or self.reads_rounds else None)

    def begin(self, plan: Exploration, lengths: Lengths) -> Summary:
        return Summary()

    def conclude(self, summary: Summary, tally: Tally, plan: Exploration) -> Found:
        raise NotImplementedError
