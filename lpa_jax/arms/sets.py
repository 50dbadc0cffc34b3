"""Dense, bilinear and entry arms behind one interface. Each uses its structure for every product."""

import math
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._fusion import materialised
from lpa_jax._jax import precise
from lpa_jax._nodes import Node, static
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.sums import total
from lpa_jax.linalg.vec import outers, unvec, vec

USE_STRUCTURED_ARMS = "use lpa.arms.bilinear(x, z) with a product design, or lpa.arms.entries(d1, d2)"
_MAX_UNROLLED_FEATURES = 12


class ArmSet:
    """K arms of shape d1×d2. `len(arms)` is K, and `vec` stacks an arm's columns.

    Attributes:
        changing: True only for the set that a policy starts from when every round brings new arms. It is a
            sample of them, which is not played.

    Examples:
        >>> arms = lpa.arms.entries(1, 2)
        >>> len(arms), arms.values(np.array([[3.0, 4.0]])).tolist()
        (2, [3.0, 4.0])
    """

    changing: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """(K, d1, d2)."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64. For Hermitian arms, that of their real and imaginary parts."""
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        """p = d1·d2."""
        return self.shape[1] * self.shape[2]

    @property
    def features(self) -> tuple[Array, Array] | None:
        """The row and the column features of bilinear or entry arms. For dense arms, `None`."""
        return None

    def values(self, theta: Array) -> Array:
        """`<A_k, theta>` for every arm, shape (K,)."""
        raise NotImplementedError

    def combine(self, coefficients: Array) -> Array:
        """`Σ coefficients[k]·A_k`, shape (d1, d2)."""
        raise NotImplementedError

    def take(self, index: Array) -> Array:
        """The arms at `index` as matrices, shape (*index.shape, d1, d2)."""
        raise NotImplementedError

    def dense(self) -> Array:
        """All arms as a (K, d1, d2) array."""
        k, d1, d2 = self.shape
        check.fits_in_memory(
            f"A dense array of {k:,} {d1}×{d2} arms", k * d1 * d2, self.dtype, "keep them bilinear"
        )
        return self.take(jnp.arange(k))

    def gram(self, weights: Array, other: Any = None) -> Array:
        """`Σ weights[k]·vec(A_k) vec(B_k)ᵀ`, where B is `other`, a set of the same kind, or else A."""
        raise NotImplementedError

    def quadratic(self, matrix: Array) -> Array:
        """`vec(A_k)ᵀ matrix vec(A_k)` for every arm, shape (K,). `matrix` is p×p."""
        raise NotImplementedError

    def transform(self, left: Array, right: Array) -> "ArmSet":
        """The arms `leftᵀ A right`. They are not marked as a subspace."""
        raise NotImplementedError

    def astype(self, dtype: DTypeLike) -> "ArmSet":
        """The same arms in float32 or float64."""
        check.real_dtype(dtype)
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.dense(), dtype)


def _operand(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check the shape of an operand. A transposed matrix has the right size, but would give wrong numbers."""
    value = value if isinstance(value, Array) else jnp.asarray(_host.array(name, value))
    check.has_shape(name, value, shape)
    return check.real(name, value)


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
        return self.flat @ vec(_operand("theta", theta, self.shape[1:]))

    @precise
    def combine(self, coefficients: Array) -> Array:
        return unvec(_operand("coefficients", coefficients, self.shape[:1]) @ self.flat, self.shape)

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
        weights = _operand("weights", weights, self.shape[:1])
        # Without the barrier, XLA folds the transpose into a product that is three times slower on a CPU.
        return lax.optimization_barrier(self.flat.T * weights) @ (self if other is None else other).flat

    @precise
    def quadratic(self, matrix: Array) -> Array:
        matrix = _operand("matrix", matrix, (self.dimension,) * 2)
        return jnp.sum((self.flat @ matrix) * self.flat, axis=1)


class PairArms(ArmSet):
    """Arm `i·len(z) + j` is `outer(x[i], z[j])`."""

    x: Array
    z: Array

    @property
    def grid(self) -> tuple[int, int]:
        """(len(x), len(z))."""
        raise NotImplementedError

    @property
    def features(self) -> tuple[Array, Array]:
        return self.x, self.z

    @precise
    def values(self, theta: Array) -> Array:
        theta, columns = _operand("theta", theta, self.shape[1:]), self.z.T
        if len(columns) > _MAX_UNROLLED_FEATURES:
            return (self.x @ (theta @ columns)).ravel()
        # Written out, a tiny product fuses into one loop. As a batched matmul it is half of a bandit round.
        return (self.x @ sum(theta[:, j, None] * column for j, column in enumerate(columns))).ravel()

    @precise
    def combine(self, coefficients: Array) -> Array:
        return self.x.T @ self._table("coefficients", coefficients) @ self.z

    def take(self, index: Array) -> Array:
        row, column = jnp.divmod(index, self.grid[1])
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
        (_, d1, d2), matrix = self.shape, _operand("matrix", matrix, (self.dimension,) * 2)
        middle = matrix.reshape(d2, d1, d2, d1).transpose(1, 3, 0, 2).reshape(d1 * d1, d2 * d2)
        return jnp.linalg.multi_dot([outers(self.x, self.x), middle, outers(self.z, self.z).T]).ravel()

    def _table(self, name: str, per_arm: Array) -> Array:
        """One number for each arm, given flat or as the table itself."""
        shape = self.grid if np.ndim(per_arm) == 2 else self.shape[:1]
        return _operand(name, per_arm, shape).reshape(self.grid)


class BilinearArms(PairArms, Node):
    """All pairs of a row of `x` (m, d1) and a row of `z` (n, d2).

    `z` is stored transposed, because that is how `values` reads it in every round of a bandit.
    """

    x: Array
    z_transposed: Array

    def __init__(self, x: Array, z: Array) -> None:
        vars(self).update(x=x, z_transposed=z.mT)

    @property
    def z(self) -> Array:  # type: ignore[override]
        return self.z_transposed.mT

    @property
    def grid(self) -> tuple[int, int]:
        return self.x.shape[-2], self.z_transposed.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.grid[0] * self.grid[1], self.x.shape[-1], self.z_transposed.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype


class EntryArms(PairArms, Node):
    """The entries of a matrix: bilinear arms whose features are the identity, and need not be stored."""

    rows: int
    columns: int
    precision: np.dtype = static()

    @property
    def x(self) -> Array:  # type: ignore[override]
        return jnp.eye(self.rows, dtype=self.dtype)

    @property
    def z(self) -> Array:  # type: ignore[override]
        return jnp.eye(self.columns, dtype=self.dtype)

    @property
    def grid(self) -> tuple[int, int]:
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
        return unvec(jnp.diag(_operand("matrix", matrix, (self.dimension,) * 2)), self.shape).ravel()


Arms: TypeAlias = ArmSet | ArrayLike


def as_arms(arms: Arms) -> ArmSet:
    """An `ArmSet` as it is, or a (K, d1, d2) array checked and wrapped as one.

    Examples:
        >>> lpa.arms.as_arms(np.ones((5, 2, 3))).dimension
        6
    """
    if isinstance(arms, ArmSet):
        return arms
    if len(shape := getattr(arms, "shape", ())) == 3:
        check.fits_in_memory(
            f"A dense arm set of shape {shape}", 3 * int(np.prod(shape)), np.float32, USE_STRUCTURED_ARMS
        )
    return DenseArms(check.floats("arms", arms, ("K", "d1", "d2"), _host.check_features).mT)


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


def values_in_a_round(arms: ArmSet, theta: Array) -> Array:
    """`arms.values(theta)` for a bandit's inner loop.

    On small bilinear arms, two short sums beat a matmul.
    """
    if not isinstance(arms, BilinearArms) or max(arms.shape[1:]) > _MAX_UNROLLED_FEATURES:
        return arms.values(theta)
    half = materialised(total(theta.T[:, :, None] * arms.z_transposed[:, None], axis=0))
    return materialised(total(arms.x[:, :, None] * half, axis=1)).ravel()


def same_arms(one: ArmSet, other: ArmSet) -> bool:
    """Whether two concrete sets of one shape hold the same matrices in the same order, rounding aside."""
    probe = np.random.default_rng(0).normal(size=one.shape[1:])
    sizes = [
        np.abs(np.asarray(jax.tree.map(jnp.abs, arms).combine(jnp.ones(len(arms), arms.dtype))))
        for arms in (one, other)
    ]
    # This makes small features count as much as large ones.
    probe /= np.where(sizes[0] + sizes[1] > 0, sizes[0] + sizes[1], 1)
    first, second = (np.asarray(arms.values(jnp.asarray(probe, arms.dtype))) for arms in (one, other))
    terms = np.asarray(jax.tree.map(jnp.abs, one).values(jnp.abs(probe).astype(one.dtype)))
    eps = max(np.finfo(arms.dtype).eps for arms in (one, other))
    return bool(np.all(np.abs(first - second) <= 16 * eps * terms))


def unit_scale(arms: ArmSet) -> tuple[ArmSet, Array]:
    """Scale the arms to a largest entry near one, so that no power of Q overflows.

    Also returns the factor.
    """
    if isinstance(arms, DenseArms):
        return arms._with_vectors(arms.vectors / unit_of(arms.vectors)), unit_of(arms.vectors)
    units = jax.tree.map(unit_of, arms)
    return jax.tree.map(jnp.divide, arms, units), math.prod(
        jax.tree.leaves(units), start=jnp.ones((), arms.dtype)
    )


def _check_numbering(rows: int, columns: int) -> None:
    if rows * columns >= 2**31:
        raise ValueError(f"{rows:,} × {columns:,} arms cannot be numbered in 32 bits; use fewer than 2^31.")
