"""Units for those rows and columns of a table that are on another scale. Dividing by them keeps its rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled
from lpa_jax.estimators.samples import Samples
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.evidence import Evidence, evidence_of

_SIZE_RATIO = 30.0
"""A line may be on another scale if its values are this many times larger or smaller than the typical."""
_OVERLAP_SHARE, _SIZE_RATIO_IF_OVERLAPPING = 0.01, 1000.0
"""If this share of the other values is as small, as with failed reactions, a small line needs this ratio."""
_UNIT_RATIO = 3.0
"""Such a line gets its own unit if its noise, or failing that its spread, differs by this factor too."""
_MIN_CELLS = 3
_STEPS_IN_AN_OCTAVE = 4


class _Sizes(NamedTuple):
    """A table's values as `typical·rows[i]·columns[j]`, in geometric means, which outliers hardly move."""

    typical: Array
    rows: Array
    columns: Array


def _line_sizes(data: Evidence) -> _Sizes:
    shape = data.arms.shape[1:]
    squares = (data.means**2 + data.within / nonzero(data.counts)).reshape(shape)
    seen, logs = squares > 0, jnp.log(nonzero(squares)) / 2

    def effects(other: Array, axis: int) -> tuple[Array, Array]:
        cells = seen.sum(axis=axis, keepdims=True)
        means = jnp.sum(seen * (logs - other), axis=axis, keepdims=True) / jnp.maximum(cells, 1)
        typical = _median(means, cells > 0)
        return jnp.where(cells >= _MIN_CELLS, means - typical, 0), typical

    def alternate(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = effects(last[1], axis=1)[0]
        return rows, *effects(rows, axis=0)

    start = 0 * logs[:, :1], 0 * logs[:1], 0 * logs[0, 0]
    rows, columns, typical = lax.fori_loop(0, 3, alternate, start)
    return _Sizes(jnp.exp(typical), jnp.exp(rows[:, 0]), jnp.exp(columns[0]))


def line_units(data: Evidence, noise: Array) -> tuple[Array, Array]:
    """The unit of each row and column, given the `noise` that a fit found, or zero before any fit.

    A small line may only be faint, so it must be smaller than the noise. A large line may be all the signal
    that there is, so the typical line must stand out of the noise.
    """
    sizes, seen = _line_sizes(data), data.measured.reshape(data.arms.shape[1:])
    magnitudes = jnp.abs(data.means).reshape(seen.shape)

    def rough(relative: Array, axis: int) -> Array:
        large = (relative > _SIZE_RATIO) & (sizes.typical > noise)
        reach = relative * sizes.typical * _UNIT_RATIO
        small = (relative < 1 / _SIZE_RATIO) & (reach < noise)
        others = seen & ~jnp.expand_dims(small, axis)
        overlap = jnp.mean(magnitudes <= jnp.max(reach * small), where=others) > _OVERLAP_SHARE
        small &= ~overlap | (relative < 1 / _SIZE_RATIO_IF_OVERLAPPING)
        return jnp.where(large | small, relative, 1)

    rows, columns = rough(sizes.rows, axis=1), rough(sizes.columns, axis=0)
    units = jnp.outer(rows, columns)
    means, within, repeats = (x.reshape(units.shape) for x in (data.means, data.within, data.repeats))
    means, within = means / units, within / units**2

    def refined(rough: Array, axis: int) -> Array:
        """Large values may be a large level, so the unit is that of the line's noise, or of its spread."""
        spread = jnp.var(means, axis=axis, where=seen)
        scatter = within.sum(axis) / nonzero(repeats.sum(axis))
        has_repeats, is_plain = repeats.sum(axis) >= _MIN_CELLS, rough == 1
        by_noise = scatter / _median(scatter, is_plain & has_repeats)
        ratio = jnp.where(has_repeats, by_noise, spread / _median(spread, is_plain & (spread > 0)))
        unit = rough * jnp.sqrt(ratio)
        apart = ~is_plain & (unit > 0) & (jnp.abs(jnp.log(unit)) > jnp.log(_UNIT_RATIO))
        return jnp.where(apart & jnp.isfinite(unit), in_steps(unit), 1)

    return refined(rows, axis=1), refined(columns, axis=0)


@compiled(fast_compile=True)
def cell_units(samples: Samples) -> Array:
    """Each cell's unit over the least, where there is no fit to ask for the noise.

    Only repeats can then show that a small line is merely faint.
    """
    data = evidence_of(samples, None, 0)
    units = jnp.outer(*line_units(data, _line_sizes(data).typical / 2))
    return units / units.min()


def _median(values: Array, used: Array) -> Array:
    """The lower median of the values that are `used`, or infinity if none is."""
    return jnp.sort(jnp.where(used, values, jnp.inf).ravel())[jnp.maximum(used.sum() - 1, 0) // 2]


def in_steps(ratio: Array) -> Array:
    return jnp.exp2(jnp.round(_STEPS_IN_AN_OCTAVE * jnp.log2(ratio)) / _STEPS_IN_AN_OCTAVE)
