"""Which estimator `lpa estimate` runs, and its result in one form. Import it only once JAX is set up."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lpa_jax.cli.inputs import Screen
from lpa_jax.estimators.samples import Samples
from lpa_jax.fitting.fit import fit
from lpa_jax.fitting.result import Fit
from lpa_jax.studies import methods
from lpa_jax.tables.belief import Posterior

_Z95 = 1.959964
_CLEAN, _SMALL_TABLE = 0.4, 2**16
"""`fit` is tried on a table of at most so many cells, if the noise is below this share of the values'
spread.
"""


class Found(NamedTuple):
    estimator: str
    matrix: np.ndarray
    rank: int
    values: np.ndarray
    """Of each arm."""
    converged: bool
    half_widths: np.ndarray | None = None
    """Of the 95% intervals for the arms' means."""
    noise: float | None = None
    shrunk: bool = False


def for_a_table(screen: Screen, samples: Samples, seed: int) -> Found:
    """`posterior`, unless the table is whole and has no factors, or is of low rank with next to no noise."""
    k, response = len(samples.arms), np.asarray(samples.response)
    if all(side is None for side in screen.features) and len(np.unique(np.asarray(samples.index))) == k:
        return by_name("fit", samples, {}, None)
    believed = from_posterior(screen, samples, seed)
    assert believed.noise is not None
    if k <= _SMALL_TABLE and believed.noise < _CLEAN * response.std():
        fitted = by_name("fit", samples, {}, None)
        if fitted.converged and fitted.noise is not None and fitted.noise < believed.noise / 2:
            return fitted
    return believed


def from_posterior(screen: Screen, samples: Samples, seed: int) -> Found:
    belief = screen.believe(seed, samples)
    matrix = np.asarray(belief.matrix)
    half_widths = (np.asarray(belief.interval()[1]) - matrix).ravel()
    rank, converged = _visible_rank(belief), bool(belief.converged)
    return Found("posterior", matrix, rank, matrix.ravel(), converged, half_widths, float(belief.noise), True)


def _visible_rank(belief: Posterior) -> int:
    """The singular values of the mean that exceed the operator norm of a draw's distance from it."""
    mean = np.asarray(belief.matrix)
    errors = np.asarray(belief.draw(jax.random.key(0), 1 if mean.size > _SMALL_TABLE else 9)) - mean
    signal, *blurs = (np.linalg.eigvalsh(x @ x.T if len(x) < len(x.T) else x.T @ x) for x in (mean, *errors))
    return int(np.sum(signal > np.median([blur[-1] for blur in blurs])))


def by_name(name: str, samples: Samples, options: dict[str, Any], noise: float | None) -> Found:
    estimator = methods.resolve(name, "estimator", Path())
    takes = inspect.signature(estimator).parameters
    if unused := [option for option in options if option not in takes]:
        raise ValueError(f"--{unused[0]} does not apply to {name}; leave it out.")
    if estimator is fit:
        if noise is not None:
            raise ValueError("--noise does not apply to fit, which estimates it; leave it out.")
        return _from_fit(fit(samples, **options), samples)
    first = fit(samples)  # tells the others what the paper assumes known
    bound = float(np.abs(first.predict(samples.arms)).max()) or float(np.abs(samples.response).max()) or 1.0
    known = methods.Known(float(first.noise) if noise is None else noise, bound)
    found = methods.estimate(jax.random.key(0), estimator, options, samples, known)
    if isinstance(found, Fit):
        return _from_fit(found, samples)._replace(estimator=name)
    matrix = np.asarray(methods.matrix_of(found, samples.arms.shape[1:]))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} returned NaN or infinite values; leave out --estimator.")
    rank = int(found.rank if hasattr(found, "rank") else np.linalg.matrix_rank(matrix))
    values = np.asarray(samples.arms.values(jax.numpy.asarray(matrix)))
    return Found(name, matrix, rank, values, bool(getattr(found, "converged", True)))


def _from_fit(found: Fit, samples: Samples) -> Found:
    values = np.asarray(found.predict(samples.arms))
    plain = Found("fit", np.asarray(found.matrix), int(found.rank), values, bool(found.converged))
    if not np.isfinite(found.noise):
        return plain
    half_widths = _Z95 * np.asarray(found.standard_error(samples.arms))
    return plain._replace(half_widths=half_widths, noise=float(found.noise), shrunk=bool(found.shrunk))
