"""Padded samples, as a user's estimator gets them. It cannot take their padding for data."""

from typing import Any, NamedTuple

from jax import Array

from lpa_jax.arms.sets import DenseArms
from lpa_jax.estimators.samples import Samples


class _Hidden(NamedTuple):
    samples: Samples
    length: int | None
    arm_for_each: bool
    """Whether each sample has an arm of its own, so that the arms are padded too."""


class Unsized(Samples):
    """Samples whose number is traced.

    The package's estimators take the padded arrays, and honour their size. Any other code that reads an array
    gets it without padding. That needs the number of samples as a plain `length`, and fails without one.
    Whoever made the samples must then see `was_read`, and make sure that their number is that length.
    """

    @classmethod
    def of(cls, samples: Samples, length: int | None, arm_for_each: bool) -> "Unsized":
        hidden = {"index", "response", "size"} | ({"arms"} if arm_for_each else set())
        unsized = object.__new__(cls)
        vars(unsized).update({name: value for name, value in vars(samples).items() if name not in hidden})
        vars(unsized).update(_hidden=_Hidden(samples, length, arm_for_each))
        return unsized

    @property
    def was_read(self) -> bool:
        return "_hidden" not in vars(self)

    def tally(self) -> tuple[Array, Array]:
        if not self.was_read and vars(self)["_hidden"].arm_for_each:
            self._fields()  # The tally has an entry for each sample.
        return super().tally()

    def _with_padding(self) -> Samples:
        return self if self.was_read else vars(self)["_hidden"].samples

    def _fields(self) -> dict[str, Any]:
        if not self.was_read:
            samples, n, arm_for_each = vars(self)["_hidden"]
            if n is None:
                raise ValueError(
                    "The estimator reads the samples' arrays, whose length cannot be traced. Give "
                    "exploration as a plain number, or give the estimator a parameter size, and let it skip "
                    "the padding."
                )
            arms = DenseArms(samples.arms.vectors[:n]) if arm_for_each else samples.arms
            vars(self).update(arms=arms, index=samples.index[:n], response=samples.response[:n], size=None)
            del vars(self)["_hidden"]
        return vars(self)

    def __getattr__(self, name: str) -> Any:
        if name not in ("arms", "index", "response", "size"):
            raise AttributeError(f"Samples has no attribute {name!r}")
        return self._fields()[name]
