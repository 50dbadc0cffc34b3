"""The state of a regression, and ridge regression on a tally, in balanced coordinates.

A prior is stated in the user's coordinates, where features may differ in size by many orders and carry
offsets. Only its root is carried over, so no sum of squares ever mixes those sizes.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.whitening import floored_inverse_root
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.tally import Tally
from lpa_jax.fitting.factors import factored, sweep_factors
from lpa_jax.fitting.span_descent import ridge_fit_of_rank
from lpa_jax.linalg.kernels import cholesky_inverse_root, svd
from lpa_jax.linalg.vec import equilibrated, unvec, vec
from lpa_jax.parts.coordinates import Coordinates
from lpa_jax.parts.tally import Tally as TallyOfPulls
from lpa_jax.status import Status, worst


class Regression(Node):
    """What `Ridge` and the dense `Belief` share: the pulls so far, in balanced coordinates."""

    status: Array
    _coordinates: Coordinates
    _tally: TallyOfPulls

    def add(self, pulls: Pulls) -> Self:
        """Keep a block for the next fresh solution."""
        return self.replace(_tally=self._tally.add(self._entered(pulls)))

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self._tally.arms.shape

    @precise
    def _entered(self, pulls: Pulls) -> Pulls:
        """The pulls in balanced coordinates. Those of fixed arms are only numbers."""
        if pulls.matrix is None:
            return pulls
        return pulls.replace(matrix=self._coordinates.of_matrices(pulls.matrix))

    @precise
    def _restored(self, theta: Array) -> Array:
        """The user's matrix for `vec(Θ)` in balanced coordinates, or for each of several."""
        return self._coordinates.restore(unvec(theta, self._shape))

    def _noting(self, resolved: Array) -> Self:
        return self.replace(status=worst(self.status, Status.UNRESOLVED.unless(resolved)))


def quick_inverse_root(
    arms: ArmSet, counts: Array, prior: Array, gram: Array | None = None, error: float = 0.01
) -> tuple[Array, Array]:
    """`floored_inverse_root`, by one Cholesky factor wherever that has at most this relative `error`.

    `gram` is `arms.gram(counts)`, for a caller that has it already.
    """
    precision = (arms.gram(counts) if gram is None else gram) + prior.T @ prior
    scale = jnp.sqrt(jnp.diag(precision))
    root = cholesky_inverse_root(equilibrated(precision, scale))
    accurate = jnp.sum(root**2, axis=1).max() * jnp.finfo(root.dtype).eps < 0.3 * error
    by_cholesky = root / scale[:, None], jnp.bool_(False)
    return only_if(~accurate, lambda: floored_inverse_root(arms, counts, prior), by_cholesky)


def through_root(root: Array) -> Callable[[Array], Array]:
    """Multiplication by `V⁻¹ = root rootᵀ`."""
    return lambda vector: root @ (root.T @ vector)


def ridge_mean(data: Tally, prior: Array, inverse: Callable[[Array], Array], start: Array) -> Array:
    """The ridge estimate of `vec(Θ)`. Steps from true residuals keep its digits, even if V⁻¹ has drifted."""
    shape = data.arms.shape
    found = data.least_squares(
        lambda descent: unvec(inverse(vec(descent)), shape),
        penalty=lambda matrix: unvec(prior.T @ (prior @ vec(matrix)), shape),
        start=unvec(start, shape),
    )
    return vec(found)


def low_rank_fit(
    data: Tally,
    coordinates: Coordinates,
    start: Array,
    *,
    rank: int,
    ridge_root: Array,
    sweeps: Array | int,
    used: Array | int | None = None,
) -> Array:
    """A rank-r fit by alternating sweeps from `start`, with the ridge `ridge_root²` on the user's Θ.

    `used` is a lower rank that may be traced. In a subspace the sweeps are Gauss-Newton steps from the ridge
    estimate, always at `rank`.
    """
    if (span := coordinates.span) is not None:
        found = ridge_fit_of_rank(
            span, data.counts, data.sums, rank=rank, ridge_root=ridge_root, steps=sweeps
        )
        return coordinates.inverted().restore(unvec((span.change @ found)[:, 0], start.shape))
    problem = factored(data)
    active = (jnp.arange(rank) < (rank if used is None else used)).astype(start.dtype)
    penalty = ridge_root * coordinates.rows, coordinates.columns
    u, s, vt = svd(start)
    factors = (u * s)[:, :rank] * active, vt[:rank].T * active
    left, right = lax.fori_loop(
        0, sweeps, lambda _, f: sweep_factors(problem, f[0], f[1], active, penalty), factors
    )
    return left @ right.T
