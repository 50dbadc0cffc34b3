"""Ridge regression with rank-one updates.

On fixed arms a round needs no product per arm: with `u = V⁻¹a` and `v_k = <a_k, u>`, every mean and squared
width takes a rank-one update. On changing arms a root of V⁻¹ takes one instead. Such updates drift,
so `solve` computes everything afresh from a tally.
"""

from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, precise, smallest_lane
from lpa_jax.arms.sets import Arms, ArmSet, DenseArms, as_arms
from lpa_jax.arms.units import Units
from lpa_jax.arms.whitening import floored_inverse_root, squared_norms
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Pulls
from lpa_jax.linalg.sums import row_squares
from lpa_jax.linalg.vec import unvec, vec
from lpa_jax.parts.arm_span import ArmSpan, has_small_span, span_of
from lpa_jax.parts.coordinates import balanced, check_room_for_a_regression
from lpa_jax.parts.regression import Regression, low_rank_fit, quick_inverse_root, ridge_mean, through_root
from lpa_jax.parts.subspaces import Subspaces
from lpa_jax.parts.tally import Tally

R = TypeVar("R", bound="Ridge")

_MAX_TRUSTED = 4096
_DRIFT = 2e-3
"""The relative error that rank-one updates may gather in a width."""
_MUCH_WHITENING = 2**24
"""Whitening every arm takes about K·p² operations, and gives the most accurate V⁻¹.

Above this many, a solve first tries one Cholesky factor, and keeps it if it errs by less than the drift.
"""
_VECTOR_WIDTH = 8
"""Rows are padded to a multiple of this, since a CPU handles a partly filled vector slowly."""


class Ridge(Regression):
    """Ridge regression of the rewards, with `V = Λ + Σ vec(A) vec(A)ᵀ`, on fixed or changing arms.

    A phase calls `update` in its `react`, `add` in its `absorb` and `solve` in its `refresh`, as `Optimism`
    does. A phase with no `react` leaves out `update`. The work is done in balanced coordinates, so raw
    features lose no more digits than they must. With one ridge for all coordinates and fewer dense arms than
    d1·d2, it is done in the arms' span.

    Attributes:
        information: `log(det V / det Λ)`.
        status: `Status.UNRESOLVED` if the dtype cannot hold V.

    Examples:
        >>> arms = lpa.arms.entries(1, 2)
        >>> ridge = lpa.parts.Ridge.start(arms, 3.0).update(lpa.parts.Pulls(1, 8.0, True))
        >>> means, widths = ridge.predict(lpa.Offer(arms))
        >>> round(float(means[1]), 3), round(float(widths[1]), 3)
        (2.0, 0.5)
    """

    information: Array
    _prior: Array
    """`Λ = priorᵀ prior`."""
    _log_det_prior: Array
    _trusted: Array
    _span: ArmSpan | None
    """The arms' span, if the regression is on their coordinates there."""

    @staticmethod
    def start(
        arms: Arms,
        ridge: ArrayLike | None = None,
        *,
        subspaces: Subspaces | None = None,
        tally: Tally | None = None,
    ) -> "Ridge":
        """The regression before any pull, or after those in a `tally` of the same arms.

        `ridge` is the diagonal of Λ: a number, or one for each coordinate of `vec(Θ)` or of the `subspaces`.
        By default it is `Units.arm²`.
        """
        arms = as_arms(arms)
        if ridge is None:
            ridge = Units.of(arms).arm ** 2
        elif jnp.ndim(ridge):
            ridge = check.nonnegative("ridge", ridge, arms.dimension)
        else:
            ridge = check.number("ridge", ridge, positive=True)
        if subspaces is not None:
            sides = len(subspaces.left), len(subspaces.right)
            if sides != arms.shape[1:]:
                raise ValueError(
                    f"subspaces are those of a {sides} matrix; the arms' shape is {arms.shape[1:]}."
                )
        return _start(arms, ridge, subspaces, tally)

    def predict(self, offer: Offer | None = None) -> tuple[Array, Array]:
        """Each arm's estimated mean, and its width `√(aᵀV⁻¹a)`. Fixed arms need no offer."""
        raise NotImplementedError

    def update(self, pull: Pulls) -> Self:
        """Learn from one round, by a rank-one update."""
        raise NotImplementedError

    def solve(self) -> Self:
        """Compute everything afresh from the blocks that were added."""
        return _solve(self)

    @property
    def trusted(self) -> Array:
        """For how many rounds after `solve` the updates stay accurate, in every seed of a batch."""
        return smallest_lane(self._trusted)

    @property
    def estimate(self) -> Array:
        """The ridge estimate of Θ* at the last `solve`, and the rounds since that had `update` and `add`."""
        raise NotImplementedError

    @precise
    def low_rank_fit(self, rank: int, ridge: Scalar, sweeps: Scalar = 2) -> tuple[Array, Array]:
        """Least squares of this rank with the penalty `ridge·‖Θ‖²`, by alternating sweeps from `estimate`.

        It gives the matrix and, for fixed arms, their means under it. Both are NaN if the fit fails.
        """
        sweeps = jnp.nan_to_num(sweeps).astype(jnp.int32)
        start = self._start_of_a_fit()
        if self._span is not None:
            return self._span.low_rank_fit(
                self._tally,
                self._restored(vec(start)),
                rank=rank,
                used=rank,
                ridge_root=ridge**0.5,
                sweeps=sweeps,
            )
        fitted = low_rank_fit(
            self._tally, self._coordinates, start, rank=rank, ridge_root=ridge**0.5, sweeps=sweeps
        )
        return self._coordinates.restore(fitted), self._tally.arms.values(fitted)

    def _restored(self, theta: Array) -> Array:
        matrix = super()._restored(theta)
        return matrix if self._span is None else self._span.basis.combine(matrix[:, 0])

    def _start_of_a_fit(self) -> Array:
        """A rough estimate in balanced coordinates, from which a low-rank fit starts."""
        raise NotImplementedError

    def _solved(self, theta: Array, root: Array) -> tuple[Self, Array]:
        """Store a fresh solution. Also returns the relative error that one update adds to a width."""
        raise NotImplementedError


class _OnFixedArms(Ridge):
    _inverse: Array
    """V⁻¹, with columns of zeros up to a multiple of `_VECTOR_WIDTH`."""
    _means: Array
    _squared_widths: Array
    _solved_theta: Array
    _solved_information: Array

    def predict(self, offer: Offer | None = None) -> tuple[Array, Array]:
        return self._means, jnp.sqrt(self._squared_widths)

    @precise
    def update(self, pull: Pulls) -> Self:
        arms = self._tally.arms
        padded_u = vec(arms.take(jnp.asarray(pull.arm))) @ self._inverse
        u = padded_u[: arms.dimension]
        v = arms._values_in_a_round(unvec(u, arms.shape))
        s = 1 + lax.dynamic_index_in_dim(v, pull.arm, keepdims=False)
        residual = pull.reward - lax.dynamic_index_in_dim(self._means, pull.arm, keepdims=False)
        return self.replace(
            _inverse=self._inverse - u[:, None] * (padded_u / s),
            _means=self._means + v * (residual / s),
            _squared_widths=jnp.abs(self._squared_widths - v * v * (1 / s)),
            information=self.information + jnp.log(s),
        )

    @property
    @precise
    def estimate(self) -> Array:
        # Without `update`, V⁻¹ knows nothing of the blocks that were added, and steps with it would diverge.
        updated = self.information != self._solved_information
        theta = ridge_mean(self._tally, self._prior, self._times_inverse, self._solved_theta)
        return self._restored(jnp.where(updated, theta, self._solved_theta))

    def _start_of_a_fit(self) -> Array:
        return unvec(self._times_inverse(vec(self._tally.arms.combine(self._tally.sums))), self._shape)

    def _times_inverse(self, vector: Array) -> Array:
        return (vector @ self._inverse)[: len(vector)]

    def _solved(self, theta: Array, root: Array) -> tuple[Self, Array]:
        arms = self._tally.arms
        squares = squared_norms(arms, root)
        solved = self.replace(
            _inverse=_padded(root @ root.T),
            _means=arms.values(unvec(theta, arms.shape)),
            _squared_widths=squares,
            _solved_theta=theta,
            _solved_information=self.information,
        )
        # One pull cuts a large width to about one, but leaves it the rounding error of its former size.
        return solved, jnp.finfo(arms.dtype).eps * jnp.maximum(squares, _squared_terms(arms, root)).max()


class _OnChangingArms(Ridge):
    """A round works in the user's coordinates, so that its arms need one product and no change of basis.

    It keeps a square root of V⁻¹, which loses half as many digits as V⁻¹ would, and updates it by Potter's
    formula.
    """

    _columns: Array
    """A root S with `S Sᵀ = V⁻¹`, then the estimate, then zeros. Its rows follow `matrix.ravel()`."""
    _typical: ArmSet
    """Some arms from the start, by which the drift is judged."""

    @precise
    def predict(self, offer: Offer | None = None) -> tuple[Array, Array]:
        if offer is None:
            raise ValueError("The arms change from round to round, so predict needs the round's offer.")
        arms = offer.arms
        products = arms._values_of_each(self._columns.reshape(*arms.shape[1:], -1))
        return products[:, arms.dimension], jnp.sqrt(row_squares(products, self._in_root))

    @precise
    def update(self, pull: Pulls) -> Self:
        assert pull.matrix is not None
        product = pull.matrix.ravel() @ self._columns
        p, whitened = len(self._columns), product * self._in_root
        s, residual = 1 + product**2 @ self._in_root, pull.reward - product[p]
        steps = jnp.where(jnp.arange(len(whitened)) == p, residual / s, -whitened / (s + jnp.sqrt(s)))
        return self.replace(
            _columns=self._columns + (self._columns @ whitened)[:, None] * steps,
            information=self.information + jnp.log(s),
        )

    @property
    def estimate(self) -> Array:
        return self._columns[:, len(self._columns)].reshape(self._shape[1:])

    @property
    def _in_root(self) -> Array:
        """One for each column of the root, and zero for the others."""
        p, width = self._columns.shape
        return (jnp.arange(width) < p).astype(self._columns.dtype)

    def _start_of_a_fit(self) -> Array:
        return self._coordinates.enter(self.estimate)

    def _solved(self, theta: Array, root: Array) -> tuple[Self, Array]:
        arms, columns = self._typical, self._coordinates.change @ jnp.c_[root, theta]
        row_major = unvec(columns.T, arms.shape).reshape(len(columns.T), -1).T
        root = columns[:, :-1]
        # One pull cuts a large width to about one, but leaves it the rounding error of the terms in its sum.
        cancellation = _squared_terms(arms, root).max() / jnp.minimum(squared_norms(arms, root).max(), 1)
        return self.replace(_columns=_padded(row_major)), jnp.finfo(arms.dtype).eps * jnp.sqrt(cancellation)


@compiled()
def _start(arms: ArmSet, ridge: Array, subspaces: Subspaces | None, tally: Tally | None) -> Ridge:
    span = span_of(arms) if has_small_span(arms) and jnp.ndim(ridge) == 0 else None
    if span is not None:
        arms, subspaces = span.arms, None  # One ridge for all coordinates is the same in any bases.
    check_room_for_a_regression(arms)
    here, p = balanced(arms), arms.dimension
    ridges = jnp.broadcast_to(jnp.asarray(ridge, arms.dtype), (p,))
    rotation = jnp.eye(p, dtype=arms.dtype) if subspaces is None else subspaces.rotation.astype(arms.dtype)
    prior = (rotation * jnp.sqrt(ridges)).T @ here.coordinates.change
    unsolved: dict[str, Any] = {
        "information": jnp.zeros((), arms.dtype),
        "status": here.status,
        "_coordinates": here.coordinates,
        "_prior": prior,
        "_log_det_prior": jnp.log(ridges).sum() + 2 * here.log_volume,
        "_tally": (Tally.start(arms) if tally is None else tally)._in(here),
        "_trusted": jnp.int32(0),
        "_span": span,
    }
    if arms.changing:
        typical = DenseArms(arms.take(jnp.arange(0, len(arms), len(arms) // (2 * p))).mT)
        regression: Ridge = _OnChangingArms(**unsolved, _columns=prior, _typical=typical)
    else:
        for_solve = ["_inverse", "_means", "_squared_widths", "_solved_theta", "_solved_information"]
        unsolved.update(dict.fromkeys(for_solve, ridges))
        regression = _OnFixedArms(**unsolved)
    if tally is None and jnp.ndim(ridge) == 0:
        # V is a multiple of the identity in the user's coordinates, so there is nothing to solve.
        return _with_solution(regression, jnp.zeros(p, arms.dtype), here.inverse.change / jnp.sqrt(ridges))
    return _solve(regression)


@compiled()
def _solve(ridge: R) -> R:
    tally, prior = ridge._tally, ridge._prior
    if tally.arms._has_quick_gram and len(tally.arms) * len(prior) ** 2 > _MUCH_WHITENING:
        root, floor_matters = quick_inverse_root(tally.arms, tally.counts, prior, error=_DRIFT / 2)
    else:
        root, floor_matters = floored_inverse_root(tally.arms, tally.counts, prior)
    theta = ridge_mean(tally, prior, through_root(root), jnp.zeros(len(prior), prior.dtype))
    information = -ridge._log_det_prior - 2 * jnp.log(jnp.diag(root)).sum()
    return _with_solution(ridge.replace(information=information)._noting(~floor_matters), theta, root)


def _with_solution(ridge: R, theta: Array, root: Array) -> R:
    ridge, rounding = ridge._solved(theta, root)
    trusted = jnp.clip(jnp.nan_to_num(_DRIFT / rounding, nan=_MAX_TRUSTED), 1, _MAX_TRUSTED)
    return ridge.replace(_trusted=trusted.astype(jnp.int32))


def _squared_terms(arms: ArmSet, root: Array) -> Array:
    """What each arm's squared width would be if none of its terms cancelled."""
    return arms._squared().values(unvec(jnp.sum(root**2, axis=1), arms.shape))


def _padded(matrix: Array) -> Array:
    return jnp.pad(matrix, ((0, 0), (0, -matrix.shape[1] % _VECTOR_WIDTH)))
