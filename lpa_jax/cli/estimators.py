"""Which estimator `lpa estimate` runs, and its result in one form. Import it only once JAX is set up."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lpa_jax._jax import replace
from lpa_jax.cli.inputs import Screen
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples
from lpa_jax.fitting.fit import fit, fit_trials
from lpa_jax.fitting.result import Fit
from lpa_jax.studies import methods
from lpa_jax.tables.belief import Posterior

_MOST_TRIALS = 2 * 10**7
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
    ends: tuple[np.ndarray, ...] | None = None
    """Of the 95% intervals for the arms' means: low, then high."""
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
    ends = tuple(np.asarray(end).ravel() for end in belief.interval())
    rank, converged = _visible_rank(belief), bool(belief.converged)
    return Found("posterior", matrix, rank, matrix.ravel(), converged, ends, float(belief.noise), True)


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
    if estimator is gl_lowpopart:  # the pilot must not have seen the samples of the second stage
        halves = np.array_split(np.random.default_rng(0).permutation(len(samples.index)), 2)
        early, samples = (
            replace(samples, index=samples.index[h], response=samples.response[h]) for h in halves
        )
        options = {
            **options,
            "pilot": nuclear_least_squares(early, methods.default_penalty(early, known)).matrix,
        }
    found = methods.estimate(jax.random.key(0), estimator, options, samples, known)
    if isinstance(found, Fit):
        return _from_fit(found, samples)._replace(estimator=name)
    matrix = np.asarray(methods.matrix_of(found, samples.arms.shape[1:]))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} returned NaN or infinite values; leave out --estimator.")
    rank = int(found.rank if hasattr(found, "rank") else np.linalg.matrix_rank(matrix))
    values = np.asarray(samples.family.mean(samples.arms.values(jax.numpy.asarray(matrix))))
    return Found(name, matrix, rank, values, bool(getattr(found, "converged", True)))


def for_a_family(name: str, samples: Samples, trials: np.ndarray, options: dict[str, Any]) -> Found:
    """Each response is the mean of its `trials`."""
    if name == "fit":
        return _from_fit(
            fit_trials(samples, jax.numpy.asarray(trials), options.get("rank"), False, None), samples
        )
    if np.any(trials != 1):
        if samples.family != "bernoulli" or trials.sum() > _MOST_TRIALS:
            raise ValueError(f"{name} needs each trial apart, which these cannot be; leave out --estimator.")
        successes = np.rint(np.asarray(samples.response) * trials)
        repeats = np.r_[successes, trials - successes].astype(int)
        index, clicks = (
            np.tile(samples.index, 2).repeat(repeats),
            np.repeat([1.0, 0.0], len(trials)).repeat(repeats),
        )
        samples = Samples(samples.arms, index, clicks, family=samples.family)
    return by_name(name, samples, options, None)


def dispersion_notes(found: Found, samples: Samples, trials: np.ndarray) -> list[str]:
    """A warning if the values scatter well beyond what their family allows."""
    means, (_, d1, d2) = found.values[np.asarray(samples.index)], samples.arms.shape
    variances = np.asarray(samples.family.slope(samples.family.link(means))) / trials
    free = len(trials) - found.rank * (d1 + d2 - found.rank)
    ratio = np.nansum((np.asarray(samples.response) - means) ** 2 / (variances + 0.1 / trials**2)) / max(
        free, 1
    )
    if free < 5 or ratio < 1.5 + 4 / free**0.5:
        return []
    return [
        f"The values vary {ratio:.1f} times as much as --family {samples.family} allows, so the "
        "intervals are too narrow."
    ]


def _from_fit(found: Fit, samples: Samples) -> Found:
    values = np.asarray(found.predict(samples.arms))
    plain = Found("fit", np.asarray(found.matrix), int(found.rank), values, bool(found.converged))
    if not np.isfinite(found.noise):
        return plain
    ends = tuple(map(np.asarray, found.interval(samples.arms)))
    return plain._replace(ends=ends, noise=float(found.noise), shrunk=bool(found.shrunk))
