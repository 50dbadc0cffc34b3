"""Arms that are outer products of a row and a column feature. Each product uses that structure."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._fusion import materialised
from lpa_jax._jax import precise
from lpa_jax._nodes import Node, static
from lpa_jax.arms.dense import DenseArms
from lpa_jax.arms.interface import (
    DENSE_LIMIT,
    SIDES,
    ArmSet,
    WhitenVectors,
    operand,
    rank_in_any_units,
    regressed_ones,
)
from lpa_jax.arms.moments import relative_change
from lpa_jax.arms.sides import in_turn
from lpa_jax.arms.weights import ProductWeights, Weights, flat
from lpa_jax.linalg.scaling import accurate_product, unit_of
from lpa_jax.linalg.sums import total
from lpa_jax.linalg.vec import outers, unvec, vec

_MAX_UNROLLED_FEATURES = 12


class PairArms(ArmSet):
    """Arm `i·len(z) + j` is `outer(x[i], z[j])`."""

    x: Array
    z: Array

    @property
    def _grid(self) -> tuple[int, int]:
        """(len(x), len(z))."""
        raise NotImplementedError

    @property
    def features(self) -> tuple[Array, Array]:
        return self.x, self.z

    @precise
    def values(self, theta: Array) -> Array:
        return (self.x @ (operand("theta", theta, self.shape[1:]) @ self.z.T)).ravel()

    @precise
    def combine(self, coefficients: Array) -> Array:
        return self.x.T @ self._table("coefficients", coefficients) @ self.z

    def take(self, index: Array) -> Array:
        row, column = jnp.divmod(index, self._grid[1])
        return self.x[row][..., :, None] * self.z[column][..., None, :]

    @precise
    def transform(self, left: Array, right: Array) -> ArmSet:
        return BilinearArms(self.x @ check.real("left", left), self.z @ check.real("right", right))

    @precise
    def gram(self, weights: Array, other: Any = None) -> Array:
        other = self if other is None else other
        (_, a, b), (_, c, d) = self.shape, other.shape
        factors = [outers(self.x, other.x).T, self._table("weights", weights), outers(self.z, other.z)]
        return jnp.linalg.multi_dot(factors).reshape(a, c, b, d).transpose(2, 0, 3, 1).reshape(a * b, c * d)

    @precise
    def quadratic(self, matrix: Array) -> Array:
        (_, d1, d2), matrix = self.shape, operand("matrix", matrix, (self.dimension,) * 2)
        middle = matrix.reshape(d2, d1, d2, d1).transpose(1, 3, 0, 2).reshape(d1 * d1, d2 * d2)
        return jnp.linalg.multi_dot([outers(self.x, self.x), middle, outers(self.z, self.z).T]).ravel()

    def _table(self, name: str, per_arm: Array) -> Array:
        """One number for each arm, given flat or as the table itself."""
        shape = self._grid if np.ndim(per_arm) == 2 else self.shape[:1]
        return operand(name, per_arm, shape).reshape(self._grid)

    @property
    def _are_pairs(self) -> bool:
        return True

    @property
    def _has_quick_gram(self) -> bool:
        return True

    def _sides(self) -> tuple[DenseArms, DenseArms]:
        return DenseArms(self.x[:, None, :]), DenseArms(self.z[:, None, :])

    def _as_dense(self) -> DenseArms:
        return DenseArms(self.dense().mT)

    def _rebased(self, rows: Array, columns: Array) -> ArmSet:
        return BilinearArms(accurate_product(self.x, rows), accurate_product(self.z, columns))

    @property
    def _may_span(self) -> bool:
        return all(count >= size for count, size in zip(self._grid, self.shape[1:], strict=True))

    def _check_room_to_fit(self) -> None:
        k, d1, d2 = self.shape
        what = f"Fitting {k:,} arms of shape {d1}×{d2}"
        check.fits_in_memory(what, 12 * k, self.dtype, "drop rarely measured arms")

    @property
    def _gram_scratch(self) -> int:
        (m, n), (k, d1, d2) = self._grid, self.shape
        return m * d1 * d1 + n * d2 * d2 + 8 * k

    def _whitened(self, weights: Array, whiten_vectors: WhitenVectors) -> tuple[ArmSet, Array, Array]:
        def of_side(other_sizes: Array, side: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            """Each feature is weighted by its pairs, and by the squared sizes of their other features."""
            features, table = side
            white, root, rounding = whiten_vectors(features, table @ other_sizes)
            return jnp.mean(white**2, axis=1), (white, root, rounding)

        table = weights.reshape(self._grid)
        (x, left, row_rounding), (z, right, column_rounding) = in_turn(
            of_side, jnp.ones(self._grid[1], self.dtype), [(self.x, table), (self.z, table.T)]
        )
        return BilinearArms(x, z), jnp.kron(right, left), row_rounding + column_rounding

    def _span_dimension(self, weights: Weights | None) -> int:
        rows, columns = self._sides()
        if weights is None:
            return rows._span_dimension(None) * columns._span_dimension(None)
        if isinstance(weights, ProductWeights):
            return rows._span_dimension(weights.rows) * columns._span_dimension(weights.columns)
        return rank_in_any_units(np.asarray(self.gram(jnp.asarray(weights > 0, self.dtype))))

    def _uniform_weights(self) -> ProductWeights:
        return ProductWeights(*(jnp.full(n, 1 / n, self.dtype) for n in self._grid))

    def _product_of_marginals(self, weights: Array) -> ProductWeights:
        table = weights.reshape(self._grid)
        return ProductWeights(table.sum(axis=1), table.sum(axis=0))

    def _side_moments(self, weights: Array) -> tuple[Array, Array]:
        x, z, table = self.x, self.z, weights.reshape(self._grid)
        for_rows, for_columns = table @ jnp.sum(z**2, axis=1), jnp.sum(x**2, axis=1) @ table
        return (x.T * for_rows) @ x, (z.T * for_columns) @ z

    def _change_of_balance(self, change: Any) -> tuple[Array, Array]:
        return relative_change(self.x, change.x), relative_change(self.z, change.z)

    def _line_quadratic(self, side: int, maps: Array, matrices: Array) -> Array:
        own, other = self.features[side], self.features[1 - side]
        mapped = jnp.einsum("nj,ijs->nis", other, maps)
        table = own**2 @ jnp.einsum("nis,ist,nit->in", mapped, matrices, mapped)
        return (table.T if side else table).ravel()

    def _nearest_constant(self) -> tuple[np.ndarray, np.ndarray]:
        (left, on_rows), (right, on_columns) = map(regressed_ones, self.features)
        return np.outer(left, right), np.outer(on_rows, on_columns).ravel()


class BilinearArms(PairArms, Node):
    """All pairs of a row of `x` (m, d1) and a row of `z` (n, d2)."""

    x: Array
    z: Array

    @property
    def _grid(self) -> tuple[int, int]:
        return self.x.shape[-2], self.z.shape[-2]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._grid[0] * self._grid[1], self.x.shape[-1], self.z.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    def _unit_scaled(self) -> tuple[ArmSet, Array]:
        row_unit, column_unit = unit_of(self.x), unit_of(self.z)
        return BilinearArms(self.x / row_unit, self.z / column_unit), row_unit * column_unit

    def _with_lines_scaled(self, rows: Array, columns: Array) -> tuple[ArmSet, Array | float]:
        return BilinearArms(self.x * rows, self.z * columns), 1.0

    def _with_lines(self, side: int, more: Any) -> ArmSet:
        features = [self.x, self.z]
        added = check.floats(SIDES[side], more, ("m", features[side].shape[1]), _host.check_features)
        features[side] = jnp.concatenate([features[side], added.astype(self.dtype)])
        return bilinear(*features)

    def _stored(self) -> dict[str, Array]:
        return {"x": self.x, "z": self.z}

    def _values_in_a_round(self, theta: Array) -> Array:
        if max(self.shape[1:]) > _MAX_UNROLLED_FEATURES:
            return self.values(theta)
        # With few features, two short sums beat a product, which is a library call.
        half = materialised(total(theta[:, None] * self.z, axis=-1))
        return materialised(total(self.x[:, :, None] * half, axis=1)).ravel()

    @property
    def _prefers_product(self) -> bool:
        return self.dimension > DENSE_LIMIT

    def _gram_by_sides(self, weights: Array) -> tuple[Array, ...]:
        if not self._prefers_product:
            return super()._gram_by_sides(weights)
        return outers(self.x, self.x).T, weights.reshape(self._grid), outers(self.z, self.z)

    def _lengths(self) -> Array:
        rows, columns = self._sides()
        return jnp.outer(rows._lengths(), columns._lengths()).ravel()


class EntryArms(PairArms, Node):
    """The entries of a matrix: bilinear arms whose features are the identity, and need not be stored."""

    rows: int
    columns: int
    precision: np.dtype = static()
    _is_table: ClassVar[bool] = True

    @property
    def x(self) -> Array:  # type: ignore[override]
        return jnp.eye(self.rows, dtype=self.dtype)

    @property
    def z(self) -> Array:  # type: ignore[override]
        return jnp.eye(self.columns, dtype=self.dtype)

    @property
    def _grid(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows * self.columns, self.rows, self.columns

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    def values(self, theta: Array) -> Array:
        return self._table("theta", theta).ravel()

    def combine(self, coefficients: Array) -> Array:
        return self._table("coefficients", coefficients)

    def astype(self, dtype: DTypeLike) -> ArmSet:
        return EntryArms(self.rows, self.columns, check.real_dtype(dtype))

    def gram(self, weights: Array, other: Any = None) -> Array:
        return jnp.diag(vec(self.combine(weights))) if other is None else super().gram(weights, other)

    def quadratic(self, matrix: Array) -> Array:
        return unvec(jnp.diag(operand("matrix", matrix, (self.dimension,) * 2)), self.shape).ravel()

    def _unit_scaled(self) -> tuple[ArmSet, Array]:
        return self, jnp.ones((), self.dtype)

    def _with_lines_scaled(self, rows: Array, columns: Array) -> tuple[ArmSet, Array | float]:
        return self, jnp.outer(rows, columns).ravel()

    def _with_stored_features(self) -> ArmSet:
        return BilinearArms(self.x, self.z)

    def _with_lines(self, side: int, more: Any) -> ArmSet:
        count = check.whole(SIDES[side], more)
        return entries(self.rows + count * (side == 0), self.columns + count * (side == 1), self.dtype)

    def _stored(self) -> dict[str, Array]:
        return {}

    def _span_dimension(self, weights: Weights | None) -> int:
        return len(self) if weights is None else int(np.count_nonzero(flat(weights)))

    def _lengths(self) -> Array:
        return jnp.ones(len(self), self.dtype)

    def _side_moments(self, weights: Array) -> tuple[Array, Array]:
        table = weights.reshape(self._grid)
        return table.sum(axis=1), table.sum(axis=0)

    def _nearest_constant(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(self._grid), np.ones(len(self))


def bilinear(x: ArrayLike, z: ArrayLike) -> ArmSet:
    """The arms `outer(x[i], z[j])`, numbered `i·len(z) + j` and stored as their features.

    Args:
        x: Row features, shape (m, d1).
        z: Column features, shape (n, d2).

    Examples:
        >>> lpa.arms.bilinear([[1, 2]], [[3], [4]]).take(1).tolist()
        [[4.0], [8.0]]
    """
    x = check.floats("x", x, ("m", "d1"), _host.check_features)
    z = check.floats("z", z, ("n", "d2"), _host.check_features)
    _check_numbering(len(x), len(z))
    dtype = jnp.result_type(x, z)
    return BilinearArms(x.astype(dtype), z.astype(dtype))


def entries(d1: int, d2: int, dtype: DTypeLike = float) -> ArmSet:
    """One arm for each entry of a d1×d2 matrix: arm `i·d2 + j` measures `theta[i, j]`.

    Examples:
        >>> lpa.arms.entries(2, 2).dense()[1].tolist()
        [[0.0, 1.0], [0.0, 0.0]]
    """
    d1, d2 = check.whole("d1", d1), check.whole("d2", d2)
    _check_numbering(d1, d2)
    return EntryArms(d1, d2, check.real_dtype(dtype))


def features_of(matrices: Array) -> tuple[Array, Array]:
    """An x and a z whose outer product is each matrix of rank one, from the lines of its largest entry."""

    def of_one(matrix: Array) -> tuple[Array, Array]:
        row, column = jnp.divmod(jnp.argmax(jnp.abs(matrix)), matrix.shape[1])
        largest = matrix[row, column]
        return matrix[:, column], matrix[row] / jnp.where(largest == 0, 1, largest)

    return jnp.vectorize(of_one, signature="(a,b)->(a),(b)")(matrices)


def _check_numbering(rows: int, columns: int) -> None:
    if rows * columns >= 2**31:
        raise ValueError(f"{rows:,} × {columns:,} arms cannot be numbered in 32 bits; use fewer than 2^31.")
