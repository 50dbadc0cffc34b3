"""What `fit` returns."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, record
from lpa_jax.arms.balance import Balance, rebased
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms
from lpa_jax.arms.span_balance import in_coefficients
from lpa_jax.arms.structured import arms_for
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.families import Family
from lpa_jax.fitting.factors import singular_triplets
from lpa_jax.fitting.routes import Outcome
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.status import Status, worst

_NO_DERIVATIVE = (
    "standard_error has no derivative in the samples; differentiate predict or noise, or hold the fit "
    "fixed with lax.stop_gradient."
)


@record
class Predictor:
    """A fit in its own coordinates, where no prediction is a small difference of large terms."""

    bases: tuple[Array, ...] | None
    """The balanced bases, or `None` for a table, whose coordinates are the user's."""
    matrix: Array
    uncertainty: Uncertainty
    unit: Array
    family: Family

    def balanced(self, arms: ArmSet) -> ArmSet:
        return arms if self.bases is None else rebased(arms, *self.bases)


@record
class SpanPredictor(Predictor):
    """The predictor for a subspace. `matrix` holds coefficients, and its one basis takes them to `vec(Θ)`."""

    def balanced(self, arms: ArmSet) -> ArmSet:
        assert self.bases is not None
        return in_coefficients(arms, *self.bases)


@record
class Fit(Estimate):
    """An `Estimate` from `fit`, with `matrix = (left * singular_values) @ right.T`.

    The factors have a fixed number w of columns, so that they can be traced. Those past `rank` are zero.

    Attributes:
        left: Left singular vectors, shape (d1, w).
        singular_values: Shape (w,).
        right: Right singular vectors, shape (d2, w).
        noise: The estimated standard deviation of the noise. For a robust fit, that of the Gaussian noise
            under which least squares would be as accurate. For clicks and counts, that which the fitted means
            imply.
        shrunk: Whether the samples were too few for least squares, so that the factors were shrunk.
        converged: False if the search stopped short of a minimum, if the rank reached a default `max_rank`
            below min(d1, d2), or if the dtype cannot resolve the features or the responses. Then centre them,
            or use float64.
        status: Which of those it was, as a `Status` code.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> low, high = lpa.fit(samples).interval(arms)
        >>> round(float(low[5]), 1), round(float(high[5]), 1)
        (4.0, 4.0)
    """

    left: Array
    singular_values: Array
    right: Array
    noise: Array
    shrunk: Array
    converged: Array
    _predictor: Predictor
    status: Array | None = None

    def predict(self, arms: Arms) -> Array:
        """The estimated mean response of each arm, shape (K,). The arms need not be the ones measured.

        Where the features have large offsets, this keeps digits that `arms.values(matrix)` loses.
        """
        return _predict(self._predictor, self._checked(arms))

    def standard_error(self, arms: Arms) -> Array:
        """The standard error of `predict(arms)`.

        It leaves out any direction that the fit dropped, except in a table of clicks or counts.
        """
        return _standard_error(self._predictor, self._checked(arms))

    def interval(self, arms: Arms, level: Scalar = 0.95) -> tuple[Array, Array]:
        """The low and high ends for each arm's mean. They are symmetric on the link scale."""
        return _interval(
            self._predictor, self._checked(arms), check.number("level", level, positive=True, below=1)
        )

    def _checked(self, arms: Arms) -> ArmSet:
        return arms_for("arms", arms, self.matrix.shape, self.matrix.dtype)


def _link_values(predictor: Predictor, arms: ArmSet) -> Array:
    return predictor.balanced(arms).values(predictor.matrix) * predictor.unit


def _link_errors(predictor: Predictor, arms: ArmSet) -> Array:
    variance = predictor.uncertainty.variance(predictor.balanced(arms))
    unit = predictor.unit * refuse_derivative(predictor.matrix, _NO_DERIVATIVE)
    return jnp.sqrt(jnp.maximum(variance, 0)) * unit


@compiled()
def _predict(predictor: Predictor, arms: ArmSet) -> Array:
    return predictor.family.mean(_link_values(predictor, arms))


@compiled()
def _standard_error(predictor: Predictor, arms: ArmSet) -> Array:
    return _link_errors(predictor, arms) * predictor.family.slope(_link_values(predictor, arms))


@compiled()
def _interval(predictor: Predictor, arms: ArmSet, level: Array) -> tuple[Array, Array]:
    centre = _link_values(predictor, arms)
    half = ndtri((1 + jnp.asarray(level, centre.dtype)) / 2) * _link_errors(predictor, arms)
    return predictor.family.mean(centre - half), predictor.family.mean(centre + half)


def in_user_units(
    outcome: Outcome, uncertainty: Uncertainty, balanced: Balance, status: Array, family: Family
) -> Fit:
    (left, right), rank, unit = outcome.factors, outcome.solution.rank, outcome.unit
    bases = None if isinstance(balanced.arms, EntryArms) else (balanced.rows.basis, balanced.columns.basis)
    if bases is not None:
        left, right = bases[0] @ left, bases[1] @ right
    u, s, v = singular_triplets(left, right, rank)
    matrix, noise = unit * (left @ right.T), unit * jnp.sqrt(outcome.solution.variance)
    predictor = Predictor(bases, outcome.matrix, uncertainty, unit, family)
    status = worst(status, Status.NOT_FINITE.unless(jnp.isfinite(matrix).all()))
    return Fit(
        matrix=matrix,
        rank=rank,
        left=u,
        singular_values=s * unit,
        right=v,
        noise=noise,
        shrunk=outcome.shrunk,
        converged=status == Status.CONVERGED,
        _predictor=predictor,
        status=status,
    )
