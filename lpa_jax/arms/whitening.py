"""Inverse square roots of an arm set's second moment, accurate on badly scaled arms."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import chunked_sum, compiled
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.subspaces import hint_on_offsets
from lpa_jax.arms.weights import Weights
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
    if (basis := arms._basis) is not None:
        reduced, absent = arms._in_own_basis()
        assert absent is not None
        on_span = (jnp.diag(absent), *(prior @ basis for prior in priors))
        return basis @ inverse_root(reduced, weights, on_span, resolution)
    gram = arms.gram(weights)
    for prior in priors:
        gram += prior.T @ prior
    p, eps = len(gram), jnp.finfo(gram.dtype).eps
    lengths = lax.stop_gradient(jnp.sqrt(diagonal(gram)))
    # The scale is a power of two, so the result is the same however XLA orders the divisions.
    scale = 2 * unit_of(lengths[None], axis=0)
    if arms._has_quick_gram and len(arms) * p * p > _REFINEMENT_WORK:
        root = cholesky_inverse_root(equilibrated(gram, scale)) / scale[:, None]
        limit = (eps * resolution) ** -0.5
    else:
        shifted = equilibrated(lax.stop_gradient(gram), scale) + 4 * p * eps * jnp.eye(p, dtype=gram.dtype)

        def correct(root: Array, is_first: Array) -> tuple[Array, None]:
            root = lax.stop_gradient(root)  # The result does not depend on the preconditioner.
            white = lax.cond(is_first, lambda: shifted, lambda: _whitened_gram(arms, weights, priors, root))
            return root @ cholesky_inverse_root(white), None

        root, limit = lax.scan(correct, jnp.diag(1 / scale), jnp.arange(3) == 0)[0], 1 / (eps * resolution)
    return root * jnp.where(jnp.linalg.norm(lax.stop_gradient(root) * lengths[:, None]) < limit, 1, jnp.nan)


def _whitened_gram(arms: ArmSet, weights: Array, priors: tuple[Array, ...], root: Array) -> Array:
    """`rootᵀ (Σ weights[k]·a_k a_kᵀ + Σ priorᵀ prior) root`. Each row is whitened before it is squared."""

    def term(live: Array, index: Array, weights: Array) -> Array:
        white = vec(arms.take(index)) @ root
        return (white.T * (weights * live)) @ white

    gram = chunked_sum(term, [jnp.arange(len(arms)), weights], len(root))
    for prior in priors:
        gram += (prior @ root).T @ (prior @ root)
    return gram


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
    padding = () if absent is None else (jnp.diag(absent),)

    def whiten_vectors(vectors: Array, weights: Array) -> tuple[Array, Array, Array]:
        fixed, weights = lax.stop_gradient((vectors, weights))
        root = inverse_root(DenseArms(fixed[:, None]), weights, padding)
        cancellation = jnp.linalg.norm(root * jnp.sqrt(weights @ fixed**2)[:, None], axis=0).max()
        rounding = 1 + cancellation / exact_digits(vectors.dtype, len(root))
        return accurate_product(vectors, root), root, rounding

    return arms._whitened(weights, whiten_vectors)


def space_of(arms: ArmSet) -> str:
    """Describe the space in which Θ lies, for a message."""
    article = "the Hermitian" if arms._is_complex else "the"
    space = f"{article} {arms.shape[1]}×{arms.shape[2]} matrices"
    return space if arms._unknowns == arms.dimension else f"their subspace of {space}"


def span_error(arms: ArmSet, weights: Weights | None = None, remedy: str = "") -> ValueError:
    """The error that explains why the second moment of concrete arms could not be inverted."""
    needed, found = int(arms._unknowns), arms._real()._span_dimension(weights)
    subject = "arms" if weights is None else "arms with positive weight"
    if found < needed:
        whole_set_falls_short = weights is None or arms._real()._span_dimension(None) < needed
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
