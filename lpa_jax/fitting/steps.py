"""The steps that `fit` takes before and after its search over ranks, whatever the kind of arms."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lpa_jax.estimators.samples import Samples, counted
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting import robust as reweighting
from lpa_jax.fitting.certificate import responses_resolved
from lpa_jax.fitting.coordinates import Coordinates
from lpa_jax.fitting.cut import Cut, void_if_shrunk
from lpa_jax.fitting.dropped import dropped_part, split_misfit, with_the_unshown
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.rescaling import Scales, with_scales
from lpa_jax.fitting.routes import Settings
from lpa_jax.fitting.weak import overstated
from lpa_jax.status import Status, worst


def cut_at_its_scales(
    solve: Callable[[Evidence], Cut], samples: Samples, data: Evidence, settings: Settings
) -> tuple[Cut, Scales]:
    """The cut that `solve` makes of the rescaled evidence, under the robust loss if that is set."""

    def at(scales: Scales) -> Cut:
        if not settings.robust:
            return solve(scales.applied_to(data))
        units = scales.cells.ravel()[samples.index] if data.arms._is_table else 1
        return reweighting.iterate(solve, samples.replace(response=samples.response / units))

    cut, scales = with_scales(at, data)
    resolved = data.family.noise_known or responses_resolved(samples.response, counted(samples), cut.shrunk)
    below_the_cap = not settings.capped or cut.rank < settings.search.width
    status = worst(cut.status, Status.MAX_RANK.unless(below_the_cap), Status.UNRESOLVED.unless(resolved))
    cut = cut.replace(status=status)
    return void_if_shrunk(cut) if settings.search.spans else cut, scales


def completed(
    matrix: Array,
    cut: Cut,
    data: Evidence,
    scales: Scales,
    samples: Samples,
    coordinates: Coordinates,
    settings: Settings,
) -> tuple[Array, Array]:
    """The estimate, and the noise in the user's unit.

    Unless the rank was given, the cut's weak directions are shrunk and its dropped part is given back.
    `matrix` and `data` are the cut's own, with their derivatives.
    """
    residuals = data.residuals(matrix)
    split = split_misfit(data, residuals, cut.parameters)
    if not settings.search.rank_known:
        change = dropped_part(residuals, split, coordinates.metric)
        if settings.search.spans is not False:
            variance = jnp.ones_like(split.variance) if data.family.noise_known else split.variance
            gain = residuals.counts @ data.arms.values(matrix) ** 2 / nonzero(variance)
            excess, weakness = overstated(matrix, gain, cut, coordinates)
            hedged = with_the_unshown(change, split, cut.parameters, weakness) - excess
            change = jnp.where(~cut.shrunk & (variance > 0), hedged, change)
        matrix += change
    if not data.family.noise_known:
        is_exact = split.variance <= 0
        noise = jnp.where(is_exact, 0, jnp.sqrt(jnp.where(is_exact, 1, split.variance)))
        return matrix, noise * data.unit * scales.rows.min() * scales.columns.min()
    variances = data.family.slope(data.arms.values(matrix))[samples.index]
    return matrix, jnp.sqrt(scales.dispersion * jnp.mean(variances, where=counted(samples)))
