"""Arm sets that come with a known subspace for Θ, Hermitian arms, and the Pauli set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import compiled
from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms
from lpa_jax.arms.span import basis_of_span
from lpa_jax.arms.subspaces import HermitianArms, SubspaceArms
from lpa_jax.linalg.hermitian import packed

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_ASYMMETRY = 1e-5
"""How far an arm may be from Hermitian, as a share of its largest entry."""


def subspace(arms: Arms) -> ArmSet:
    """The same arms, with the knowledge that Θ lies in their span.

    Sketches `aaᵀ` span the symmetric matrices, and duels the skew ones. On the result, Q⁻¹ stands for the
    pseudo-inverse, and every estimate lies in the span. The dimension of the span may be traced. Derivatives
    in the arms hold for changes that keep that dimension.

    Args:
        arms: Any arm set, Hermitian ones too. It becomes dense.

    Examples:
        >>> duels = [np.outer(a, b) - np.outer(b, a) for i, a in enumerate(np.eye(5)) for b in np.eye(5)[:i]]
        >>> round(float(lpa.optimal_design(lpa.arms.subspace(duels)).value), 2)
        10.0
    """
    arms = as_arms(arms)
    plain = DenseArms(arms._as_dense().vectors)
    plain._check_gram_fits()
    basis = basis_of_span(plain)
    if check.concrete(basis) and not np.any(basis):
        raise ValueError("arms are all zero, so they span nothing; pass arms that measure something.")
    return (HermitianArms if arms._is_complex else SubspaceArms)(plain.vectors, basis)


def hermitian(arms: Arms) -> ArmSet:
    """Complex Hermitian arms, which measure the real number `tr(A Θ)` of a Hermitian Θ.

    Θ and its estimates are complex, and a rank is that of the complex matrix. Q is real: it is that of the
    matrices `Re A + Im A`. If the arms span only some of the Hermitian matrices, and Θ is among those, pass
    the result to `subspace`.

    Args:
        arms: Shape (K, d, d). Under tracing, arms that are not Hermitian give NaN.

    Examples:
        >>> arms = lpa.arms.hermitian([[[0, -1j], [1j, 0]]])
        >>> arms.values(np.array([[0.5, -0.5j], [0.5j, 0.5]])).tolist()
        [1.0]
    """
    if isinstance(arms, ArmSet):
        if arms._is_complex:
            return arms
        if arms._has_subspace:
            raise ValueError("arms are marked as a subspace already; write subspace(hermitian(arms)).")
        arms = arms.dense()
    matrices = as_hermitian("arms", arms, ("K", "d", "d"))
    DenseArms(jax.ShapeDtypeStruct(matrices.shape, matrices.real.dtype))._check_gram_fits()  # type: ignore[arg-type]
    return _of_matrices(matrices)


def arms_for(name: str, given: Arms, shape: tuple[int, ...], dtype: DTypeLike) -> ArmSet:
    """Checked arms that can measure a matrix of this shape and dtype: Hermitian ones, if it is complex."""
    wanted: tuple[int | str, ...] = ("K", *shape[-2:])
    complex_matrix = jnp.issubdtype(dtype, jnp.complexfloating)
    if not isinstance(given, ArmSet):
        given = (check.complexes if complex_matrix else check.floats)(
            name, given, wanted, _host.check_features
        )
    elif not given._is_complex:
        given = given._real()
    elif not complex_matrix:
        raise _host.not_real(name)
    arms = hermitian(given) if complex_matrix else as_arms(given)
    check.has_shape(name, arms, wanted)
    return arms.astype(jnp.finfo(dtype).dtype)


def real_or_hermitian(name: str, matrix: Any) -> Array:
    """Check an estimate of Θ when its arms are not known. A complex one must be Hermitian."""
    return (as_hermitian if np.iscomplexobj(matrix) else check.floats)(name, matrix, ("d1", "d2"))


def as_hermitian(name: str, value: ArrayLike, shape: tuple[int | str, ...]) -> Array:
    """Checked Hermitian matrices. Under tracing, any others become NaN."""
    matrices = check.complexes(name, value, shape)
    if matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"{name} has shape {matrices.shape}, but a complex matrix must be Hermitian, and square."
        )
    faulty = _not_hermitian(matrices)
    if not check.concrete(faulty):
        return jnp.where(faulty.any(), jnp.nan, 1).astype(matrices.real.dtype) * matrices
    if np.any(faulty):
        which = f"{name}[{np.argmax(faulty)}]" if faulty.ndim else name
        raise ValueError(f"{which} is not Hermitian; a complex matrix must equal its conjugate transpose.")
    return matrices


@compiled()
def _not_hermitian(matrices: Array) -> Array:
    asymmetry = jnp.abs(matrices - matrices.conj().mT).max(axis=(-2, -1))
    return asymmetry > _ASYMMETRY * jnp.abs(matrices).max(axis=(-2, -1))


@compiled()
def _of_matrices(matrices: Array) -> HermitianArms:
    vectors = packed(matrices).mT
    return HermitianArms(vectors, jnp.eye(vectors[0].size, dtype=vectors.dtype))


def pauli(qubits: int, dtype: DTypeLike = float) -> ArmSet:
    """The 4^q tensor products of I, X, Y and Z on q qubits, as `hermitian` arms of shape 2^q × 2^q.

    The digits of an arm's number in base 4 name its factors, the first qubit's first. Each arm has the
    eigenvalues ±1. `dtype` is that of the real responses.

    Examples:
        >>> arms = lpa.arms.pauli(2)
        >>> arms.shape, np.diag(arms.take(3)).real.tolist()  # I ⊗ Z
        ((16, 4, 4), [1.0, -1.0, 1.0, -1.0])
    """
    qubits, dtype = check.whole("qubits", qubits), check.real_dtype(dtype)
    check.fits_in_memory(
        f"The Pauli set on {qubits:,} qubits", 12 * 16 ** min(qubits, 16), dtype, "use fewer qubits"
    )
    products = functools.reduce(np.kron, [_PAULI.astype(np.result_type(dtype, np.complex64))] * qubits)
    return hermitian(products)
