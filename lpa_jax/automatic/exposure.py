"""`fit` with trials, such that rates of counts do not depend on the unit of exposure."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import kl_div

from lpa_jax.arms.sets import ArmSet
from lpa_jax.automatic.level import constant_in
from lpa_jax.automatic.result import Estimation, summarised
from lpa_jax.estimators.samples import Samples
from lpa_jax.fitting.fit import fit_trials
from lpa_jax.fitting.result import Fit
from lpa_jax.fitting.scoring import PARAMETER_PENALTY, prior_events

_LEVELS = -2.0, -1.0, -0.5, -0.25, 0.5
"""The common log rates to try first, relative to the pooled one."""
_MAX_FITS, _SETTLED_Z_SCORE = 16, 0.05
"""The search ends after this many fits, or once observed and expected events agree to this z-score."""


def fit_with_trials(samples: Samples, trials: np.ndarray | None, rank: int | None) -> Estimation:
    if trials is not None and samples.family.has_exposure:
        return _with_a_free_level(samples, trials, rank)
    trials = np.ones(len(samples.index)) if trials is None else trials
    return summarised("fit", _fitted(samples, trials, rank), samples)


def _fitted(samples: Samples, trials: np.ndarray, rank: int | None) -> Fit:
    return fit_trials(samples, jnp.asarray(trials, samples.response.dtype), rank, False, None)


class _Attempt(NamedTuple):
    cost: float
    """The deviance of the fit at its rank, plus the penalty for the number of parameters."""
    level: float
    """The common log rate, relative to the pooled one."""
    z_score: float
    """Observed minus expected events, in standard errors. It is zero at the best level."""
    found: Fit


def _with_a_free_level(samples: Samples, exposure: np.ndarray, rank: int | None) -> Estimation:
    """The unit of exposure shifts every log rate, so the model is a common level and a low-rank matrix.

    The likelihood of the level may have several peaks. The secant method climbs from the best of a few.
    """
    index, events = np.asarray(samples.index), np.rint(np.asarray(samples.response, float) * exposure)
    pooled, seen = (events.sum() + 0.5) / exposure.sum(), np.unique(index)
    prior, sides = prior_events(samples.arms.shape), sum(samples.arms.shape[1:])

    def attempt(level: float) -> _Attempt:
        trials = exposure * pooled * np.exp(level)
        found = _fitted(
            samples.replace(response=jnp.asarray(events / trials, samples.arms.dtype)), trials, rank
        )
        at_its_rank = (found.left * found.singular_values) @ found.right.T
        rates = np.exp(np.asarray(samples.arms.values(at_its_rank), float))
        means, parameters = trials * rates[index], int(found.rank) * (sides - int(found.rank))
        price = PARAMETER_PENALTY * float(found._predictor.uncertainty.dispersion)
        expected = means.sum() + prior * np.exp(level) * rates[seen].mean()
        z_score = (events.sum() + 0.5 + prior - expected) / (events.sum() + 1) ** 0.5
        return _Attempt(2 * kl_div(events, means).sum() + price * parameters, level, z_score, found)

    tried = [last := attempt(0.0)]
    if abs(last.z_score) > _SETTLED_Z_SCORE and np.ptp(np.asarray(last.found.predict(samples.arms))):
        tried += map(attempt, _LEVELS)
        last = before = min(tried, key=lambda each: each.cost)
        while abs(last.z_score) > _SETTLED_Z_SCORE and len(tried) < _MAX_FITS:
            run, fall = last.level - before.level, before.z_score - last.z_score
            step = last.z_score * run / fall if run * fall > 0 else 0.1 * np.sign(last.z_score)
            before, last = last, attempt(last.level + float(np.clip(step, -0.5, 0.5)))
            tried.append(last)
    best = min(tried, key=lambda each: each.cost)
    return _rescaled(summarised("fit", best.found, samples), samples.arms, pooled * np.exp(best.level))


def _rescaled(found: Estimation, arms: ArmSet, rate: float) -> Estimation:
    """Multiply every rate by `rate`. The matrix absorbs the factor if the arms can express a constant."""
    constant = constant_in(arms)
    remark = f"The arms have no constant, so the matrix gives log rates relative to the rate {rate:.4g}."
    return dataclasses.replace(
        found,
        matrix=found.matrix if constant is None else found.matrix + np.log(rate) * constant,
        rank=found.rank * bool(np.ptp(found.values)),
        values=rate * found.values,
        interval=found.interval and tuple(rate * end for end in found.interval),
        noise=found.noise and found.noise * rate**0.5,
        notes=found.notes + (remark,) * (constant is None),
    )
