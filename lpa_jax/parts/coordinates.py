"""The balanced coordinates in which the parts compute, for fixed arms and for each round's."""

import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import ArmSet, BilinearArms, DenseArms
from lpa_jax.arms.span_balance import SpanBalance, balance_span
from lpa_jax.arms.tangent import TangentArms
from lpa_jax.linalg.kernels import invert_small, qr
from lpa_jax.parts.tangent import Tangent
from lpa_jax.status import Status


class Coordinates(Node):
    """An arm A is `rowsᵀ A columns` here, and a matrix Θ here is the user's `rows Θ columnsᵀ`."""

    rows: Array
    columns: Array
    marked: ArmSet | None = None
    """The user's arms, if they have a subspace. Hermitian matrices are `packed` here."""
    span: SpanBalance | None = None
    """The balanced coordinates of that subspace, for low-rank fits."""

    @property
    def change(self) -> Array:
        """The p×p matrix from `vec(Θ)` here to the user's."""
        return jnp.kron(self.columns, self.rows)

    def inverted(self) -> "Coordinates":
        return Coordinates(invert_small(self.rows), invert_small(self.columns))

    def restore(self, theta: Array) -> Array:
        theta = self.rows @ theta @ self.columns.T
        return theta if self.marked is None else self.marked._projected(self.marked._from_real(theta))

    def enter(self, theta: Array) -> Array:
        """The inverse of `restore`."""
        return self.inverted().restore(theta if self.marked is None else self.marked._to_real(theta))

    def of_matrices(self, arms: Array) -> Array:
        return self.of(DenseArms(arms.mT)).dense()

    def of(self, arms: ArmSet) -> ArmSet:
        return arms.transform(self.rows, self.columns)


class Balanced(Node):
    arms: ArmSet
    coordinates: Coordinates
    inverse_change: Array
    log_volume: Array
    """`log |det change|`."""
    status: Array


def balanced(arms: ArmSet) -> Balanced:
    """Balance the arms.

    Directions in which fixed arms do not vary are dropped; changing arms may vary there later.
    """
    arms._check_gram_fits()
    if isinstance(arms, TangentArms):
        return _balanced_by_sides(arms)
    found = balance(arms._real())
    coordinates = Coordinates(found.rows.basis, found.columns.basis)
    if arms._has_subspace:
        coordinates = coordinates.replace(marked=arms, span=balance_span(arms))
    return Balanced(
        arms=coordinates.of(arms) if arms.changing else found.arms,
        coordinates=coordinates,
        inverse_change=jnp.kron(found.columns.inverse, found.rows.inverse),
        log_volume=found.log_volume,
        status=Status.UNRESOLVED.unless(found.resolved),
    )


def _balanced_by_sides(arms: TangentArms) -> Balanced:
    """Balance the features of the rows and of the columns, so that the arms stay pairs of them."""
    found, one = balance(BilinearArms(arms.x, arms.z)), jnp.ones((1, 1), arms.dtype)
    left, right = (jnp.eye(d, dtype=arms.dtype) for d in arms.sides)
    tangent = Tangent.of_users(found, left, right, arms.rank)
    change = tangent.change
    return Balanced(
        arms=tangent.arms(found.arms),
        coordinates=Coordinates(change, one),
        inverse_change=invert_small(change),
        log_volume=jnp.log(jnp.abs(jnp.diag(qr(change)[1]))).sum(),
        status=Status.UNRESOLVED.unless(found.resolved),
    )
