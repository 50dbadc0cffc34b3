"""Gaussian beliefs about how far the true matrix is from a cut.

Along the cut's tangent space the prior is flat or, for a shrunk fit, weak. The dropped part adds independent
entries of one variance. All variances here are in units of σ², and so the samples' counts are precisions.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.arms.whitening import squared_norms
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.factors import inverted, is_large_table
from lpa_jax.fitting.span_descent import outside_the_tangent
from lpa_jax.linalg.kernels import cholesky_inverse_root, eigh, full_svd
from lpa_jax.linalg.vec import diagonal, outers, unvec, vec

_WEAK = 4.0
"""A shrunk fit's prior has this many times the variance of the matrix that it found."""

Axes: TypeAlias = tuple[Array, Array] | None
"""Orthogonal bases for the rows and the columns. `None` stands for the identity."""


class Sight(NamedTuple):
    """What the samples see beside the tangent space."""

    parameters: Array
    """The effective number of parameters that the belief fits."""
    exposure: Array
    """The misfit that a dropped part with entries of unit variance adds to what the belief leaves."""


class JointBelief(Node):
    step: Array
    """Its mean, less the cut."""
    sight: Sight
    axes: Axes
    root: Array
    """`root @ root.T` is the covariance along the axes."""

    def variance(self, arms: ArmSet) -> Array:
        return squared_norms(along(self.axes, arms), self.root)


class JointTangent(Node):
    """A tangent space in axes of which each is inside it or outside. Its beliefs are exact."""

    axes: tuple[Array, Array]
    outside: Array
    """Each axis's squared length outside the tangent space."""
    spread: Array
    """The prior variance along each axis inside it, in the cut's unit."""
    kept: Array
    """The squared singular values of the cut, with zeros past its rank."""

    def belief(self, residuals: Tally, noise: Array, dropped: Array) -> JointBelief:
        arms, eps = along(self.axes, residuals.arms), jnp.finfo(noise.dtype).eps
        gram = arms.gram(residuals.counts)
        dropped = jnp.maximum(dropped, eps**2 / diagonal(gram).max())
        precision = jnp.where(self.outside > 0, self.outside / dropped, 1 / (dropped + self.spread / noise))
        # Only a shrunk fit, which has a finite spread, may have a singular Gram matrix.
        jitter = eps * jnp.where(jnp.isfinite(self.spread), 4 * len(gram), 1) * diagonal(gram)
        root = cholesky_inverse_root(gram + jnp.diag(precision + jitter))
        step = unvec(root @ (vec(arms.combine(residuals.sums)) @ root), arms.shape)
        seen = gram @ root
        sight = Sight(jnp.sum(seen * root), diagonal(gram).sum() - jnp.sum(seen**2))
        return JointBelief(_restored(self.axes, step), sight, self.axes, root)


class _Lines(NamedTuple):
    """Independent changes of the rows of a matrix, each within the span of `vectors`."""

    vectors: Array
    """Shape (d2, w)."""
    covariances: Array
    """Shape (d1, w, w)."""

    def on_cells(self) -> Array:
        return self.covariances.reshape(len(self.covariances), -1) @ outers(self.vectors, self.vectors).T

    def on(self, arms: ArmSet, side: int, share: Array) -> Array:
        """Each arm's variance from these lines, if each entry keeps this `share` of their changes."""
        return arms._line_quadratic(side, share[:, :, None] * self.vectors, self.covariances)


class LineBelief(Node):
    step: Array
    sight: Sight
    axes: Axes
    own: Array
    """Each entry's variance, given the tangent part."""
    share: Array
    """How much of an error in the tangent part each entry keeps."""
    rows: _Lines
    columns: _Lines

    def variance(self, arms: ArmSet) -> Array:
        arms, rows, columns = along(self.axes, arms), self.rows, self.columns
        own = arms._squared().values(self.own)
        if arms._is_table:
            return own + (self.share**2 * (rows.on_cells() + columns.on_cells().T)).ravel()
        return own + rows.on(arms, 0, self.share) + columns.on(arms, 1, self.share.T)


class LineTangent(Node):
    """A tangent space too large for a joint covariance. Its beliefs take each row and column by itself.

    That suits a table. Bilinear arms are turned to the axes in which they are most like one.
    """

    left: Array
    """The singular vectors, with zeros past the rank."""
    right: Array
    spread: Array
    """The prior variance of each singular direction, summed over its entries."""
    kept: Array

    def belief(self, residuals: Tally, noise: Array, dropped: Array) -> LineBelief:
        axes = _table_axes(residuals)
        arms = along(axes, residuals.arms)
        left, right = (
            (self.left, self.right) if axes is None else (axes[0].T @ self.left, axes[1].T @ self.right)
        )
        information, score = arms._squared().combine(residuals.counts), arms.combine(residuals.sums)
        share = 1 / (1 + dropped * information)
        weights, pull = share * information, share * score

        rows, row_step = self._lines(weights, pull, left, right, noise)
        columns, column_step = self._lines(weights.T, (pull - weights * row_step).T, right, left, noise)
        step = share * (row_step + column_step.T) + dropped * pull
        leverage = 1 - share + share * jnp.minimum(weights * (rows.on_cells() + columns.on_cells().T), 1)
        sight = Sight(leverage.sum(), jnp.sum(information * (1 - leverage)))
        return LineBelief(_restored(axes, step), sight, axes, dropped * share, share, rows, columns)

    def _lines(
        self, weights: Array, pull: Array, own: Array, other: Array, noise: Array
    ) -> tuple[_Lines, Array]:
        """The covariances of the rows' changes, and their mean."""
        width = other.shape[1]
        normal = (weights @ outers(other, other)).reshape(-1, width, width)
        covariances = inverted(normal + jnp.diag(noise * len(own) / self.spread))
        step = jnp.einsum("ist,it->is", covariances, pull @ other) @ other.T
        # Both the rows and the columns can change the singular values. Each takes half of that variance.
        return _Lines(other, covariances * (1 - jnp.sum(own**2, axis=1) / 2)[:, None, None]), step


Tangent: TypeAlias = JointTangent | LineTangent
Belief: TypeAlias = JointBelief | LineBelief


def is_large(arms: ArmSet) -> bool:
    return is_large_table(arms) or arms._prefers_product


def tangent_at(cut: Cut, span: SpanBalance | None = None) -> Tangent:
    if span is not None:
        return _tangent_in_span(cut, span)
    (scaled, right), (_, d1, d2) = cut.factors, cut.data.arms.shape
    kept = jnp.arange(right.shape[1]) < cut.directions
    squares = jnp.sum(scaled**2, axis=0) * kept
    if is_large(cut.data.arms):
        left = scaled * jnp.where(squares > 0, squares**-0.5, 0)
        return LineTangent(
            left, right * kept, jnp.where(cut.shrunk & kept, _WEAK * squares, jnp.inf), squares
        )
    u, _, vt = full_svd(cut.matrix)
    rows, columns = (jnp.pad(squares, (0, d - len(squares))) for d in (d1, d2))
    spread = jnp.where(cut.shrunk, _WEAK * vec(rows[:, None] / d2 + columns / d1), jnp.inf)
    return JointTangent((u, vt.T), vec(jnp.outer(rows == 0, columns == 0)).astype(u.dtype), spread, squares)


def _tangent_in_span(cut: Cut, span: SpanBalance) -> JointTangent:
    s, count, outside = outside_the_tangent(span, cut.matrix, cut.rank)
    lengths, basis = eigh(_dropped_precision(span, outside, len(s) - count) + jnp.diag(span.absent))
    inside = lengths < jnp.finfo(s.dtype).eps ** 0.5
    spread = jnp.where(cut.shrunk, _WEAK * jnp.sum(s**2) / jnp.maximum(inside.sum(), 1), jnp.inf)
    squares = span.copies() * jnp.where(jnp.arange(len(s)) < count, s**2, 0)[:: span.copies()]
    return JointTangent((basis, jnp.ones((1, 1), s.dtype)), jnp.where(inside, 0, lengths), spread, squares)


def _dropped_precision(span: SpanBalance, outside: Array, dropped: Array) -> Array:
    """The prior precision of the parts `outside` a cut that `dropped` this many singular values.

    Independent entries would make the dropped eigenvalues of a symmetric matrix nearly cancel. Those of a
    state or a covariance are all positive, so the sum of m of them gets m² times the variance.
    """
    precision, directions = outside @ outside.T, span.directions
    if directions.shape[1] != directions.shape[2]:
        return precision
    is_symmetric = jnp.sum((directions - directions.mT) ** 2) < 0.01 * jnp.sum(directions**2)
    traces = is_symmetric * jnp.trace(outside.reshape(directions.shape), axis1=1, axis2=2)
    m = jnp.maximum(dropped / span.copies(), 1)
    return precision - (1 - m**-2) * jnp.outer(traces, traces) / jnp.maximum(dropped, 1)


def _table_axes(residuals: Tally) -> Axes:
    arms = residuals.arms
    if arms._is_table:
        return None
    table, (rows, columns) = residuals.counts.reshape(arms._grid), arms._sides()
    return eigh(rows.gram(table.sum(axis=1)))[1], eigh(columns.gram(table.sum(axis=0)))[1]


def along(axes: Axes, arms: ArmSet) -> ArmSet:
    return arms if axes is None else arms.transform(*axes)


def _restored(axes: Axes, matrix: Array) -> Array:
    return matrix if axes is None else axes[0] @ matrix @ axes[1].T
