"""Arms that are stored as matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.interface import ArmSet, WhitenVectors, operand, rank_in_any_units, regressed_ones
from lpa_jax.arms.moments import relative_change, side_moments
from lpa_jax.arms.weights import Weights
from lpa_jax.linalg.scaling import accurate_product, unit_of
from lpa_jax.linalg.vec import unvec, vec

_BALANCING_PASSES = 12


class DenseArms(ArmSet, Node):
    """Arbitrary arms. `vectors` holds them transposed, shape (K, d2, d1), so that `vec` is a reshape."""

    vectors: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        k, d2, d1 = self.vectors.shape[-3:]
        return k, d1, d2

    @property
    def dtype(self) -> np.dtype:
        return self.vectors.dtype

    @property
    def flat(self) -> Array:
        return self.vectors.reshape(len(self), -1)

    def _with_vectors(self, vectors: Array) -> "DenseArms":
        """An arm set of the same kind, and with the same subspace if any, that holds other vectors."""
        return DenseArms(vectors)

    @precise
    def values(self, theta: Array) -> Array:
        return self.flat @ vec(operand("theta", theta, self.shape[1:]))

    @precise
    def combine(self, coefficients: Array) -> Array:
        return unvec(operand("coefficients", coefficients, self.shape[:1]) @ self.flat, self.shape)

    def take(self, index: Array) -> Array:
        return self.vectors[index].mT

    def dense(self) -> Array:
        return jnp.asarray(self.vectors).mT

    @precise
    def transform(self, left: Array, right: Array) -> ArmSet:
        left, right = check.real("left", left), check.real("right", right)
        return DenseArms(jnp.einsum("kba,as,bt->kts", self.vectors, left, right))

    @precise
    def gram(self, weights: Array, other: Any = None) -> Array:
        weights = operand("weights", weights, self.shape[:1])
        return (self.flat.T * weights) @ (self if other is None else other).flat

    @precise
    def quadratic(self, matrix: Array) -> Array:
        matrix = operand("matrix", matrix, (self.dimension,) * 2)
        return jnp.sum((self.flat @ matrix) * self.flat, axis=1)

    def _as_dense(self) -> "DenseArms":
        return self

    def _unit_scaled(self) -> tuple[ArmSet, Array]:
        unit = unit_of(self.vectors)
        return self._with_vectors(self.vectors / unit), unit

    def _rebased(self, rows: Array, columns: Array) -> ArmSet:
        k, d1, d2 = self.shape
        half = accurate_product(self.vectors.reshape(-1, d1), rows).reshape(k, d2, d1)
        return DenseArms(accurate_product(half.mT.reshape(-1, d2), columns).reshape(k, d1, d2).mT)

    def _with_lines_scaled(self, rows: Array, columns: Array) -> tuple[ArmSet, Array | float]:
        return DenseArms(self.vectors * jnp.outer(columns, rows)), 1.0

    def _stored(self) -> dict[str, Array]:
        return {"arms": self.dense()}

    @property
    def _may_span(self) -> bool:
        return len(self) >= self.dimension

    @property
    def _gram_scratch(self) -> int:
        return 4 * len(self) * self.dimension

    def _whitened(self, weights: Array, whiten_vectors: WhitenVectors) -> tuple[ArmSet, Array, Array]:
        white, root, rounding = whiten_vectors(self.flat, weights)
        return DenseArms(white.reshape(self.vectors.shape)), root, rounding

    def _span_dimension(self, weights: Weights | None) -> int:
        vectors = np.asarray(self.flat)
        return rank_in_any_units(vectors if weights is None else vectors[np.asarray(weights) > 0])

    def _lengths(self) -> Array:
        return jnp.linalg.norm(self.flat, axis=1)

    def _side_moments(self, weights: Array) -> tuple[Array, Array]:
        return side_moments(self.take, jnp.arange(len(self)), weights, self.dimension)

    def _change_of_balance(self, change: Any) -> tuple[Array, Array]:
        # These arms are balanced by turns, since each side's moment is taken with the other side whitened.
        a, da = self.dense(), change.dense()

        def one_pass(sides: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            rows = relative_change(a.mT, (da - a @ sides[1] / 2).mT)
            return (rows, relative_change(a, da - rows @ a / 2)), None

        start = relative_change(a.mT, da.mT), relative_change(a, da)
        return lax.scan(one_pass, start, length=_BALANCING_PASSES)[0]

    def _line_quadratic(self, side: int, maps: Array, matrices: Array) -> Array:
        mapped = jnp.einsum("kij,ijs->kis", self.dense().mT if side else self.dense(), maps)
        return jnp.einsum("kis,ist,kit->k", mapped, matrices, mapped)

    def _nearest_constant(self) -> tuple[np.ndarray, np.ndarray]:
        coefficients, values = regressed_ones(np.asarray(self._real()).reshape(len(self), -1))
        return coefficients.reshape(self.shape[1:]), values

    def _by_rows(self) -> Array:
        """Each arm flattened by rows, shape (K, p). Unlike `flat`, it does not transpose newly drawn arms."""
        return self.dense().reshape(len(self), -1)

    @precise
    def _values_of_each(self, thetas: Array) -> Array:
        return self._by_rows() @ thetas.reshape(self.dimension, -1)

    def _pulled(self, arm: Array) -> Array:
        return self._by_rows().at[arm].get(mode="clip").reshape(self.shape[1:])
