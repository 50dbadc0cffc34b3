"""Inverse square roots of an arm set's second moment, accurate on badly scaled arms."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import chunked_sum, compiled
from lpa_jax.arms import interface
from lpa_jax.arms.sets import ArmSet, BilinearArms, DenseArms, PairArms
from lpa_jax.arms.subspaces import SubspaceArms, hint_on_offsets
from lpa_jax.arms.weights import ProductWeights, Weights, flat
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.scaling import accurate_product, exact_digits, unit_of
from lpa_jax.linalg.vec import diagonal, equilibrated, vec

MARK_THE_SUBSPACE = "If Θ lies in the span of the arms, say so: lpa.arms.subspace(arms), or --subspace."

_REFINEMENT_WORK = 2**31
MIN_RESOLUTION = 64
"""The weakest direction of a second moment must be this many rounding errors in size, to be 1% accurate."""


@compiled()
def inverse_root(
    arms: ArmSet, weights: Array, priors: tuple[Array, ...] = (), resolution: float = MIN_RESOLUTION
) -> Array:
    """S with `S Sᵀ = (Σ weights[k]·a_k a_kᵀ + Σ priorᵀ prior)⁻¹`, or NaN if that is singular.

    Cholesky's method on the sum alone would square the condition number of the arms. This is shifted
    Cholesky QR: a regularised first factor whitens the arms, and two more passes correct it. A direction
    within `resolution` rounding errors of zero counts as singular.

    For arms with a subspace, S has m columns and gives the pseudo-inverse.
    """
    if isinstance(arms, SubspaceArms):
        on_span = (jnp.diag(arms.absent), *(prior @ arms.basis for prior in priors))
        return arms.basis @ inverse_root(arms.reduced, weights, on_span, resolution)
    gram = arms.gram(weights)
    for prior in priors:
        gram += prior.T @ prior
    p, eps = len(gram), jnp.finfo(gram.dtype).eps
    lengths = lax.stop_gradient(jnp.sqrt(diagonal(gram)))
    # The scale is a power of two, so the result is the same however XLA orders the divisions.
    scale = 2 * unit_of(lengths[None], axis=0)
    if arms.features is not None and len(arms) * p * p > _REFINEMENT_WORK:
        root = cholesky_inverse_root(equilibrated(gram, scale)) / scale[:, None]
        limit = (eps * resolution) ** -0.5
    else:
        shift = 4 * p * eps * jnp.eye(p, dtype=gram.dtype)
        rough = cholesky_inverse_root(equilibrated(lax.stop_gradient(gram), scale) + shift)

        def correct(root: Array, _: None) -> tuple[Array, None]:
            root = lax.stop_gradient(root)  # The result does not depend on the preconditioner.

            def term(live: Array, index: Array, weights: Array) -> Array:
                white = vec(arms.take(index)) @ root
                return (white.T * (weights * live)) @ white

            gram = chunked_sum(term, [jnp.arange(len(arms)), weights], p)
            for prior in priors:
                gram += (prior @ root).T @ (prior @ root)
            return root @ cholesky_inverse_root(gram), None

        root, limit = lax.scan(correct, rough / scale[:, None], length=2)[0], 1 / (eps * resolution)
    return root * jnp.where(jnp.linalg.norm(lax.stop_gradient(root) * lengths[:, None]) < limit, 1, jnp.nan)


def floored_inverse_root(arms: ArmSet, weights: Array, prior: Array | None = None) -> tuple[Array, Array]:
    """`inverse_root` with a small ridge, at the level of rounding error.

    Also returns whether that ridge changed the result.

    The result is finite however weak the prior is, and whether or not the arms span.
    """
    squares = vec(arms._squared().combine(weights))
    squares += 0 if prior is None else jnp.sum(prior**2, axis=0)
    floor = jnp.where(squares == 0, 1, 16 * jnp.finfo(arms.dtype).eps * jnp.sqrt(len(squares) * squares))
    root = inverse_root(arms, weights, (jnp.diag(floor),) + (() if prior is None else (prior,)), resolution=1)
    return root, ~(jnp.sum((floor[:, None] * root) ** 2) < 0.01)


def squared_norms(arms: ArmSet, root: Array) -> Array:
    """`‖rootᵀ a_k‖²` for every arm, as a sum of squares: small values keep their relative accuracy."""
    _, d1, d2 = arms.shape

    def term(live: Array, columns: Array) -> Array:
        return live.astype(root.dtype) @ jax.vmap(arms.values)(columns.reshape(-1, d2, d1).mT) ** 2

    return chunked_sum(term, [root.T], len(arms))


def whiten(arms: ArmSet, weights: Array, absent: Array | None = None) -> tuple[ArmSet, Array, Array]:
    """Arms of the same kind with a second moment near the identity, and T with `a_white = Tᵀ a`.

    The third result bounds their error, in units of the dtype's epsilon. `absent` marks with ones the
    coordinates of dense arms that are only padding. T leaves those as they are.
    """
    weights = lax.stop_gradient(weights)
    if isinstance(arms, PairArms):
        table, (rows, columns) = weights.reshape(arms.grid), lax.stop_gradient(arms._sides())
        x, left, row_rounding = _whitened(arms.x, rows, table.sum(axis=1))
        z, right, column_rounding = _whitened(
            arms.z, columns, jnp.sum(lax.stop_gradient(x) ** 2, axis=1) @ table / len(left)
        )
        return BilinearArms(x, z), jnp.kron(right, left), row_rounding + column_rounding
    dense, padding = arms._as_dense(), () if absent is None else (jnp.diag(absent),)
    white, root, rounding = _whitened(dense.flat, lax.stop_gradient(dense), weights, padding)
    return DenseArms(white.reshape(dense.vectors.shape)), root, rounding


def _whitened(
    vectors: Array, fixed: ArmSet, weights: Array, priors: tuple[Array, ...] = ()
) -> tuple[Array, Array, Array]:
    root = inverse_root(fixed, weights, priors)
    lengths = jnp.sqrt(weights @ lax.stop_gradient(vectors) ** 2)
    cancellation = jnp.linalg.norm(root * lengths[:, None], axis=0).max()
    return accurate_product(vectors, root), root, 1 + cancellation / exact_digits(vectors.dtype, len(root))


def space_of(arms: ArmSet) -> str:
    """Describe the space in which Θ lies, for a message."""
    article = "the Hermitian" if arms._is_complex else "the"
    space = f"{article} {arms.shape[1]}×{arms.shape[2]} matrices"
    return space if arms._unknowns == arms.dimension else f"their subspace of {space}"


def span_error(arms: ArmSet, weights: Weights | None = None, remedy: str = "") -> ValueError:
    """The error that explains why the second moment of concrete arms could not be inverted."""
    needed, found = int(arms._unknowns), _rank(arms._real(), weights)
    subject = "arms" if weights is None else "arms with positive weight"
    if found < needed:
        whole_set_falls_short = weights is None or _rank(arms._real(), None) < needed
        remedy = remedy or "Add arms in the missing directions, or drop redundant features."
        if whole_set_falls_short:
            remedy += f" {MARK_THE_SUBSPACE}"
        return ValueError(
            f"The {subject} do not span {space_of(arms)}: they have rank {found}, and rank {needed} is "
            f"needed. {remedy}{hint_on_offsets(arms)}"
        )
    return ValueError(
        f"The {subject} are too ill-conditioned for {arms.dtype}. Centre the features, drop nearly redundant "
        "features, or compute in float64."
    )


def _rank(arms: ArmSet, weights: Weights | None) -> int:
    if arms._is_table:
        return len(arms) if weights is None else int(np.count_nonzero(flat(weights)))
    if isinstance(arms, PairArms) and (weights is None or isinstance(weights, ProductWeights)):
        rows, columns = (None, None) if weights is None else (weights.rows, weights.columns)
        return _rank(arms._sides()[0], rows) * _rank(arms._sides()[1], columns)
    used = np.ones(len(arms), bool) if weights is None else np.asarray(flat(weights)) > 0
    if isinstance(arms, DenseArms):
        matrix = np.asarray(arms.flat, np.float64)[used]
    else:
        matrix = np.asarray(arms.gram(jnp.asarray(used, arms.dtype)), np.float64)
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, rtol=8 * np.finfo(arms.dtype).eps))


# Old names, for callers that have not moved to the methods yet.
DENSE_LIMIT = interface.DENSE_LIMIT
check_dense_fits = operator.methodcaller("_check_gram_fits")
