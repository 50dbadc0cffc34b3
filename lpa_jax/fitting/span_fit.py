"""`fit` on arms with a subspace: the best matrix of each rank in it, and the best of those ranks."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._nodes import Node
from lpa_jax.arms.balance import balance
from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.arms.span_balance import SpanBalance, balance_span
from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.estimators.span_tangent import InSpan, Solved, stationary_in_span, top_stiffness
from lpa_jax.fitting.coordinates import Coefficients, Triplets
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.derivatives import (
    balancing_metric,
)
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.refine import Loss
from lpa_jax.fitting.rescaling import Scales
from lpa_jax.fitting.result import SpanPredictor
from lpa_jax.fitting.routes import Search, Settings, squared_error
from lpa_jax.fitting.scoring import deviance, prior_events
from lpa_jax.fitting.span_descent import onto_rank
from lpa_jax.fitting.span_ranks import best_rank
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.hermitian import eigenpairs, embedded
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.linalg.vec import unvec
from lpa_jax.status import Status, worst


class InSubspace(Node):
    """The matrices of the arms' subspace, as balanced coefficients. Its methods are those of `AnyMatrix`."""

    given: SubspaceArms
    """The user's arms."""
    span: SpanBalance

    @staticmethod
    def of(arms: ArmSet) -> "InSubspace":
        assert isinstance(arms, SubspaceArms)
        return InSubspace(arms, balance_span(arms))

    @property
    def arms(self) -> ArmSet:
        return self.span.arms

    @property
    def prior_events(self) -> float:
        return prior_events(self.span.directions.shape) / self.span.copies()

    @property
    def resolved(self) -> Array:
        return self.span.resolved

    def solver(self, data: Evidence, settings: Settings) -> Callable[[Evidence], Cut]:
        span, weights = self.span, data.counts / data.counts.sum()
        root = inverse_root(span.arms, weights, (jnp.diag(span.absent),), resolution=8)
        # The normal matrix must hold the weakest direction of the samples beside the stiff penalty.
        # Shrinkage makes up for a few directions that it cannot hold, but not for most.
        curvature = jnp.mean(jnp.diag(span.arms.gram(weights)))
        rounding = curvature * top_stiffness(root.dtype) * jnp.finfo(root.dtype).eps
        shrunk = ~(rounding * jnp.sum(root**2, axis=1).max() < 0.1) | (settings.search.spans is False)
        mostly_lost = jnp.mean(rounding * jnp.diag(root) ** 2 >= 0.1, where=span.absent == 0) > 0.5

        def solve(data: Evidence) -> Cut:
            cut = _best_cut(data, span, settings.search, shrunk)
            return cut.replace(status=jnp.where(span.resolved & ~mostly_lost, cut.status, Status.UNRESOLVED))

        return solve

    def is_minimal(self, cut: Cut, settings: Settings) -> Array:
        return jnp.bool_(True)

    def with_derivative(self, cut: Cut, data: Evidence) -> Array:
        at, span, unit = cut.penalised, self.span, data.unit
        assert at is not None
        rank = jnp.maximum(cut.rank, span.rank_step) * span.copies()
        solved = Solved(at, rank, 0 * lax.stop_gradient(span.directions[0]), span.absent)
        moving = stationary_in_span(solved, InSpan(data.working_problem(at), span.directions, 0 * unit))
        return with_slope(cut.matrix, moving, jnp.where(cut.shrunk, jnp.nan, cut.rank > 0).astype(unit.dtype))

    def coordinates(self) -> Coefficients:
        sides = balance(DenseArms(embedded(self.given.dense()).mT))
        return Coefficients(self.span, balancing_metric(sides.arms))

    def restored(self, matrix: Array, scales: Scales) -> Array:
        return self.given._from_real(unvec((self.span.change @ matrix)[:, 0], self.given.shape))

    def triplets(self, cut: Cut, scales: Scales) -> Triplets:
        matrix = cut.data.unit * self.restored(cut.matrix, scales)
        if jnp.iscomplexobj(matrix):
            values, vectors = eigenpairs(matrix)
            u, s, vt = vectors * jnp.sign(values), jnp.abs(values), vectors.conj().T
        else:
            u, s, vt = svd(matrix)
        kept = jnp.arange(len(s)) < cut.rank
        return u * kept, s * kept, vt.T * kept

    def predictor(self, estimate: Array, cut: Cut, scales: Scales) -> SpanPredictor:
        return SpanPredictor((self.span.change,), estimate, Uncertainty(cut, scales.dispersion, self.span))


def _best_cut(data: Evidence, span: SpanBalance, search: Search, shrunk: Array) -> Cut:
    loss: Loss = deviance(data) if search.noise_known else squared_error(data)
    chosen, rank = best_rank(loss, span, search, shrunk, data.n)
    coefficients = onto_rank(span, chosen.coefficients, jnp.maximum(rank, span.rank_step)) * (rank > 0)
    parameters = jnp.where(shrunk, chosen.parameters, jnp.round(chosen.parameters)) * (rank > 0)
    return Cut(
        data=data,
        factors=(coefficients, jnp.ones((1, 1), coefficients.dtype)),
        rank=rank,
        parameters=parameters,
        variance=loss.variance(loss.misfit(coefficients)[0], parameters),
        shrunk=shrunk,
        status=worst(
            Status.MAX_STEPS.unless(chosen.converged | (rank == 0)),
            Status.STARTS_DISAGREE.unless(~chosen.rivalled),
        ),
        is_level=jnp.bool_(False),
        penalised=chosen.coefficients,
    )
