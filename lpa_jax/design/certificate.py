"""The certificate: the bounds on the optimum that an iterate proves, and the best bounds so far.

Write `f = <W, M(π)>` for a dual matrix W, and call `−∂f/∂π_k` the gain of arm k. The optimum lies between
`f / Π max(gain / f)` and `λmax M(π)`. The product runs over the simplices, of which a product design has two.
This holds because 1/f is concave and homogeneous in each. For a user's criterion, the lower bound is that of
Frank and Wolfe: `f − (max gain − mean gain)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import where
from lpa_jax.design.models.point import Blocks, Model, Point
from lpa_jax.linalg.spectral import inner


class Iterate(NamedTuple):
    """A design and a dual matrix, with the bounds on the optimum that they prove."""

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
    """The best result that a solver has found so far."""

    best: Iterate
    """The best bounds. Mirror descent takes the upper and the lower from different iterates."""
    saddle: Iterate | None
    """For mirror descent, the single iterate with the smallest gap. Otherwise `None`."""
    steps: Array

    @property
    def nearest(self) -> Iterate:
        """The best design and dual that come from one iterate."""
        return self.best if self.saddle is None else self.saddle


def is_smooth(model: Model) -> bool:
    return model.criterion not in ("B", "E", "targets")


def certify(
    model: Model, point: Point, weights: Blocks, dual: Blocks, upper: Array
) -> tuple[Iterate, Blocks]:
    """The bounds that a point proves, and its gains. `upper` is the top eigenvalue of its blocks."""
    value, gains = inner(dual, point.blocks), point.gains(dual)
    lower = value
    for w, gain in zip(weights, gains, strict=True):
        excess = gain.max() - w @ gain  # Earlier measurements add the same to every gain, which cancels here.
        lower = lower - excess if model.criterion == "own" else lower / (1 + excess / value)
    return Iterate(
        weights, dual, upper, lower, point.rounding, _gap(model, upper, lower, point.rounding)
    ), gains


def _gap(model: Model, upper: Array, lower: Array, rounding: Array) -> Array:
    return jnp.maximum(upper - lower if model.criterion == "own" else upper / lower - 1, 0) + rounding


def with_smaller_gap(old: Iterate, new: Iterate) -> Iterate:
    return where(new.gap < old.gap, new, old)


def best_so_far(model: Model, found: Solution, new: Iterate, steps: Array) -> Solution:
    if found.saddle is None:
        return Solution(with_smaller_gap(found.best, new), None, steps)
    old = found.best
    weights, upper = where(new.upper < old.upper, (new.weights, new.upper), (old.weights, old.upper))
    kept, offered = (_gap(model, upper, each.lower, each.rounding) for each in (old, new))
    bound = where(
        (offered < kept) | jnp.isnan(kept),
        (new.lower, new.rounding, offered),
        (old.lower, old.rounding, kept),
    )
    return Solution(Iterate(weights, old.dual, upper, *bound), with_smaller_gap(found.saddle, new), steps)


def without_bounds(weights: Blocks, dual: Blocks) -> Iterate:
    zero = jnp.zeros((), weights[0].dtype)
    return Iterate(weights, dual, zero + jnp.inf, zero * jnp.nan, zero, zero + jnp.inf)


def gain_scale(weights: Blocks, gains: Blocks) -> Array:
    """The weighted mean size of the gains, which equals f for a built-in criterion."""
    return weights[0] @ jnp.abs(gains[0])
