"""Former names, for `parts/` until it has moved to `tally`."""

from jax import Array

from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tally import SMALL_STEP, Tally
from lpa_jax.families import GAUSSIAN, Family

__all__ = ["SMALL_STEP", "Likelihood"]


class Likelihood(Tally):
    def __init__(self, arms: ArmSet, counts: Array, sums: Array, family: Family = GAUSSIAN) -> None:
        vars(self).update(vars(Tally.of_sums(arms, counts, sums, family)))
