"""Choose an estimator for the samples, or run the one that is named."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._jax import typed_key
from lpa_jax.automatic import named, tails
from lpa_jax.automatic.by_function import by_function
from lpa_jax.automatic.exposure import fit_with_trials
from lpa_jax.automatic.level import check_level
from lpa_jax.automatic.remarks import remarks_on
from lpa_jax.automatic.result import SMALL_TABLE, Estimation, summarised
from lpa_jax.automatic.trials import has_clear_pattern
from lpa_jax.estimators.samples import Samples, check_samples, count, head
from lpa_jax.estimators.trials import with_trials
from lpa_jax.fitting.fit import fit
from lpa_jax.status import require_converged
from lpa_jax.tables.posterior import posterior_of_trials

_LOW_NOISE_SHARE, _FEW_MEASUREMENTS = 0.4, 100
"""`fit` is also tried on a small table whose noise is below this share of the values' standard deviation, or
which has so few measurements that `posterior` takes it for noisy in any case.
"""


def estimate(
    samples: Samples,
    estimator: str | Callable[..., Any] | None = None,
    *,
    rank: int | None = None,
    robust: bool = False,
    noise: float | None = None,
    family: str | None = None,
    trials: ArrayLike | None = None,
    row_features: ArrayLike | None = None,
    column_features: ArrayLike | None = None,
    key: Array | None = None,
) -> Estimation:
    """What `lpa estimate` computes: the matrix, its rank, and each arm's mean with an interval.

    By default it uses `fit`. But a table that is partly filled or has features goes to `posterior`, unless
    `fit` finds less than half as much noise in it. So does one of clicks or counts with a weak pattern. Noise
    with heavy tails on both sides goes to the robust `fit`, with a note. These choices read the values, so
    under `jit` and `vmap` call the estimators themselves.

    If the estimator does not converge, it raises `ValueError` with the cause.

    If the values have a common level that the arms cannot express, it raises `ValueError`, whatever the
    estimator. If the fit still beats the values' mean, it adds a note instead.

    Args:
        samples: The measurements.
        estimator: The name of a built-in estimator, or a function of `Samples`. Your own is told `noise`,
            `reward_bound` and `pilot_error` from a first `fit`, if it has those parameters. A built-in
            function stands for its name.
        rank: The rank, if it is known.
        robust: Use the robust `fit`, whatever the tails.
        noise: σ for the paper's estimators, which otherwise measure it.
        family: In place of that of `samples`, which takes only single outcomes as clicks or counts.
        trials: With `family`, how many trials or how much exposure each response is the mean of, shape (n,).
            The unit of exposure shifts all log rates, so their common level is free, and adds no rank.
        row_features: For a table, as in `posterior`.
        column_features: Likewise.
        key: The random key for `posterior` and for the halves of `gl_lowpopart`, by default that of seed 0.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> found = lpa.estimate(lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1))
        >>> found.estimator, found.rank, round(float(found.matrix[1, 2]), 1)
        ('fit', 1, 4.0)
    """
    check_samples(samples)
    if not check.concrete(samples):
        raise ValueError(
            "estimate chooses by the samples' values, so it cannot be traced; call lpa.fit there."
        )
    samples, each = with_trials(samples, family, trials)
    n = int(count(samples))
    samples, each = head(samples, n), None if each is None else each[:n]
    caller = None if estimator is None else named.caller_of(estimator)
    built_in = caller.name if caller is not None and caller.is_built_in else None
    is_fit = caller is None or built_in == "fit"
    options = {
        name: value for name, value in (("rank", rank), ("robust", robust or None)) if value is not None
    }
    features, key = (row_features, column_features), jax.random.key(0) if key is None else typed_key(key)
    if samples.family.noise_known and (robust or noise is not None):
        raise ValueError(f"robust and noise do not apply to the {samples.family} family; leave them out.")

    is_plain = not options and noise is None
    if built_in == "posterior":
        if not is_plain:
            raise ValueError("rank, robust and noise do not apply to posterior; leave them out.")
        found = _by_posterior(key, samples, each, features)
    elif caller is None and is_plain and samples.arms._is_table:
        found = _for_a_table(key, samples, each, features)
    elif any(side is not None for side in features):
        raise ValueError("row_features and column_features are for posterior; use lpa.arms.bilinear(x, z).")
    elif caller is not None and not is_fit:
        found = by_function(key, caller, samples, each, options, noise)
    elif noise is not None:
        raise ValueError("noise does not apply to fit, which estimates it; leave it out.")
    else:
        found = _by_fit(samples, each, options)

    if caller is None and not samples.family.noise_known and not robust:
        found, robust = _or_robust(found, samples, options)

    # The level is always judged by `fit`, since another estimator's own bias would pass for a missed level.
    def fitted() -> np.ndarray:
        return (found if is_fit else _by_fit(samples, each, {})).values

    on_level = check_level(samples, each, fitted, robust)
    require_converged(found.estimator, found.status)
    return dataclasses.replace(found, notes=found.notes + remarks_on(found.values, samples) + on_level)


def _or_robust(plain: Estimation, samples: Samples, options: dict[str, Any]) -> tuple[Estimation, bool]:
    """The robust fit if the noise has heavy tails, and else the `plain` estimate; and which it is."""
    if tails.suggests_heavy_tails(samples, plain.values):
        robust = _by_fit(samples, None, options | {"robust": True})
        if robust.converged and tails.confirms_heavy_tails(samples, robust.values):
            return dataclasses.replace(robust, notes=(*robust.notes, tails.HEAVY_TAILS)), True
    return plain, False


def _for_a_table(key: Array, samples: Samples, trials: Any, features: tuple[Any, Any]) -> Estimation:
    """Choose between `fit` and `posterior` for the cells of a table."""
    k, is_gaussian = len(samples.arms), not samples.family.noise_known
    is_complete = all(side is None for side in features) and len(np.unique(np.asarray(samples.index))) == k
    if is_complete and (is_gaussian or has_clear_pattern(samples, trials)):
        return _by_fit(samples, trials, {})
    bayesian = _by_posterior(key, samples, trials, features)
    assert bayesian.noise is not None
    is_quiet = bayesian.noise < _LOW_NOISE_SHARE * np.std(np.asarray(samples.response))
    if is_gaussian and k <= SMALL_TABLE and (is_quiet or len(samples.index) <= _FEW_MEASUREMENTS):
        fitted = _by_fit(samples, None, {})
        if fitted.converged and fitted.noise is not None and fitted.noise < bayesian.noise / 2:
            return fitted
    return bayesian


def _by_posterior(key: Array, samples: Samples, trials: Any, features: tuple[Any, Any]) -> Estimation:
    belief = posterior_of_trials(key, samples, trials, features)
    return summarised("posterior", belief, samples)


def _by_fit(samples: Samples, trials: Any, options: dict[str, Any]) -> Estimation:
    if samples.family.noise_known:
        return fit_with_trials(samples, trials, options.get("rank"))
    found = summarised("fit", fit(samples, **options), samples)
    if not samples.arms._is_table or np.ptp(np.asarray(samples.response)):
        return found
    # All values are equal, so any difference in the fit is rounding error.
    values = np.full_like(found.values, samples.response[0])
    matrix = values.reshape(found.matrix.shape)
    return dataclasses.replace(found, matrix=matrix, values=values, interval=(values, values), noise=0.0)
