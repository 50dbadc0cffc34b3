"""The score by which fits inside a subspace are compared: a deviance plus a penalty, so lower is better."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from lpa_jax._jax import only_if
from lpa_jax.estimators.span_tangent import top_stiffness
from lpa_jax.fitting.refine import Loss
from lpa_jax.fitting.span_descent import Fitted, curvature
from lpa_jax.linalg.kernels import eigh

_RANK_PENALTY = 4
"""A penalty for each rank, on top of that for its parameters.

With few parameters, the gain from noise varies widely.
"""
_FEW_SAMPLES = 2
"""Below this many samples for each unknown, the high ranks leave few residuals to measure the noise by."""
_SIGNAL_PENALTY = 8
"""What the marginal deviance must gain over the zero matrix. Noise alone seldom gains as much at any rank."""
_CURVED_PRICE = 2.0
"""The price of a parameter for the choice of singular vectors, which a linearised model does not count."""


class Scorer(NamedTuple):
    data: Loss
    n: Array
    unknowns: Array
    """The dimension of the subspace."""
    floor: Array
    """A lower bound on the misfit of every rank."""
    noise_known: bool

    def of_zero(self, misfit: Array) -> Array:
        return misfit if self.noise_known else self.n * jnp.log(self._squares(misfit) / self.n)

    def scores(self, fitted: Fitted, steps: Array, to_beat: Array) -> tuple[Array, Array]:
        """The score of a fit whose rank is `steps` times the least one, and a bound on those of higher ranks.

        Where σ is unknown, the penalty has the small-sample form of Hurvich and Tsai. That grows without
        bound as the parameters use up the samples, whatever the signal. The marginal deviance stays finite,
        so with few samples it caps the score. A score above `to_beat` may be only a lower bound.
        """
        n, parameters, misfits = self.n, fitted.parameters, jnp.stack([fitted.misfit, self.floor])
        prices = self.data.price() * parameters + _RANK_PENALTY * jnp.stack([steps, steps + 1]).astype(
            n.dtype
        )
        if self.noise_known:
            score, bound = misfits + prices
            return score, bound
        squares, spare = self._squares(misfits), jnp.maximum(n - parameters, 0)
        penalised = n * jnp.log(squares / n) + prices * jnp.where(spare > 1, n / (spare - 1), jnp.inf)

        few = n < _FEW_SAMPLES * self.unknowns
        residual = jnp.where(few, spare * jnp.log(squares) - xlogy(spare, spare) + _SIGNAL_PENALTY, jnp.inf)
        curved = _CURVED_PRICE * parameters * (1 - parameters / self.unknowns)
        # The mean variance gives a lower bound on the signal's part, which mostly spares a decomposition.
        gram, covariance = curvature(self.data, fitted.coefficients), fitted.root @ fitted.root.T
        signal = parameters * jnp.log(
            jnp.sum(fitted.coefficients**2) / jnp.vdot(covariance, gram @ covariance)
        )
        could_win = residual[0] + signal < jnp.minimum(penalised[0], to_beat)
        # Without a floor, only the exact value is tight enough to end the search.
        signal = only_if(
            could_win | (few & (self.floor == 0)), lambda: _signal_deviance(fitted, gram, covariance), signal
        )
        return jnp.fmin(penalised[0], residual[0] + curved + signal), jnp.fmin(
            penalised[1], residual[1] + signal
        )

    def _squares(self, misfit: Array) -> Array:
        """The squared error on all the samples, which counts as no less than the penalty's rounding error."""
        rounding = 16 * top_stiffness(misfit.dtype) * self.data.rounding()
        return self.n * self.data.variance(jnp.maximum(misfit, self.floor), 0 * self.n) + rounding


def _signal_deviance(fitted: Fitted, gram: Array, covariance: Array) -> Array:
    """The part of the marginal deviance that is due to the fitted values, and not to the residuals.

    The prior is an isotropic Gaussian on the tangent space, with the size of the fit.
    """
    variances, axes = eigh(covariance)
    variances = jnp.maximum(variances, jnp.finfo(variances.dtype).eps * variances.max())
    # The share of each axis that the samples determine. It is zero across the rank constraint.
    shares = variances * jnp.sum(axes * (gram @ axes), axis=0)
    return shares @ jnp.log(jnp.sum(fitted.coefficients**2) / fitted.parameters / variances)
