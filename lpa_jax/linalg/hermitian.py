"""Two real forms of a complex Hermitian matrix. One keeps inner products, and the other singular values."""

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax.linalg.kernels import singular_values


def packed(matrices: Array) -> Array:
    """`Re H + Im H` of the Hermitian part H. `tr(G H)` is the plain inner product of these.

    The real part is symmetric and the imaginary part skew, so nothing is lost.
    """
    return (matrices.real + matrices.real.mT) / 2 + (matrices.imag - matrices.imag.mT) / 2


def unpacked(matrices: Array) -> Array:
    """The inverse of `packed`."""
    return lax.complex((matrices + matrices.mT) / 2, (matrices - matrices.mT) / 2)


def embedded(matrices: Array) -> Array:
    """`[[Re, −Im], [Im, Re]]`, which has each singular value twice. Real matrices stay as they are."""
    if not jnp.iscomplexobj(matrices):
        return matrices
    return jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def unembedded(matrices: Array, is_complex: bool) -> Array:
    """The inverse of `embedded`."""
    if not is_complex:
        return matrices
    top, bottom = (jnp.split(half, 2, axis=-1) for half in jnp.split(matrices, 2, axis=-2))
    return lax.complex((top[0] + bottom[1]) / 2, (bottom[0] - top[1]) / 2)


def any_singular_values(matrices: Array) -> Array:
    """The singular values of real or complex matrices."""
    return singular_values(embedded(matrices))[..., :: 1 + jnp.iscomplexobj(matrices)]


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix by falling magnitude, and their eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    order = jnp.argsort(-jnp.abs(values))
    return values[order], vectors[:, order]
