"""Units for those rows and columns of a table that are on another scale. Dividing by them keeps its rank.

A value for each line is one vector, with the rows before the columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
    lines: Array


def _line_sizes(data: Evidence) -> _Sizes:
    """Fit the logs of the rows' and the columns' sizes by turns."""
    _, d1, d2 = data.arms.shape
    squares = (data.means**2 + data.within / nonzero(data.counts)).reshape(d1, d2)
    seen, logs, side = squares > 0, jnp.log(nonzero(squares)) / 2, _sides(d1, d2)
    cells = _by_line(seen.sum)

    def one_side(turn: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        has_the_turn = side == turn % 2
        others = jnp.where(has_the_turn, 0, last[1])
        means = _by_line((seen * (logs - others[:d1, None] - others[d1:])).sum) / jnp.maximum(cells, 1)
        typical = _median(means, has_the_turn & (cells > 0))
        return typical, jnp.where(has_the_turn & (cells >= _MIN_CELLS), means - typical, others)

    start = jnp.zeros((), logs.dtype), jnp.zeros(d1 + d2, logs.dtype)
    return _Sizes(*map(jnp.exp, lax.fori_loop(0, 6, one_side, start)))


def line_units(data: Evidence, noise: Array) -> tuple[Array, Array]:
    """The unit of each row and column, given the `noise` that a fit found, or zero before any fit.

    A small line may only be faint, so it must be smaller than the noise. A large line may be all the signal
    that there is, so the typical line must stand out of the noise.
    """
    units = _refined(data, _rough(data, noise))
    return units[: data.arms.shape[1]], units[data.arms.shape[1] :]


def _rough(data: Evidence, noise: Array) -> Array:
    """The size of each line that may be on another scale, and one for the rest."""
    (typical, relative), (_, d1, d2) = _line_sizes(data), data.arms.shape
    seen, magnitudes = data.measured.reshape(d1, d2), jnp.abs(data.means).reshape(d1, d2)
    large = (relative > _SIZE_RATIO) & (typical > noise)
    reach = relative * typical * _UNIT_RATIO
    small = (relative < 1 / _SIZE_RATIO) & (reach < noise)

    # For each side, the share of its other lines' values that are as small as those of its small lines.
    side = _sides(d1, d2)
    limits = jnp.max(reach * small * (side == np.arange(2)[:, None]), axis=1)
    others = seen & ~jnp.stack(jnp.broadcast_arrays(small[:d1, None], small[d1:]))
    overlap = jnp.mean(magnitudes <= limits[:, None, None], axis=(1, 2), where=others) > _OVERLAP_SHARE
    small &= ~jnp.where(side, overlap[1], overlap[0]) | (relative < 1 / _SIZE_RATIO_IF_OVERLAPPING)
    return jnp.where(large | small, relative, 1)


def _refined(data: Evidence, rough: Array) -> Array:
    """Large values may be a large level, so the unit is that of the line's noise, or of its spread."""
    _, d1, d2 = data.arms.shape
    units, seen, side = jnp.outer(rough[:d1], rough[d1:]), data.measured.reshape(d1, d2), _sides(d1, d2)
    means, within = data.means.reshape(d1, d2) / units, data.within.reshape(d1, d2) / units**2
    repeats = _by_line(data.repeats.reshape(d1, d2).sum)
    scatter, spread = (
        _by_line(within.sum) / nonzero(repeats),
        _by_line(lambda axis: means.var(axis, where=seen)),
    )
    has_repeats, is_plain = repeats >= _MIN_CELLS, rough == 1

    # Each of the two is set against its median over the plain lines of the same side.
    variances, telling = jnp.stack([scatter, spread]), is_plain & jnp.stack([has_repeats, spread > 0])
    rows, columns = _median(variances, telling & (side == np.arange(2)[:, None, None]))[..., None]
    by_noise, by_spread = variances / jnp.where(side, columns, rows)
    unit = rough * jnp.sqrt(jnp.where(has_repeats, by_noise, by_spread))
    apart = ~is_plain & (unit > 0) & (jnp.abs(jnp.log(unit)) > jnp.log(_UNIT_RATIO))
    return jnp.where(apart & jnp.isfinite(unit), in_steps(unit), 1)


@compiled(fast_compile=True)
def cell_units(samples: Samples) -> Array:
    """Each cell's unit over the least, where there is no fit to ask for the noise.

    Only repeats can then show that a small line is merely faint.
    """
    data = evidence_of(samples, None, 0)
    units = jnp.outer(*line_units(data, _line_sizes(data).typical / 2))
    return units / units.min()


def _sides(rows: int, columns: int) -> Array:
    """Whether each line is a column."""
    return jnp.arange(rows + columns) >= rows


def _by_line(reduced: Callable[[int], Array]) -> Array:
    """A value for each line, from a function that reduces a table along an axis."""
    return jnp.concatenate([reduced(1), reduced(0)])


def _median(values: Array, used: Array) -> Array:
    """The lower median of the values that are `used` along the last axis, or infinity if none is."""
    middle = jnp.maximum(used.sum(axis=-1, keepdims=True) - 1, 0) // 2
    ordered = jnp.sort(jnp.where(used, values, jnp.inf))
    return jnp.sum(ordered, axis=-1, where=jnp.arange(used.shape[-1]) == middle)


def in_steps(ratio: Array) -> Array:
    return jnp.exp2(jnp.round(_STEPS_IN_AN_OCTAVE * jnp.log2(ratio)) / _STEPS_IN_AN_OCTAVE)
