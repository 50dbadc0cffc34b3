"""Further starts for a fit whose samples do not span its subspace, and the test of whether they agree.

The starts differ only in the part of the matrix that the samples do not see. The second is the best fit with
that part reflected, which finds its twin where the arms have a symmetry. The others have a random part.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.fitting.refine import Loss
from lpa_jax.fitting.span_descent import Fitted, curvature
from lpa_jax.linalg.kernels import svd

STARTS = 12
"""The most starts, with the first and the reflection."""
_SURE = 3.0
"""The evidence for each parameter, in deviance, from which a fit needs no random starts."""
_NEAR_THE_RANK = 0.25
"""A reflection is followed if at most this share of its squared move lies beyond the rank."""
_EQUALLY_GOOD = 6.0
"""The least gap in score that tells two fits apart: odds of 20 to 1."""
_FAR_APART = 2.0
"""The distance between two fits, in its own standard errors, from which they disagree."""


class Tried(NamedTuple):
    fitted: Fitted
    rank: Array
    score: Array


class Ends(NamedTuple):
    """Where each start ended."""

    coefficients: Array
    spread: Array
    """The total variance of the coefficients."""
    rank: Array
    score: Array


def end_of(data: Loss, tried: Tried) -> Ends:
    fitted = tried.fitted
    spread = data.variance(fitted.misfit, fitted.parameters) * jnp.sum(fitted.root**2)
    return Ends(fitted.coefficients[:, 0], spread, tried.rank, tried.score)


def has_rival(best: Ends, ends: Ends, margin: Array) -> Array:
    """Whether some start fits about as well as the best, at no higher rank, and yet ended far from it."""
    as_good = (ends.score <= best.score + margin) & (ends.rank > 0) & (ends.rank <= best.rank)
    squared_distance = jnp.sum((ends.coefficients - best.coefficients) ** 2, axis=1)
    return jnp.any(as_good & (squared_distance > _FAR_APART**2 * (ends.spread + best.spread)))


class Starts(NamedTuple):
    span: SpanBalance
    free: Fitted
    """The ridge fit without a limit on the rank. Its parameters count the directions that the samples see."""
    unseen: Array
    """The m×m projector on the other directions."""

    def reflected(self, best: Tried) -> tuple[Array, Array]:
        """The reflection of the best fit, and whether it is near enough to its rank to be worth following."""
        move = -2 * self.unseen @ best.fitted.coefficients
        start = best.fitted.coefficients + move
        values = svd(jnp.tensordot(start[:, 0], self.span.directions, 1))[1]
        beyond = jnp.sum(values**2, where=jnp.arange(len(values)) >= best.rank * self.span.copies())
        return start, (best.rank > 0) & (beyond < _NEAR_THE_RANK * jnp.sum(move**2))

    def random(self, index: Array) -> Array:
        """The ridge fit, plus an unseen part with the same mean square in each direction."""
        seen = self.free.coefficients
        draws = jnp.asarray(np.random.default_rng(0).normal(size=(STARTS, *seen.shape)), seen.dtype)
        return seen + jnp.sqrt(jnp.sum(seen**2) / self.free.parameters) * self.unseen @ draws[index]

    def in_doubt(self, data: Loss, best: Tried, misfit_at_zero: Array) -> Array:
        """Whether a matrix far from the truth could fit as well as the best does, by chance.

        The local minima grow exponentially in number with the parameters. Each seen direction beyond the
        parameters divides the chance that one of them fits by the ratio of the signal to the residuals.
        """
        fitted, seen = best.fitted, self.free.parameters
        spare = jnp.maximum(seen - fitted.dimension, 0)
        residual = jnp.maximum(data.variance(fitted.misfit, fitted.parameters), fitted.misfit / spare)
        sure = spare * jnp.log(misfit_at_zero / seen / residual) > _SURE * fitted.dimension
        return (best.rank > 0) & ~sure

    def margin(self, best: Tried, n: Array) -> Array:
        """The gap in score that noise alone may open between two matrices that give the same data.

        Each absorbs the noise in some directions that the other does not, so the gap is a difference of two
        χ² variables. It is up to twice as wide where few residuals measure the noise.
        """
        fitted = best.fitted
        directions = jnp.clip(self.free.parameters - fitted.dimension, 0, fitted.dimension)
        deviation = 2 * jnp.sqrt(directions)
        return (_EQUALLY_GOOD + 2 * deviation) * n / jnp.maximum(n - fitted.parameters, n / 2)


def starts_around(data: Loss, span: SpanBalance, free: Fitted) -> Starts:
    seen = free.root @ (free.root.T @ curvature(data, free.coefficients))
    return Starts(span, free, jnp.diag(1 - span.absent) - seen)
