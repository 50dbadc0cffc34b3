"""The bounds that every iterate proves, and the best of them so far.

With `f = <W, M(π)>`, the optimum lies between `λmax M(π)` and `f / Π max(gain / f)`, the product being over
the simplices. That holds because 1/f is concave and homogeneous in each. For a user's criterion the lower
bound is that of Frank and Wolfe: `f − (max gain − mean gain)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import where
from lpa_jax.design.models.point import Blocks, Model, Point
from lpa_jax.linalg.spectral import inner


class Iterate(NamedTuple):
    """A design and a dual, with what they prove."""

    weights: Blocks
    dual: Blocks
    upper: Array
    lower: Array
    rounding: Array
    gap: Array

    def reached(self, tol: Array) -> Array:
        """Whether the gap is within `tol`, or as near to it as rounding allows."""
        return self.gap <= jnp.maximum(tol, 2 * self.rounding * (2 * self.rounding > tol))


class Solution(NamedTuple):
    """The best so far."""

    best: Iterate
    """The best bounds. Mirror descent takes the upper and the lower from different iterates."""
    saddle: Iterate | None
    """In that case, the single iterate with the least gap."""
    steps: Array

    @property
    def nearest(self) -> Iterate:
        """The best design and dual that belong together."""
        return self.best if self.saddle is None else self.saddle


def is_smooth(model: Model) -> bool:
    return model.criterion not in ("B", "E", "targets")


def certify(
    model: Model, point: Point, weights: Blocks, dual: Blocks, upper: Array
) -> tuple[Iterate, Blocks]:
    """What a point proves, and its gains. `upper` is the top eigenvalue of its blocks."""
    value, gains = inner(dual, point.blocks), point.gains(dual)
    lower = value
    for w, gain in zip(weights, gains, strict=True):
        excess = gain.max() - w @ gain  # information fixed in advance adds the same to every gain
        lower = lower - excess if model.criterion == "own" else lower / (1 + excess / value)
    return Iterate(
        weights, dual, upper, lower, point.rounding, _gap(model, upper, lower, point.rounding)
    ), gains


def _gap(model: Model, upper: Array, lower: Array, rounding: Array) -> Array:
    return jnp.maximum(upper - lower if model.criterion == "own" else upper / lower - 1, 0) + rounding


def better(old: Iterate, new: Iterate) -> Iterate:
    return lax.cond(
        new.gap < old.gap, lambda: new, lambda: old
    )  # cheaper to compile than a `where` on each leaf


def improved(model: Model, found: Solution, new: Iterate, steps: Array) -> Solution:
    if found.saddle is None:
        return Solution(better(found.best, new), None, steps)
    old = found.best
    weights, upper = where(new.upper < old.upper, (new.weights, new.upper), (old.weights, old.upper))
    kept, offered = (_gap(model, upper, each.lower, each.rounding) for each in (old, new))
    bound = where(
        (offered < kept) | jnp.isnan(kept),
        (new.lower, new.rounding, offered),
        (old.lower, old.rounding, kept),
    )
    return Solution(Iterate(weights, old.dual, upper, *bound), better(found.saddle, new), steps)


def unproven(weights: Blocks, dual: Blocks) -> Iterate:
    zero = jnp.zeros((), weights[0].dtype)
    return Iterate(weights, dual, zero + jnp.inf, zero * jnp.nan, zero, zero + jnp.inf)


def gain_scale(weights: Blocks, gains: Blocks) -> Array:
    """The size of the gains: f for a built-in criterion."""
    return weights[0] @ jnp.abs(gains[0])
