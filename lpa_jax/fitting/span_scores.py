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
_SIGNAL_PENALTY = 8
"""What the marginal deviance must gain over the zero matrix. Noise alone seldom gains as much at any rank."""
_CURVED_PRICE = 1.0
"""The price of a parameter for the choice of singular vectors, which a linearised model does not count."""


class Scorer(NamedTuple):
    data: Loss
    n: Array
    unknowns: Array
    """The dimension of the subspace."""
    floor: Array
    """A lower bound on the misfit of every rank."""
    noise_known: bool

    @property
    def few_samples(self) -> Array:
        """Whether some rank has too many parameters to measure the noise well from its residuals."""
        return (self.n < 2 * self.unknowns) & (not self.noise_known)

    def signal_cost(self, fitted: Fitted) -> Array:
        """The part of the marginal deviance that is due to the fitted values, and not to the residuals.

        The prior is an isotropic Gaussian on the tangent space, with the size of the fit.
        """

        def cost() -> Array:
            variances, axes = eigh(fitted.root.T @ fitted.root)
            axes = fitted.root @ axes
            # The share of an axis that the samples determine. It is zero across the rank constraint.
            shares = jnp.sum(axes * (curvature(self.data, fitted.coefficients) @ axes), axis=0)
            prior = jnp.sum(fitted.coefficients**2) / fitted.parameters
            tiny = jnp.finfo(prior.dtype).eps * variances.max()
            return shares @ jnp.log(prior / jnp.maximum(variances, tiny))

        return only_if(self.few_samples, cost, jnp.full_like(self.n, jnp.inf))

    def score(self, misfit: Array, parameters: Array, steps: Array, signal_cost: Array) -> Array:
        """The score of a fit whose rank is `steps` times the least possible one.

        Where σ is unknown, the penalty has the small-sample form of Hurvich and Tsai. That grows without
        bound as the parameters use up the samples, whatever the signal. The marginal deviance stays finite,
        so with few samples it caps the score.
        """
        data, n = self.data, self.n
        price = data.price() * parameters + _RANK_PENALTY * steps.astype(n.dtype)
        if self.noise_known:
            return misfit + price
        rounding = 16 * top_stiffness(n.dtype) * data.rounding()
        squares = n * data.variance(jnp.maximum(misfit, self.floor), 0 * n) + rounding
        spare = jnp.maximum(n - parameters, 0)
        price *= jnp.where(spare > 1, n / (spare - 1), jnp.where(steps > 0, jnp.inf, 0))
        penalised = n * jnp.log(squares / n) + price

        curved = _CURVED_PRICE * parameters * (1 - parameters / self.unknowns)
        marginal = spare * jnp.log(squares) - xlogy(spare, spare) + signal_cost + curved + _SIGNAL_PENALTY
        return jnp.fmin(penalised, marginal)
