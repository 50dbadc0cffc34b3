"""Rescaling the evidence, so that the search for the rank meets noise of about one size.

The intervals follow each arm's noise by themselves. But the search prices a parameter in one σ², so gross
differences are taken out before it: clicks and counts are divided by their dispersion, and a table's rows and
columns that are on another scale by a unit of their own. Both depend on the noise that a fit finds, so the
fit is repeated if the first one changes them. They move in steps, and so have no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import zeros_in_shape_of
from lpa_jax.arms.sets import EntryArms
from lpa_jax.families import GAUSSIAN
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.dropped import unconstrained
from lpa_jax.fitting.evidence import Evidence, nonzero

_Z_DISPERSED = 1.5
"""Clicks and counts are overdispersed if Pearson's statistic is this many standard deviations too high."""
_SIZE_RATIO = 30.0
"""A line may be on another scale if its values are this many times larger or smaller than the typical."""
_OVERLAP_SHARE, _SIZE_RATIO_IF_OVERLAPPING = 0.01, 1000.0
"""If this share of the other values is as small, as with failed reactions, a small line needs this ratio."""
_UNIT_RATIO = 3.0
"""Such a line gets its own unit if its noise, or failing that its spread, differs by this factor too."""
_MIN_CELLS = 3
_STEPS_IN_AN_OCTAVE = 4


class Scales(NamedTuple):
    rows: Array
    """The unit of each row of a table of Gaussian values. For other arms it is one."""
    columns: Array
    dispersion: Array
    """How many times the variance of their family clicks or counts have."""

    @property
    def cells(self) -> Array:
        return jnp.outer(self.rows, self.columns)

    def applied_to(self, data: Evidence) -> Evidence:
        if data.family is not GAUSSIAN:
            return data.with_variances(self.dispersion)
        return data.divided_by(self.cells.ravel()) if isinstance(data.arms, EntryArms) else data


def with_scales(solve: Callable[[Scales], Cut], data: Evidence) -> tuple[Cut, Scales]:
    """The result of `solve` at the scales that suit the data, and those scales."""
    one = jnp.ones((), data.sums.dtype)
    rows, columns = (jnp.ones(d, one.dtype) for d in data.arms.shape[1:])
    plain = Scales(rows, columns, one)
    if data.family is GAUSSIAN and not isinstance(data.arms, EntryArms):
        return solve(plain), plain
    solve = jax.jit(solve)  # It is used twice, and jit traces it only once.

    def attempt(state: tuple[Cut, Scales, Scales, Array]) -> tuple[Cut, Scales, Scales, Array]:
        _, _, scales, passes = state
        cut = solve(scales)
        if data.family is not GAUSSIAN:
            return cut, scales, plain._replace(dispersion=_dispersion(data, cut.matrix)), passes + 1
        noise = jnp.sqrt(cut.variance) * cut.data.unit / nonzero(data.unit)
        return cut, scales, _line_units(data, sizes, noise), passes + 1

    def unfinished(state: tuple[Cut, Scales, Scales, Array]) -> Array:
        _, used, revised, passes = state
        changed = jnp.any(jnp.hstack(used) != jnp.hstack(revised))
        return (passes == 0) | ((passes == 1) & changed)

    first = plain
    if data.family is GAUSSIAN:
        sizes = _line_sizes(data)
        first = _line_units(data, sizes, 0 * one)
    start = zeros_in_shape_of(solve, plain), plain, first, jnp.int32(0)
    return lax.while_loop(unfinished, attempt, start)[:2]


def _dispersion(data: Evidence, cut: Array) -> Array:
    """Pearson's statistic over its freedom, for the scatter that no matrix explains; one if within chance."""
    residuals = data.residuals(cut)
    step, dimension = unconstrained(residuals)
    squares, freedom = map(jnp.sum, data.scatter(residuals, step, dimension / data.measured.sum()))
    shown = (freedom > 0.5) & (squares > freedom + _Z_DISPERSED * jnp.sqrt(2 * freedom))
    return jnp.where(shown, _in_steps(squares / nonzero(freedom)), 1)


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


def _line_units(data: Evidence, sizes: _Sizes, noise: Array) -> Scales:
    """The unit of each row and column, given the `noise` that a fit found, or zero before any fit.

    A small line may only be faint, so it must be smaller than the noise. A large line may be all the signal
    that there is, so the typical line must stand out of the noise.
    """

    seen = data.measured.reshape(data.arms.shape[1:])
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
        return jnp.where(apart & jnp.isfinite(unit), _in_steps(unit), 1)

    return Scales(refined(rows, axis=1), refined(columns, axis=0), jnp.ones_like(noise))


def _median(values: Array, used: Array) -> Array:
    """The lower median of the values that are `used`, or infinity if none is."""
    return jnp.sort(jnp.where(used, values, jnp.inf).ravel())[jnp.maximum(used.sum() - 1, 0) // 2]


def _in_steps(ratio: Array) -> Array:
    return jnp.exp2(jnp.round(_STEPS_IN_AN_OCTAVE * jnp.log2(ratio)) / _STEPS_IN_AN_OCTAVE)
