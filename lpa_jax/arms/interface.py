"""What every arm set can do. Code elsewhere asks the set, and need not know its kind."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import precise
from lpa_jax.linalg.vec import unvec, vec

if TYPE_CHECKING:
    from lpa_jax.arms.dense import DenseArms
    from lpa_jax.arms.weights import Weights

DENSE_LIMIT = 1024
"""The largest p = d1·d2 for which bilinear arms use p×p matrices when there is a structured way."""
USE_STRUCTURED_ARMS = "use lpa.arms.bilinear(x, z) with a product design, or lpa.arms.entries(d1, d2)"
SIDES = "rows", "columns"

WhitenVectors: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]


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
    _is_table: ClassVar[bool] = False
    """Whether each arm is one entry of Θ, so that Q is diagonal."""
    _has_subspace: ClassVar[bool] = False
    """Whether Θ is known to lie in a subspace that comes with the arms."""
    _is_complex: ClassVar[bool] = False
    """Whether the arms and Θ are Hermitian."""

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

    # The same arms in other forms.

    def _as_dense(self) -> "DenseArms":
        """The same arms with every matrix stored, and with their subspace if they have one."""
        raise NotImplementedError

    def _squared(self) -> "ArmSet":
        """The real arms with every entry squared."""
        return jax.tree.map(jnp.square, self._real())

    def _unit_scaled(self) -> tuple["ArmSet", Array]:
        """The arms with a largest entry near one, so that no power of Q overflows, and the factor."""
        raise NotImplementedError

    def _rebased(self, rows: Array, columns: Array) -> "ArmSet":
        """`transform`, without the rounding error that cancelling an offset would leave."""
        raise NotImplementedError

    def _with_lines_scaled(self, rows: Array, columns: Array) -> tuple["ArmSet", Array | float]:
        """The arms `diag(rows) A diag(columns)`, as a set of the same kind and a factor for each arm."""
        raise NotImplementedError

    def _mapped(self, linear: Callable[["ArmSet"], "DenseArms"]) -> "DenseArms":
        """The arms' images under a linear map. They change from round to round if these do."""
        return linear(self)

    def _with_stored_features(self) -> "ArmSet":
        """The same arms, in a form whose Q is not known to be diagonal."""
        return self

    def _with_lines(self, side: int, more: Any) -> "ArmSet":
        """With more rows (side 0) or columns (side 1): a count of entries, or features for bilinear arms."""
        raise ValueError(f"Only bilinear and entry arms have {SIDES[side]}; use add_arms.")

    @property
    def _are_pairs(self) -> bool:
        """Whether the arms have `features` or, if they change, whether those of each round do."""
        return False

    def _sides(self) -> tuple["DenseArms", "DenseArms"]:
        """The `features` of the rows and of the columns, each as a set of column vectors."""
        raise NotImplementedError

    def _stored(self) -> dict[str, Array]:
        """The arrays, by name, from which a file restores these arms."""
        raise NotImplementedError

    # The second moment Q, and the weights that it is made of.

    @property
    def _prefers_product(self) -> bool:
        """Whether Q is too large to form, and a product design would give it as a Kronecker product."""
        return False

    @property
    def _has_dense_gram(self) -> bool:
        """Whether work with Q goes through the p×p matrix."""
        return not (self._is_table or self._prefers_product)

    @property
    def _has_quick_gram(self) -> bool:
        """Whether `gram` costs far less than p² for each arm."""
        return False

    @property
    def _may_span(self) -> bool:
        """Whether there are enough arms to span the space of Θ."""
        raise NotImplementedError

    @property
    def _grid(self) -> tuple[int, ...]:
        """The shape in which the arms are numbered: (rows, columns) for pairs, and otherwise (K,)."""
        return (len(self),)

    @property
    def _row_length(self) -> int:
        """How many consecutive arms share their row feature."""
        return math.prod(self._grid[1:])

    def _check_gram_fits(self, remedy: str = USE_STRUCTURED_ARMS) -> None:
        """Refuse a problem whose p×p matrices cannot fit."""
        k, d1, d2 = self.shape
        what = f"A dense covariance for {k:,} arms of shape {d1}×{d2}"
        check.fits_in_memory(what, 8 * self.dimension**2 + self._gram_scratch, self.dtype, remedy)

    def _check_room_to_fit(self) -> None:
        """Refuse arms on which `fit` would run out of memory."""
        self._check_gram_fits()

    @property
    def _gram_scratch(self) -> int:
        """How many numbers `gram` and `quadratic` hold besides the p×p matrix."""
        raise NotImplementedError

    def _gram_times(self, weights: Array) -> Callable[[Array], Array]:
        """The map `M ↦ Σ weights[k]·<A_k, M>·A_k`, in the form that is fastest to apply many times."""
        if self._is_table or self.dimension > DENSE_LIMIT:
            return lambda matrix: self.combine(weights * self.values(matrix))
        gram = self.gram(weights)
        return lambda matrix: unvec(gram @ vec(matrix), matrix.shape)

    def _gram_by_sides(self, weights: Array) -> tuple[Array, ...]:
        """Factors of the d1²×d2² matrix `Σ weights[k]·kron(A_k, A_k)`, which has the entries of `gram`."""
        _, d1, d2 = self.shape
        return (self.gram(weights).reshape(d2, d1, d2, d1).transpose(1, 3, 0, 2).reshape(d1 * d1, d2 * d2),)

    def _whitened(self, weights: Array, whiten_vectors: WhitenVectors) -> tuple["ArmSet", Array, Array]:
        """The results of `whitening.whiten`, from a function that gives them for the rows of a matrix."""
        raise NotImplementedError

    def _span_dimension(self, weights: "Weights | None") -> int:
        """The dimension of the span of concrete real arms, or of those with a positive weight."""
        raise NotImplementedError

    def _lengths(self) -> Array:
        """Each arm's Frobenius norm."""
        raise NotImplementedError

    def _uniform_weights(self) -> "Weights":
        """Equal weights that sum to one, as a product where the arms are pairs."""
        return jnp.full(len(self), 1 / len(self), self.dtype)

    def _product_of_marginals(self, weights: Array) -> "Weights":
        """On pairs, the product weights with the same sums by row and by column. Otherwise `weights`."""
        return weights

    # The rows and the columns of the arms.

    def _side_moments(self, weights: Array) -> tuple[Array, Array]:
        """`Σ weights[k]·A_k A_kᵀ` and `Σ weights[k]·A_kᵀ A_k`. A vector stands for a diagonal matrix."""
        raise NotImplementedError

    def _change_of_balance(self, change: Any) -> tuple[Array, Array]:
        """How the moments of balanced arms' rows and columns move from I, as the arms move by `change`."""
        raise NotImplementedError

    def _line_quadratic(self, side: int, maps: Array, matrices: Array) -> Array:
        """For every arm, the sum of `uᵀ matrices[i] u` over its rows (side 0) or its columns (side 1).

        For line i, `u = line @ maps[i]`.
        """
        raise NotImplementedError

    def _nearest_constant(self) -> tuple[np.ndarray, np.ndarray]:
        """For concrete arms, the real matrix whose values are nearest to one, and those values."""
        raise NotImplementedError

    # A round of a bandit.

    def _values_in_a_round(self, theta: Array) -> Array:
        """`values`, in the form that is fastest inside the loop over the rounds."""
        return self.values(theta)

    @precise
    def _values_of_each(self, thetas: Array) -> Array:
        """`values` of n matrices, shape (d1, d2, n), as (K, n). It suits arms that were just drawn."""
        return jax.vmap(self.values, 2, 1)(thetas)

    def _pulled(self, arm: Array) -> Array:
        """The matrix of one arm of a set that was just drawn. An index out of range is clipped."""
        return self.take(jnp.clip(arm, 0, len(self) - 1))

    # The space in which Θ lies. Without a subspace it holds all real d1×d2 matrices.

    @property
    def _unknowns(self) -> Any:
        """The number of free coordinates of Θ: d1·d2, or for a subspace its dimension, as an array."""
        return self.dimension

    @property
    def _matrix_dtype(self) -> np.dtype:
        """The dtype of Θ, which is complex for Hermitian arms."""
        return self.dtype

    def _zero_matrix(self) -> Array:
        return jnp.zeros(self.shape[1:], self._matrix_dtype)

    def _real(self) -> "ArmSet":
        """Plain real arms with the same Q. Their values under `_to_real(theta)` are the same too."""
        return self

    def _to_real(self, matrices: Array) -> Array:
        return matrices

    def _from_real(self, matrices: Array) -> Array:
        return matrices

    def _projected(self, matrices: Array) -> Array:
        """The nearest matrices in the space of Θ."""
        return matrices

    @property
    def _basis(self) -> Array | None:
        """A subspace's basis, shape (p, m): orthonormal columns of `vec`, and then columns of zeros."""
        return None

    @property
    def _directions(self) -> Array:
        """A subspace's basis as real matrices, shape (m, e1, e2). Hermitian ones are embedded."""
        raise NotImplementedError

    def _in_own_basis(self) -> tuple["ArmSet", Array | None]:
        """Plain arms in the coordinates of that space, and ones on the coordinates that are only padding."""
        return self, None

    def _rank_step(self) -> Any:
        """How many times each singular value is repeated throughout that space: twice for skew matrices."""
        return 1


def operand(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check the shape of an operand. A transposed matrix has the right size, but would give wrong numbers."""
    value = value if isinstance(value, Array) else jnp.asarray(_host.array(name, value))
    check.has_shape(name, value, shape)
    return check.real(name, value)


def rank_in_any_units(matrix: np.ndarray) -> int:
    """The rank within the matrix's rounding error, after its columns and rows are scaled to one length."""
    eps, matrix = np.finfo(matrix.dtype).eps, matrix.astype(np.float64)
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, rtol=8 * eps))


def regressed_ones(features: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the fitted values of the regression of a column of ones on the features."""
    sizes = np.maximum(np.abs(np.asarray(features, float)).max(axis=0), 1e-300)
    scaled = np.asarray(features, float) / sizes
    coefficients = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=None)[0]
    return coefficients / sizes, scaled @ coefficients
