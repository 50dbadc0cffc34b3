"""The built-in criteria with a p×p second moment."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import whiten
from lpa_jax.design.models.point import Blocks, Information, Point, Slopes, explicit_slopes
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.scaling import accurate_product
from lpa_jax.linalg.vec import diagonal, partial_traces, unvec, vec


class Dense(NamedTuple):
    """A criterion on whitened arms. It reads Q⁻¹ only as `change Q_white⁻¹ changeᵀ`.

    That product is Q⁻¹ itself for plain arms, and the covariance of the predictions for targets.
    """

    criterion: str
    white: Information
    change: Array
    whitening_error: Array
    """The error that whitening left in the arms, in rounding errors."""
    shape: tuple[int, ...]
    """For B, the shape of the matrices whose entries the rows of `change` stand for."""
    unknowns: Any

    @property
    def simplices(self) -> tuple[Information, ...]:
        return (self.white,)

    def with_simplices(self, simplices: tuple[Information, ...]) -> "Dense":
        return self._replace(white=simplices[0])

    def at(self, weights: Blocks) -> Point:
        gram = self.white.gram(weights[0])
        inner = cholesky_inverse_root(gram)
        condition = jnp.max(jnp.sum(inner**2, axis=1) * diagonal(gram))
        rounding = 4 * jnp.finfo(gram.dtype).eps * (4 + self.whitening_error + condition)
        local = _Local(self.criterion, self.white, inner, self.change @ inner, self.shape, self.unknowns)
        return Point(local.blocks(), local.gains, local.hessian, local.slopes, rounding, local.leverage)


def dense_model(
    arms: ArmSet,
    criterion: str,
    near: Array,
    taken: Array | None,
    efficiencies: Array,
    targets: Array | None = None,
) -> Dense:
    """The model, whitened at the weights `near`.

    `taken` has the weights of earlier measurements, and `targets` has a direction y in each row.
    """
    shape: tuple[int, ...] = arms.shape[1:]
    base = jnp.zeros((), arms.dtype)
    reduced, absent = arms._in_own_basis()
    white, change, whitening_error = whiten(reduced, near, absent)
    if absent is not None and (basis := arms._basis) is not None:
        # The work is in the subspace's own coordinates. Ones on the diagonal of Q fill up the padding.
        base = jnp.diag(absent)
        if targets is not None:
            targets = targets @ basis
        elif criterion == "B":
            shape, change = arms._directions.shape[1:], vec(arms._directions).T @ change
        elif criterion != "D":
            change *= 1 - absent
    change = change if targets is None else accurate_product(targets, change)
    base = base if taken is None else base + white.gram(taken)
    return Dense(
        criterion, Information(white, base, efficiencies), change, whitening_error, shape, arms._unknowns
    )


class _Local(NamedTuple):
    """A dense model at one design."""

    criterion: str
    white: Information
    inner: Array
    """`Q_white⁻¹ = inner innerᵀ`."""
    root: Array
    """`change @ inner`. For D it is triangular."""
    shape: tuple[int, ...]
    unknowns: Any

    def blocks(self) -> Blocks:
        if self.criterion == "B":
            return partial_traces(self.root, self.shape)
        if self.criterion == "targets":
            return (jnp.sum(self.root**2, axis=1),)
        if self.criterion == "D":  # det(Q)^(-1/p)
            return (jnp.exp(2 * jnp.sum(jnp.log(diagonal(self.root))) / self.unknowns)[None],)
        return (self.root @ self.root.T if self.criterion == "E" else jnp.sum(self.root**2)[None],)

    def leverage(self) -> Blocks:
        return (self.white.efficiencies * self.white.arms.quadratic(self.inner @ self.inner.T),)

    def gains(self, dual: Blocks) -> Blocks:
        if self.criterion == "D":
            return (dual[0] * self.blocks()[0] / self.unknowns * self.leverage()[0],)
        solve = self._solve()
        return (self.white.efficiencies * self.white.arms.quadratic(self._weighted(solve, dual) @ solve.T),)

    def hessian(self, dual: Blocks) -> Array:
        vectors, p = self.white.vectors(), self.unknowns
        half = vectors @ self.inner
        kernel = half @ half.T  # a_kᵀ Q⁻¹ a_l
        if self.criterion == "D":
            leverage = jnp.sum(half**2, axis=1)
            return dual[0] * self.blocks()[0] / p * (kernel**2 + jnp.outer(leverage, leverage) / p)
        # This order of products is cheaper when there are many more targets than dimensions.
        if self.criterion == "targets":
            return 2 * kernel * (half @ (self._weighted(self.root.T, dual) @ self.root) @ half.T)
        directions = vectors @ self._solve()
        return 2 * kernel * (self._weighted(directions, dual) @ directions.T)

    def slopes(self) -> Slopes:
        directions = self.white.vectors() @ self._solve()
        if self.criterion == "E":  # Here J_k is the outer product of arm k's direction with itself.
            return Slopes(
                lambda dual: (jnp.sum((directions @ dual[0]) * directions, axis=1),),
                lambda change: ((directions.T * change[0]) @ directions,),
                lambda u, v: (directions @ u[0] @ directions.T) * (directions @ v[0] @ directions.T),
            )
        if self.criterion == "targets":
            return explicit_slopes(directions**2, self.blocks())
        h = unvec(directions, self.shape)
        return explicit_slopes(jnp.hstack([_squares(h), _squares(h.mT)]), self.blocks())

    def _solve(self) -> Array:
        """The matrix that takes a whitened arm to `vec(H_k) = Q⁻¹ a_k`."""
        return self.inner @ self.root.T

    def _weighted(self, rows: Array, dual: Blocks) -> Array:
        """Apply the dual to each row `vec(H)`. For B that gives `W1 H + H W2`."""
        if self.criterion != "B":
            return rows @ dual[0] if self.criterion == "E" else rows * dual[0]
        h = unvec(rows, self.shape)
        return vec(jnp.einsum("ab,qbc->qac", dual[0], h) + h @ dual[1])


def _squares(matrices: Array) -> Array:
    """Each `H Hᵀ`, flattened. Written out, tiny products fuse into one loop."""
    if matrices.shape[2] > 12:
        return (matrices @ matrices.mT).reshape(len(matrices), -1)
    columns = (matrices[:, :, j] for j in range(matrices.shape[2]))
    return functools.reduce(jnp.add, (c[:, :, None] * c[:, None, :] for c in columns)).reshape(
        len(matrices), -1
    )
