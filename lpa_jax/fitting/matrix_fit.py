"""What `fit` does over all matrices. `span_fit` has the same methods for a subspace."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import only_if
from lpa_jax._nodes import Node
from lpa_jax.arms.balance import Balance, balance
from lpa_jax.arms.sets import ArmSet
from lpa_jax.estimators.tangent import stationary
from lpa_jax.fitting.certificate import at_a_minimum
from lpa_jax.fitting.coordinates import AllMatrices, Triplets
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.derivatives import balancing_metric
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.factors import singular_triplets
from lpa_jax.fitting.rescaling import Scales
from lpa_jax.fitting.result import Predictor, TablePredictor
from lpa_jax.fitting.routes import Settings, coverage, gaussian_cut
from lpa_jax.fitting.scoring import prior_events, scored_cut
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.status import Status, worst


class AnyMatrix(Node):
    """All matrices of the arms' shape, in balanced coordinates."""

    balanced: Balance

    @staticmethod
    def of(arms: ArmSet) -> "AnyMatrix":
        return AnyMatrix(balance(arms))

    @property
    def arms(self) -> ArmSet:
        return self.balanced.arms

    @property
    def prior_events(self) -> float:
        return prior_events(self.arms.shape)

    @property
    def resolved(self) -> Array:
        """Whether the dtype can hold every direction of the features."""
        return self.balanced.resolved

    def solver(self, data: Evidence, settings: Settings) -> Callable[[Evidence], Cut]:
        """The search over ranks, for this evidence or any reweighting of it."""
        search = settings.search
        covered = None if search.spans is False else coverage(data.arms, data.counts, data.n, search.spare)

        def solve(data: Evidence) -> Cut:
            cut = (scored_cut if search.noise_known else gaussian_cut)(data, covered, settings)
            resolved = covered is None or covered.resolved
            return cut.replace(status=worst(cut.status, Status.UNRESOLVED.unless(resolved)))

        return solve

    def is_minimal(self, cut: Cut, settings: Settings) -> Array:
        """Whether the search reached a minimum, as far as it has not checked that itself."""
        if settings.search.spans is False:
            return jnp.bool_(True)
        return only_if(~cut.shrunk, lambda: at_a_minimum(cut), jnp.bool_(True))

    def with_derivative(self, cut: Cut, data: Evidence) -> Array:
        """The cut's matrix, with its derivative in the `data`. That of a shrunk fit is NaN."""
        slope = jnp.where(cut.shrunk, jnp.nan, 1).astype(data.unit.dtype)
        tied = stationary(cut.matrix, cut.directions, data.working_problem(cut.matrix), 0 * slope)
        return with_slope(cut.matrix, jnp.where(cut.is_level, data.level, tied), slope)

    def coordinates(self) -> AllMatrices:
        return AllMatrices(None if self.arms._is_table else balancing_metric(self.arms))

    def restored(self, matrix: Array, scales: Scales) -> Array:
        """The matrix in the user's coordinates, but still in the unit of the evidence."""
        return self._restored_side(0, self._restored_side(1, matrix.T, scales).T, scales)

    def triplets(self, cut: Cut, scales: Scales) -> Triplets:
        """U, s and V of the cut in the user's units, with zeros past the rank."""
        left, right = (self._restored_side(side, cut.factors[side], scales) for side in (0, 1))
        u, s, v = singular_triplets(left, right, cut.rank)
        return u, s * cut.data.unit, v

    def predictor(self, estimate: Array, cut: Cut, scales: Scales) -> Predictor:
        kind = TablePredictor if self.arms._is_table else Predictor
        return kind(self._bases(scales), estimate, Uncertainty(cut, scales.dispersion))

    def _bases(self, scales: Scales) -> tuple[Array, Array]:
        """Those of a table are diagonal, and are given as vectors."""
        if self.arms._is_table:
            return scales.rows, scales.columns
        return self.balanced.rows.basis, self.balanced.columns.basis

    def _restored_side(self, side: int, factor: Array, scales: Scales) -> Array:
        basis = self._bases(scales)[side]
        return basis[:, None] * factor if self.arms._is_table else basis @ factor
