"""What every estimator returns, and the thresholding step that gives it a rank."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.subspaces import possible_rank
from lpa_jax.estimators.jumps import continuous_call
from lpa_jax.linalg.hermitian import embedded, unembedded
from lpa_jax.linalg.spectral import spectral_map


class Estimate(Node):
    """An estimate of Θ*.

    Attributes:
        matrix: Shape (d1, d2).
        rank: Its rank.

    Examples:
        >>> found = lpa.threshold_singular_values(np.diag([3, 1]), rank=1)
        >>> int(found.rank), found.matrix.shape
        (1, (2, 2))
    """

    matrix: Array
    rank: Array


def matrix_of(result: Any, arms: ArmSet) -> Array:
    """The matrix in what an estimator returned."""
    matrix, shape = getattr(result, "matrix", result), arms.shape[1:]
    if getattr(matrix, "shape", None) != shape:
        raise ValueError(
            f"the estimator must return an array of shape {shape}, or a record with it as `matrix`."
        )
    return matrix if arms._is_complex else check.real("The estimate", matrix)


def threshold_singular_values(
    matrix: ArrayLike, threshold: Scalar = 0.0, *, rank: int | None = None
) -> Estimate:
    """Zero the singular values that are at most `threshold`, and all but the largest `rank`.

    Its derivatives are finite at repeated and zero singular values.

    Examples:
        >>> np.abs(lpa.threshold_singular_values(np.diag([3, 1]), 2).matrix).tolist()
        [[3.0, 0.0], [0.0, 0.0]]
    """
    matrix = check.floats("matrix", matrix, ("d1", "d2"))
    rank = None if rank is None else check.rank(rank, matrix.shape, 0)
    return truncate(matrix, check.number("threshold", threshold), rank)


@compiled("rank")
def truncate(matrix: Array, threshold: Scalar, rank: int | None, arms: ArmSet | None = None) -> Estimate:
    """Threshold the singular values, and then project on the arms' subspace, if any.

    `rank` is counted before that.
    """
    doubled = jnp.iscomplexobj(matrix)
    most = min(matrix.shape) if rank is None else rank if arms is None else possible_rank(arms, rank)

    def kept(values: Array, limits: tuple[Scalar, Any]) -> Array:
        threshold, most = limits
        # The embedding of a complex matrix has each value twice, and both must be kept or dropped together.
        leading = jnp.repeat(values[::2], 2) if doubled else values
        keep = (leading > threshold) & (jnp.arange(len(values)) < most * (1 + doubled))
        return values * jnp.where(jnp.isnan(threshold), jnp.nan, keep).astype(values.dtype)

    # A singular value that crosses the threshold makes a jump of that size.
    real = embedded(matrix)
    matrix, values = continuous_call(lambda: spectral_map(kept, real, (threshold, most)), jump=threshold)
    matrix, found = unembedded(matrix, doubled), jnp.sum(values > 0, dtype=jnp.int32) // (1 + doubled)
    return Estimate(matrix if arms is None else arms._projected(matrix), found)
