"""What `estimate` returns, whichever estimator ran."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpa_jax.automatic.remarks import remarks_on_units
from lpa_jax.estimators.estimate import matrix_of
from lpa_jax.estimators.samples import Samples
from lpa_jax.fitting.result import Fit
from lpa_jax.status import Status, status_of
from lpa_jax.tables.belief import Posterior, link_draws

SMALL_TABLE = 2**16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimation:
    """The result of `estimate`, in NumPy arrays and plain numbers.

    Attributes:
        estimator: The name of the estimator that gave it.
        matrix: Shape (d1, d2). For clicks and counts it is on the link scale.
        rank: The number of its directions that stand clear of the noise. Weaker ones may be in it, shrunk.
        values: Each arm's mean, shape (K,).
        interval: The low and the high ends of 95% intervals for those means, if the estimator gives them.
            They are unbounded for an arm of which the samples say nothing.
        noise: The standard deviation of the noise, likewise.
        shrunk: Whether the estimate is shrunk, as it is when the samples do not span.
        status: Why the estimator stopped. `estimate` returns no result that did not converge.
        notes: Warnings about the data, in words.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> found = lpa.estimate(lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1))
        >>> found.converged, int(found.values.argmax()), round(found.noise, 2)
        (True, 5, 0.1)
    """

    estimator: str
    matrix: np.ndarray
    rank: int
    values: np.ndarray
    interval: tuple[np.ndarray, ...] | None = None
    noise: float | None = None
    shrunk: bool = False
    status: Status
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status is Status.CONVERGED


def summarised(name: str, result: Any, samples: Samples) -> Estimation:
    """Convert the result of any estimator to an `Estimation`."""
    arms, status = samples.arms, Status(int(status_of(result)))
    matrix = np.asarray(matrix_of(result, arms))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} returned NaN or infinite values; leave out estimator.")
    common: dict[str, Any] = {"estimator": name, "matrix": matrix, "status": status}
    common["notes"] = remarks_on_units(result)
    if isinstance(result, Posterior):
        ends = tuple(np.asarray(end).ravel() for end in result.interval())
        # The common level of log rates depends on the unit of exposure, so it adds no rank.
        rank = _visible_rank(result, free_level=samples.family.has_exposure)
        common |= {"rank": rank, "values": np.asarray(result.predict()).ravel()}
        return Estimation(**common, interval=ends, noise=float(result.noise), shrunk=True)
    common["rank"] = int(result.rank if hasattr(result, "rank") else np.linalg.matrix_rank(matrix))
    if not isinstance(result, Fit):
        return Estimation(**common, values=np.asarray(samples.family.mean(arms.values(jnp.asarray(matrix)))))
    common["values"] = np.asarray(result.predict(arms))
    ends = tuple(map(np.asarray, result.interval(arms)))
    noise = float(result.noise) if np.isfinite(result.noise) else None
    return Estimation(**common, interval=ends, noise=noise, shrunk=bool(result.shrunk))


def _visible_rank(belief: Posterior, free_level: bool) -> int:
    """Count the posterior mean's singular values that exceed the operator norm of a typical draw's error."""
    mean = np.asarray(belief.matrix)
    if not np.ptp(mean):
        return int(mean.any() and not free_level)
    tables, unit = link_draws(belief, jax.random.key(0), 1 if mean.size > SMALL_TABLE else 9)
    errors = (np.asarray(tables) - mean) / np.asarray(unit)
    mean = (mean - free_level * mean.mean()) / np.asarray(unit)
    signal, *others = (np.linalg.eigvalsh(x @ x.T if len(x) < len(x.T) else x.T @ x) for x in (mean, *errors))
    return int(np.sum(signal > np.median([values[-1] for values in others])))
