"""Play a phase on the coordinates that touch the subspaces of an estimate, and drop the rest."""

from collections.abc import Callable
from typing import ClassVar, Self

from jax import Array
from jax.typing import ArrayLike

from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms
from lpa_jax.arms.tangent import tangent_entries
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase, Pulls, estimate_of, is_sequential
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.parts.subspaces import Subspaces
from lpa_jax.parts.tally import Tally
from lpa_jax.parts.tangent import TangentBases, completed
from lpa_jax.status import status_of


def without_complement(
    arms: Arms, tally: Tally, estimate: ArrayLike, rank: int, start: Callable[[ArmSet, Tally], Phase]
) -> Phase:
    """A phase that sees only `k = r·(d1 + d2 − r)` coordinates of each arm.

    They are `(UᵀAV, UᵀAV⊥, U⊥ᵀAV)`, for the top singular vectors U and V of `estimate`. `start(arms,
    tally)` gets the arms and the tally as k×1 matrices, and gives the phase to play on them. It must have a
    `react`. Its estimate is turned back into a d1×d2 matrix.

    Bilinear and entry arms stay pairs of their features. If fixed, each costs a round of `Ridge` about 2r.

    Examples:
        >>> def start(arms, tally):
        ...     print(arms.shape)
        ...     return lpa.parts.Optimism(lpa.parts.Ridge.start(arms), noise=1.0, delta=0.1, offset=1.0)
        >>> arms = lpa.arms.entries(2, 3)
        >>> phase = lpa.parts.without_complement(arms, lpa.parts.Tally.start(arms), np.eye(2, 3), 1, start)
        (6, 4, 1)
    """
    arms = as_arms(arms)
    basis = _basis_for(arms, Subspaces.of(estimate, rank), rank)
    reduced = arms._mapped(basis.of)
    inner = start(reduced, tally._mapped(basis.of))
    if not is_sequential(inner):
        raise ValueError(
            f"without_complement needs a phase with a react, and {type(inner).__name__} has none."
        )
    marked = arms if arms._has_subspace else None
    return _Reduced(inner, basis, None if arms.changing else reduced, marked)


class _Sides(TangentBases):
    """The basis for bilinear and entry arms."""

    def of(self, arms: ArmSet) -> DenseArms:
        """Pairs stay pairs. The pseudo-arms of a tally on changing pairs are plain matrices."""
        return self.arms(arms) if arms._are_pairs else DenseArms(self.coordinates(arms.dense())[:, None])

    def of_pulls(self, pulls: Pulls) -> Pulls:
        if pulls.matrix is None:
            return pulls
        return pulls.replace(matrix=self.coordinates(pulls.matrix)[..., None])


class _Basis(Node):
    """The basis for any other arms."""

    matrices: Array
    """Shape (d1, d2, k). They are orthonormal."""

    def of(self, arms: ArmSet) -> DenseArms:
        return DenseArms(arms._real()._values_of_each(self.matrices)[:, None])

    @precise
    def of_pulls(self, pulls: Pulls) -> Pulls:
        if pulls.matrix is None:
            return pulls
        flat = pulls.matrix.reshape(*pulls.matrix.shape[:-2], -1)
        return pulls.replace(matrix=(flat @ self.matrices.reshape(flat.shape[-1], -1))[..., None])

    def matrix(self, coordinates: Array) -> Array:
        return self.matrices @ coordinates


def _basis_for(arms: ArmSet, subspaces: Subspaces, rank: int) -> _Sides | _Basis:
    if arms._are_pairs:
        left, right = (completed(side.astype(arms.dtype), rank) for side in (subspaces.left, subspaces.right))
        return _Sides(left, right, rank)
    rows, columns = tangent_entries(arms.shape, rank)
    kept = subspaces.rotation[:, rows + arms.shape[1] * columns]
    return _Basis(unvec(kept.T, arms.shape).transpose(1, 2, 0).astype(arms.dtype))


class _Reduced(Phase):
    inner: Phase
    basis: _Sides | _Basis
    fixed_arms: ArmSet | None
    """The fixed arms in the reduced coordinates, or `None` if the arms change."""
    marked: ArmSet | None
    """The user's arms, if they have a subspace."""
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        arms = self.basis.of(offer.arms) if self.fixed_arms is None else self.fixed_arms
        return self.inner.choose(key, t, offer.replace(arms=arms))

    def react(self, pull: Pulls) -> Self:
        return self.replace(inner=self.inner.react(self.basis.of_pulls(pull)))

    def absorb(self, pulls: Pulls) -> Self:
        return self.replace(inner=self.inner.absorb(self.basis.of_pulls(pulls)))

    def epoch(self, played: Array) -> Array | int:
        return self.inner.epoch(played)

    def refresh(self, played: Array) -> Self:
        return self.replace(inner=self.inner.refresh(played))

    @property
    @precise
    def estimate(self) -> Array | None:
        if (reduced := estimate_of(self.inner)) is None:
            return None
        matrix = self.basis.matrix(vec(reduced))
        return matrix if self.marked is None else self.marked._projected(self.marked._from_real(matrix))

    @property
    def status(self) -> Array:
        return status_of(self.inner)
