"""One sweep of the sampler for clicks and counts, where `η = level + amplitude·table + cell effect`.

The table is that of the Gaussian sampler. Its amplitude and the variance of the cell effects may both be next
to zero, so little evidence gives the pooled rate. Each cell's likelihood is replaced by a Gaussian in η, its
site. The sites follow the chain toward those of the best Gaussian approximation (Opper and Archambeau, 2009).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.tables import gibbs
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.events import Events

_AMPLITUDES = np.geomspace(1e-2, 4, 24)
"""The variances that the amplitude may have a priori, all equally likely."""
_DAMPING = 0.9
"""The share of a site's old value that each sweep keeps."""
_VARIANCE_CANDIDATES = 4
"""How many values of the cell effects' variance each sweep chooses from."""
_LEVEL_PRECISION = 0.25
"""The precision of the level's prior, which is centred on the pooled rate."""
_ETA_RANGE = -80.0, 20.0
"""Within this range of η, no rate overflows or underflows in float32."""


class Sites(NamedTuple):
    """A cell's likelihood is taken for `exp(−precision·(η − centre)²/2)`. Both have shape (d1, d2)."""

    precision: Array
    centre: Array

    def weights(self, variance: Array) -> Array:
        """The precision of `centre` around the table, where cell effects have this variance."""
        return self.precision / (1 + self.precision * variance)

    def given(self, table: Array, variance: Array, spurious: Array | float = 0) -> tuple[Array, Array]:
        """The mean and the standard deviation of η, given all of it but the cell effect.

        Of the effects' variance, the part `spurious` belongs to the measurements and not to η. That is only a
        doubt, so it never lowers the standard deviation.
        """
        real, weights = variance - spurious, self.weights(variance)
        mean = table + real * weights * (self.centre - table)
        spread = jnp.maximum(real * (1 + self.precision * spurious), variance)
        return mean, jnp.sqrt(spread / (1 + self.precision * variance))


class State(NamedTuple):
    table: gibbs.State
    level: Array
    amplitude: Array
    variance: Array
    """The variance of the cell effects."""
    sites: Sites


def pilot(data: Events) -> tuple[Cells, Callable[[gibbs.State], State]]:
    """Each cell's empirical η as Gaussian data, and a function that makes the first state from a table."""
    family, pooled, seen = data.family, data.pooled, data.trials > 0
    level = family.link(pooled)
    prior_trials = 0.5 / family.slope(level)  # So many trials at the pooled rate hold half an event.
    eta = family.link(
        _below_certainty(data, (data.events + prior_trials * pooled) / (data.trials + prior_trials))
    )
    sites = _sites_at(data, eta)
    signal = jnp.sum(seen * (eta - level) ** 2) / seen.sum() + 0.01
    variance = 0.1 * signal  # This is a first guess at the variance of the cell effects.
    weights, centres = sites.weights(variance), sites.centre
    level = jnp.sum(weights * eta) / weights.sum()
    weights *= seen.sum() / weights.sum()
    y = (centres - level) / jnp.sqrt(jnp.sum(weights * (centres - level) ** 2) / seen.sum() + 0.01)
    cells = Cells(weights, weights * y, jnp.sum(weights * y**2))
    return cells, lambda table: State(table, level, jnp.sqrt(signal), variance, sites)


def _below_certainty(data: Events, rates: Array) -> Array:
    return jnp.minimum(rates, 1 - jnp.finfo(rates.dtype).eps) if data.family.bounded else rates


def _sites_at(data: Events, eta: Array) -> Sites:
    """The sites of one step of Fisher scoring from η."""
    precision = data.trials * data.family.slope(eta)
    excess = data.events - data.trials * data.family.mean(eta)
    centre = eta + excess / jnp.where(precision > 0, precision, 1)
    return Sites(precision / data.inflation(data.family.mean(eta)), centre)


def sweep(key: Array, data: Events, model: gibbs.Model, state: State) -> State:
    keys, sites = jax.random.split(key, 4), state.sites
    weights = sites.weights(state.variance)
    table = gibbs.weighted_sweep(
        keys[0],
        model,
        state.table,
        weights * state.amplitude**2,
        weights * state.amplitude * (sites.centre - state.level),
    )
    pattern = gibbs.table_of(model, table)
    level, amplitude = _level_and_amplitude(keys[1], pattern, sites.centre, weights, data)
    smooth = level + amplitude * pattern
    variance = _cell_variance(keys[2], sites, smooth, state.variance)
    return State(
        table, level, amplitude, variance, _updated_sites(data, sites, *sites.given(smooth, variance))
    )


def kept(state: State) -> tuple[Array, Array, Array, Array]:
    """The factors and the kernel's coefficients of η without its cell effects, and the variance of those."""
    left, right = gibbs.factors(state.table)
    left = (state.amplitude * left).at[0].add(state.level)  # The rows' effects carry the level.
    return left, right, state.amplitude * state.table.coefficients, state.variance


def pooled_sites(chains: Sites) -> Sites:
    """The mean of several chains' sites."""
    total = chains.precision.sum(axis=0)
    shares = chains.precision / jnp.where(total > 0, total, 1)
    return Sites(total / len(shares), jnp.sum(shares * chains.centre, axis=0))


def _level_and_amplitude(
    key: Array, pattern: Array, centres: Array, weights: Array, data: Events
) -> tuple[Array, Array]:
    """A draw from the weighted regression of the sites' centres on the pattern."""
    for_level, for_amplitude = jax.random.split(key)
    total, pooled = weights.sum() + _LEVEL_PRECISION, data.family.link(data.pooled)
    mean_pattern = jnp.sum(weights * pattern) / total
    mean_centre = pooled + jnp.sum(weights * (centres - pooled)) / total
    information = jnp.sum(weights * (pattern - mean_pattern) ** 2) + _LEVEL_PRECISION * mean_pattern**2
    score = jnp.sum(weights * (pattern - mean_pattern) * (centres - mean_centre))
    score += _LEVEL_PRECISION * mean_pattern * (mean_centre - pooled)
    amplitude = gibbs.draw_coefficients(for_amplitude, score[None], information[None], _AMPLITUDES)[0]
    noise = jax.random.normal(for_level, (), total.dtype) / jnp.sqrt(total)
    return mean_centre - amplitude * mean_pattern + noise, amplitude


def _cell_variance(key: Array, sites: Sites, smooth: Array, variance: Array) -> Array:
    """Draw the variance of the cell effects, with the effects integrated out.

    The candidates lie on a lattice of random spacing through the last value, in the logarithm.
    """
    keys, dtype = jax.random.split(key, 3), variance.dtype
    finest = jnp.log(2 / (2 + jnp.sum(sites.precision > 0))).astype(dtype) / 2
    spacing = 2 * jnp.exp(finest * jax.random.uniform(keys[0], (), dtype))
    steps = jnp.arange(_VARIANCE_CANDIDATES) - jax.random.randint(keys[1], (), 0, _VARIANCE_CANDIDATES)
    logs = jnp.log(variance) + spacing * steps.astype(dtype)
    inflation = jnp.exp(logs)[:, None, None] * sites.precision
    squares = sites.precision * (sites.centre - smooth) ** 2
    misfit = jnp.sum(squares / (1 + inflation) + jnp.log1p(inflation), axis=(1, 2))
    misfit += jnp.exp(logs) - logs  # The standard deviation is half-normal a priori.
    return jnp.exp(logs[jax.random.categorical(keys[2], -misfit / 2)])


def _updated_sites(data: Events, sites: Sites, mean: Array, sd: Array) -> Sites:
    """A step toward the sites whose slope and curvature are the likelihood's, on average over η."""
    # Gauss-Hermite quadrature with three nodes.
    nodes, shares = np.array([-(3**0.5), 0, 3**0.5], mean.dtype), np.array([1, 4, 1], mean.dtype) / 6
    eta = jnp.clip(mean + nodes[:, None, None] * sd, *_ETA_RANGE)
    rate = data.family.mean(eta)
    fresh, excess = (
        jnp.tensordot(shares, term / data.inflation(rate), 1)
        for term in (data.trials * data.family.slope(eta), data.events - data.trials * rate)
    )
    precision = _DAMPING * sites.precision + (1 - _DAMPING) * fresh
    score = (1 - _DAMPING) * (fresh * (mean - sites.centre) + excess)
    return Sites(precision, sites.centre + score / jnp.where(precision > 0, precision, 1))
