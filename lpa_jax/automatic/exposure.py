"""`fit` with trials, such that rates of counts do not depend on the unit of exposure."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from lpa_jax._jax import replace
from lpa_jax.arms.sets import ArmSet, EntryArms, PairArms
from lpa_jax.arms.subspaces import SubspaceArms
from lpa_jax.automatic.result import Estimation, summarised
from lpa_jax.estimators.samples import Samples
from lpa_jax.families import POISSON
from lpa_jax.fitting.fit import fit_trials
from lpa_jax.fitting.scoring import imaginary_events

_MOST_LEVELS, _SETTLED = 12, 0.05
"""For the common level: the most fits, and the gap in standard errors between events seen and expected."""


def fit_with_trials(samples: Samples, trials: np.ndarray | None, rank: int | None) -> Estimation:
    if trials is not None and samples.family is POISSON:
        return _with_a_free_level(samples, trials, rank)
    return _fitted(samples, np.ones(len(samples.index)) if trials is None else trials, rank)


def _fitted(samples: Samples, trials: np.ndarray, rank: int | None) -> Estimation:
    weights = jnp.asarray(trials, samples.response.dtype)
    return summarised("fit", fit_trials(samples, weights, rank, False, None), samples)


def _with_a_free_level(samples: Samples, exposure: np.ndarray, rank: int | None) -> Estimation:
    """The unit of exposure shifts every log rate, so the model is a common level and a low-rank matrix.

    The secant method finds the level at which the fit expects as many events as there are.
    """
    index, events = np.asarray(samples.index), np.rint(np.asarray(samples.response, float) * exposure)
    pooled, seen = (events.sum() + 0.5) / exposure.sum(), np.unique(index)
    imaginary = imaginary_events(samples.arms.shape)

    def fit_at(level: float) -> tuple[Estimation, float]:
        trials = exposure * pooled * np.exp(level)
        found = _fitted(
            replace(samples, response=jnp.asarray(events / trials, samples.arms.dtype)), trials, rank
        )
        expected = trials @ found.values[index] + imaginary * np.exp(level) * found.values[seen].mean()
        return found, (events.sum() + 0.5 + imaginary - expected) / np.sqrt(events.sum() + 1)

    tried = [(0.0, *fit_at(0.0))]
    while abs(tried[-1][2]) > _SETTLED and len(tried) < _MOST_LEVELS and not _is_pooled(tried[-1][1]):
        (before, _, earlier_gap), (level, _, gap) = tried[-2:] if len(tried) > 1 else tried * 2
        falls = (earlier_gap - gap) * (level - before) > 0
        step = gap * (level - before) / (earlier_gap - gap) if falls else 0.3 * np.sign(gap)
        level += float(np.clip(step, -1, 1))
        tried.append((level, *fit_at(level)))
    level, found, _ = min(tried, key=lambda each: abs(each[2]))
    return _times(found, samples.arms, pooled * np.exp(level))


def _is_pooled(found: Estimation) -> bool:
    return bool(found.rank) and not np.ptp(found.values)


def _times(found: Estimation, arms: ArmSet, rate: float) -> Estimation:
    """With every rate multiplied by `rate`. The matrix takes that up, if the arms can express a constant."""
    constant = _constant_in(arms)
    remark = (
        f"The matrix gives log rates relative to a common rate of {rate:.4g}, which its arms do not hold."
    )
    return dataclasses.replace(
        found,
        matrix=found.matrix if constant is None else found.matrix + np.log(rate) * constant,
        rank=found.rank * bool(np.ptp(found.values)),
        values=rate * found.values,
        interval=found.interval and tuple(rate * end for end in found.interval),
        noise=found.noise and found.noise * rate**0.5,
        notes=found.notes + (remark,) * (constant is None),
    )


def _constant_in(arms: ArmSet) -> np.ndarray | None:
    """The matrix to which every arm responds with one."""

    def solved(rows: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(rows).max(axis=0), 1e-300)
        return np.linalg.lstsq(rows / sizes, np.ones(len(rows)), rcond=None)[0] / sizes

    if isinstance(arms, EntryArms):
        return np.ones(arms.shape[1:], arms.dtype)
    if isinstance(arms, SubspaceArms):
        return None
    if isinstance(arms, PairArms):
        matrix = np.outer(solved(np.asarray(arms.x, float)), solved(np.asarray(arms.z, float)))
    else:
        matrix = solved(np.asarray(arms, float).reshape(len(arms), -1)).reshape(arms.shape[1:])
    matrix = matrix.astype(arms.dtype)
    return matrix if np.allclose(arms.values(jnp.asarray(matrix)), 1, 0, 1e-4) else None
