"""Generators for the paper's arm sets and parameters. Each takes `dtype=`, by default JAX's float."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, precise
from lpa_jax._random import as_jax_normal
from lpa_jax.arms.sets import USE_STRUCTURED_ARMS, ArmSet, BilinearArms
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.sums import row_squares
from lpa_jax.linalg.vec import unvec


def _shape(count: int, d1: int, d2: int, dtype: DTypeLike) -> tuple[int, int, int]:
    count, d1, d2 = check.whole("count", count), check.whole("d1", d1), check.whole("d2", d2)
    what = f"A dense set of {count:,} {d1}×{d2} arms"
    check.fits_in_memory(what, 3 * count * d1 * d2, check.real_dtype(dtype), USE_STRUCTURED_ARMS)
    return count, d1, d2


@compiled("shape", "dtype", fast_compile=True)
def _normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return as_jax_normal(key, shape, dtype)


def _two_normals(key: Array, a: tuple[int, int], b: tuple[int, int], dtype: DTypeLike) -> tuple[Array, Array]:
    """Two Gaussian matrices from a single draw, since each draw or split of a key adds compile time."""
    check.real_dtype(dtype)
    numbers = _normal(key, (a[0] * a[1] + b[0] * b[1],), dtype)
    return numbers[: a[0] * a[1]].reshape(a), numbers[a[0] * a[1] :].reshape(b)


def _polar(matrices: Array) -> Array:
    u, _, vt = svd(matrices)
    return u @ vt


def _unit_rows(points: Array) -> Array:
    if points.shape[1] > 32:  # On a CPU, XLA's own reduction is slow for rows this long.
        return points / jnp.sqrt(row_squares(points, jnp.ones((points.shape[1], 1), points.dtype)))
    return points / jnp.linalg.norm(points, axis=1, keepdims=True)


def frobenius_sphere(key: Array, count: int, d1: int, d2: int, dtype: DTypeLike = float) -> Array:
    """Arms uniform on the unit Frobenius sphere, shape (count, d1, d2). The paper's figures use these.

    Examples:
        >>> round(float(np.linalg.norm(lpa.arms.frobenius_sphere(key, 10, 2, 3)[0])), 1)
        1.0
    """
    shape = _shape(count, d1, d2, dtype)
    return _unit_rows(_normal(key, (shape[0], shape[1] * shape[2]), dtype)).reshape(shape)


def frobenius_ball(key: Array, count: int, d1: int, d2: int, dtype: DTypeLike = float) -> Array:
    """Arms uniform in the unit Frobenius ball, shape (count, d1, d2).

    Examples:
        >>> bool(np.linalg.norm(lpa.arms.frobenius_ball(key, 10, 2, 3)[0]) < 1)
        True
    """
    direction, radius = jax.random.split(key)
    arms = frobenius_sphere(direction, count, d1, d2, dtype)
    return arms * jax.random.uniform(radius, (len(arms), 1, 1), dtype) ** (1 / (d1 * d2))


@precise
def operator_ball(key: Array, count: int, d1: int, d2: int, dtype: DTypeLike = float) -> Array:
    """Haar frames, shape (count, d1, d2): the extreme points of the unit operator-norm ball.

    Examples:
        >>> round(float(np.linalg.norm(lpa.arms.operator_ball(key, 10, 2, 3)[0], 2)), 1)
        1.0
    """
    return _polar(_normal(key, _shape(count, d1, d2, dtype), dtype))


def hard(d: int, l: float | None = None, m: float = 1.0, dtype: DTypeLike = float) -> Array:  # noqa: E741
    """The hard set `a_1 = l·e_1`, `a_i = e_1 + m·e_i`, shape (d², d, d).

    The defaults, `l = 1/√d` and `m = 1`, are those of the paper's lemma.

    Examples:
        >>> lpa.arms.hard(2, l=0.5)[1].tolist()
        [[1.0, 0.0], [1.0, 0.0]]
    """
    shape = _shape(check.whole("d", d) ** 2, d, d, dtype)
    first = check.number("l", d**-0.5 if l is None else l, positive=True)
    vectors = check.number("m", m, positive=True) * jnp.eye(shape[0], dtype=dtype)
    return unvec(vectors.at[:, 0].set(1).at[0, 0].set(first), shape)


def random_bilinear(
    key: Array, rows: int, columns: int, d1: int, d2: int, dtype: DTypeLike = float
) -> ArmSet:
    """Bilinear arms from `rows` and `columns` features, uniform on the unit spheres of d1 and d2.

    Examples:
        >>> lpa.arms.random_bilinear(key, 4, 5, 2, 3).shape
        (20, 2, 3)
    """
    shapes = (
        (check.whole("rows", rows), check.whole("d1", d1)),
        (check.whole("columns", columns), check.whole("d2", d2)),
    )
    return BilinearArms(*map(_unit_rows, _two_normals(key, *shapes, dtype)))


@precise
def random_theta(
    key: Array,
    d1: int,
    d2: int,
    rank: int = 1,
    *,
    singular_values: ArrayLike | None = None,
    dtype: DTypeLike = float,
) -> Array:
    """A d1×d2 matrix with uniformly random singular vectors.

    Its `rank` singular values are equal, with unit Frobenius norm, unless `singular_values` gives them.

    Examples:
        >>> int(np.linalg.matrix_rank(lpa.arms.random_theta(key, 2, 3, rank=1)))
        1
    """
    rank = check.rank(rank, (check.whole("d1", d1), check.whole("d2", d2)))
    given = np.full(rank, rank**-0.5) if singular_values is None else singular_values
    sides = _two_normals(key, (d1, rank), (d2, rank), dtype)
    left, right = (_unit_rows(side.T).T if rank == 1 else _polar(side) for side in sides)
    return (left * check.nonnegative("singular_values", given, rank).astype(left.dtype)) @ right.T


def lower_bound_instance(
    key: Array,
    count: int,
    d: int,
    rank: int,
    horizon: int,
    *,
    c_min: float | None = None,
    noise: float = 1.0,
    reward_bound: float = 1.0,
    dtype: DTypeLike = float,
) -> tuple[Array, Array, Array]:
    """A small model of the instances behind the paper's lower bound, on a finite sample of their arms.

    It proves no bound itself. The proof needs d ≥ 4000·r and every frame as an arm, and picks its alternative
    against a given policy. Here a policy that guesses the best arms has no regret at all.

    Args:
        key: Random key.
        count: Arms of each kind. The informative ones come first: entries `±√(2C)`, and 1/2 in the last
            corner. Where the operator norm would exceed 1, the other entries are scaled down. Then come
            frames of rank `rank − 1`, led by the best arm of each hypothesis: shuffle them for a fair test.
        d: Both dimensions, at least `2·rank`.
        rank: The rank r of the null hypothesis, at least 2. The alternative has rank 2r − 1.
        horizon: T, which sets `ε = (R_max σ² / (T r² C))^(1/3)`, at most `R_max/(24r)`.
        c_min: C, by default `1/(20d)`. A finite sample of the arms has a smaller C_min than the whole set.
        noise: σ.
        reward_bound: R_max.
        dtype: float32 or float64.

    Returns:
        The arms (2·count, d, d), the null hypothesis, and an alternative drawn at random from its family.

    Examples:
        >>> arms, null, other = lpa.arms.lower_bound_instance(key, 4, d=4, rank=2, horizon=1000)
        >>> arms.shape, int(np.linalg.matrix_rank(null)), int(np.linalg.matrix_rank(other))
        ((8, 4, 4), 2, 3)
    """
    count, rank = check.whole("count", count, 2), check.whole("rank", rank, 2)
    d, horizon = check.whole("d", d, 2 * rank), check.whole("horizon", horizon)
    c = check.number("c_min", 1 / (20 * d) if c_min is None else c_min, positive=True)
    reward_bound = check.number("reward_bound", reward_bound, positive=True)
    epsilon = (reward_bound * check.number("noise", noise) ** 2 / (horizon * rank**2 * c)) ** (1 / 3)
    epsilon = jnp.minimum(epsilon, reward_bound / (24 * rank))
    signs, hidden, others = jax.random.split(key, 3)

    def frame(key: Array, first: int) -> Array:
        size = d - 1 - first
        block = random_theta(key, size, size, rank - 1, singular_values=np.ones(rank - 1), dtype=dtype)
        return jnp.pad(block, ((first, 1), (first, 1)))

    corner = jnp.zeros((d, d), dtype).at[-1, -1].set(0.5)
    body = jnp.where(corner > 0, 0, (2 * c) ** 0.5 * jax.random.rademacher(signs, (count, d, d), dtype))
    too_large = svd(body + corner)[1][:, :1, None] > 1
    informative = body * jnp.where(too_large, 0.5 / svd(body)[1][:, :1, None], 1) + corner
    best, rival = jnp.diag((jnp.arange(d) < rank - 1).astype(body.dtype)), frame(hidden, rank - 1)
    frames = jax.vmap(lambda key: frame(key, 0))(jax.random.split(others, count))
    null = epsilon * best - reward_bound * corner
    arms = jnp.concatenate([informative, frames.at[0].set(best).at[1].set(rival)])
    return arms, null, null + 2 * epsilon * rival
