"""The plain baseline of the studies and the command: least squares, cut to a rank."""

from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import compiled
from lpa_jax.estimators.estimate import Estimate, truncate
from lpa_jax.estimators.samples import Samples, estimate_error, inverse_covariance, padded
from lpa_jax.estimators.tally import Tally
from lpa_jax.families import require_gaussian


def least_squares(samples: Samples, rank: int | None = None) -> Estimate:
    """Ordinary least squares, on samples that span. With `rank`, only that many singular values are kept."""
    require_gaussian(samples.family, "least_squares", "fit")
    samples = padded(samples).replace(weights=None, covariance=None)
    matrix = _unconstrained(samples)
    if check.has_failed(matrix):
        raise estimate_error(samples)
    return truncate(matrix, 0.0, None if rank is None else check.rank(rank, matrix.shape), samples.arms)


@compiled()
def _unconstrained(samples: Samples) -> Array:
    data, inverse = Tally.of_samples(samples), inverse_covariance(samples)
    return data.least_squares(lambda score: inverse.solve(score) / data.counts.sum())
