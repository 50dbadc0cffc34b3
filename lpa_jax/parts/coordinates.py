"""The balanced coordinates in which the parts compute, for fixed arms and for each round's."""

import jax.numpy as jnp
from jax import Array

from lpa_jax._nodes import Node
from lpa_jax.arms.balance import balance
from lpa_jax.arms.changing import ChangingArms, pairs_of_some_rounds
from lpa_jax.arms.interface import USE_STRUCTURED_ARMS
from lpa_jax.arms.sets import ArmSet, BilinearArms, DenseArms
from lpa_jax.arms.span_balance import SpanBalance, balance_span
from lpa_jax.arms.tangent import TangentArms
from lpa_jax.linalg.kernels import invert_small, qr
from lpa_jax.parts.tangent import Tangent
from lpa_jax.status import Status

_USE_THE_RANK = 'use lowrank_thompson, g_ests, or lpa_estr with complement="drop"'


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
    inverse: Coordinates
    log_volume: Array
    """`log |det change|`."""
    status: Array


def balanced(arms: ArmSet) -> Balanced:
    """Balance the arms.

    Directions in which fixed arms do not vary are dropped; changing arms may vary there later.
    """
    of_a_round = arms.rounds if isinstance(arms, ChangingArms) else arms
    if isinstance(of_a_round, TangentArms):
        return _balanced_by_sides(arms, of_a_round)
    found = balance(arms._real())
    coordinates = Coordinates(found.rows.basis, found.columns.basis)
    if arms._has_subspace:
        coordinates = coordinates.replace(marked=arms, span=balance_span(arms))
    return Balanced(
        arms=coordinates.of(arms) if arms.changing else found.arms,
        coordinates=coordinates,
        inverse=Coordinates(found.rows.inverse, found.columns.inverse),
        log_volume=found.log_volume,
        status=Status.UNRESOLVED.unless(found.resolved),
    )


def check_room_for_a_regression(arms: ArmSet) -> None:
    """Refuse arms whose p×p matrices cannot fit, and name what needs none."""
    arms._check_gram_fits(_USE_THE_RANK if arms._are_pairs else USE_STRUCTURED_ARMS)


def _balanced_by_sides(arms: ArmSet, pairs: TangentArms) -> Balanced:
    """Balance the features of the rows and of the columns, so that the arms stay pairs of them."""
    found = balance((pairs_of_some_rounds if arms.changing else BilinearArms)(pairs.x, pairs.z))
    left, right = (jnp.eye(d, dtype=arms.dtype) for d in pairs.sides)
    tangent = Tangent.of_users(found, left, right, pairs.rank)
    change = tangent.change
    coordinates = Coordinates(change, jnp.ones((1, 1), arms.dtype))
    return Balanced(
        arms=coordinates.of(arms) if arms.changing else tangent.arms(found.arms),
        coordinates=coordinates,
        inverse=coordinates.replace(rows=invert_small(change)),
        log_volume=jnp.log(jnp.abs(jnp.diag(qr(change)[1]))).sum(),
        status=Status.UNRESOLVED.unless(found.resolved),
    )
