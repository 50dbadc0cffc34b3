"""What `fit` returns."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet
from lpa_jax.arms.span_balance import in_coefficients
from lpa_jax.arms.structured import arms_for
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.families import Family
from lpa_jax.fitting.coordinates import Triplets
from lpa_jax.fitting.uncertainty import Uncertainty
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.status import Status, worst

_NO_DERIVATIVE = (
    "standard_error has no derivative in the samples; differentiate predict or noise, or hold the fit "
    "fixed with lax.stop_gradient."
)


class Predictor(Node):
    """A fit in its own coordinates, where no prediction is a small difference of large terms."""

    bases: tuple[Array, ...]
    """The balanced bases of the rows and the columns."""
    matrix: Array
    uncertainty: Uncertainty

    @property
    def family(self) -> Family:
        return self.uncertainty.cut.data.family

    def balanced(self, arms: ArmSet) -> tuple[ArmSet, Array]:
        """The arms in the fit's coordinates, and the unit of their values there."""
        return arms._rebased(*self.bases), self.uncertainty.cut.data.unit


class TablePredictor(Predictor):
    """The predictor for a table. Its bases are diagonal, and hold the units of the rows and the columns."""

    def balanced(self, arms: ArmSet) -> tuple[ArmSet, Array]:
        arms, factors = arms._with_lines_scaled(*self.bases)
        return arms, self.uncertainty.cut.data.unit * factors


class SpanPredictor(Predictor):
    """The predictor for a subspace. `matrix` holds coefficients, and its one basis takes them to `vec(Θ)`."""

    def balanced(self, arms: ArmSet) -> tuple[ArmSet, Array]:
        return in_coefficients(arms, *self.bases), self.uncertainty.cut.data.unit


class Fit(Estimate):
    """An `Estimate` from `fit`.

    `(left * singular_values) @ right.T` is the best fit of its `rank`. If the rank was not given, `matrix`
    shrinks a weak direction of that, and adds what the samples show beyond it. The factors have a fixed
    number w of columns, so that they can be traced. Those past `rank` are zero.

    Attributes:
        left: Left singular vectors, shape (d1, w).
        singular_values: Shape (w,).
        right: Right singular vectors, shape (d2, w).
        noise: The estimated standard deviation of the noise. For a robust fit, that of the Gaussian noise
            under which least squares would be as accurate. For clicks and counts, that which the fitted means
            and the dispersion imply. If some lines of a table have their own units, that of the smallest.
        shrunk: Whether the samples were too few for least squares, or shrinkage was the chosen route.
        converged: False if the search stopped short of a minimum, if its starts disagree, if the rank reached
            a default `max_rank` below min(d1, d2), or if the dtype cannot resolve the features or the
            responses. Then centre them, or use float64.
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

        It allows for the directions that the rank dropped and for each arm's own noise, and it is widened for
        the error of the estimated noise. It is infinite where the samples say nothing of an arm.
        """
        return _standard_error(self._predictor, self._checked(arms))

    def interval(self, arms: Arms, level: Scalar = 0.95) -> tuple[Array, Array]:
        """The low and high ends for each arm's mean. They are symmetric on the link scale."""
        return _interval(
            self._predictor, self._checked(arms), check.number("level", level, positive=True, below=1)
        )

    def _checked(self, arms: Arms) -> ArmSet:
        return arms_for("arms", arms, self.matrix.shape, self.matrix.dtype)


def assembled(matrix: Array, triplets: Triplets, noise: Array, predictor: Predictor, status: Array) -> Fit:
    """The `Fit` with these parts, in the user's units. Its rank is that of the predictor's cut."""
    cut, (left, values, right) = predictor.uncertainty.cut, triplets
    status = worst(status, Status.NOT_FINITE.unless(jnp.isfinite(matrix).all()))
    return Fit(
        matrix=matrix,
        rank=cut.rank,
        left=left,
        singular_values=values,
        right=right,
        noise=noise,
        shrunk=cut.shrunk,
        converged=status == Status.CONVERGED,
        _predictor=predictor,
        status=status,
    )


def _link_values(predictor: Predictor, arms: ArmSet) -> Array:
    arms, unit = predictor.balanced(arms)
    return arms.values(predictor.matrix) * unit


def _link_errors(predictor: Predictor, arms: ArmSet) -> Array:
    arms, unit = predictor.balanced(arms)
    uncertainty, matrix = lax.stop_gradient((predictor.uncertainty, predictor.matrix))
    squares = uncertainty.squared_error(matrix, arms) * refuse_derivative(predictor.matrix, _NO_DERIVATIVE)
    return jnp.where(jnp.isinf(squares), jnp.inf, jnp.sqrt(jnp.maximum(squares, 0)) * unit)


@compiled()
def _predict(predictor: Predictor, arms: ArmSet) -> Array:
    return predictor.family.mean(_link_values(predictor, arms))


@compiled(fast_compile=True)
def _standard_error(predictor: Predictor, arms: ArmSet) -> Array:
    return _link_errors(predictor, arms) * predictor.family.slope(_link_values(predictor, arms))


@compiled(fast_compile=True)
def _interval(predictor: Predictor, arms: ArmSet, level: Array) -> tuple[Array, Array]:
    centre = _link_values(predictor, arms)
    half = ndtri((1 + jnp.asarray(level, centre.dtype)) / 2) * _link_errors(predictor, arms)
    return predictor.family.mean(centre - half), predictor.family.mean(centre + half)
