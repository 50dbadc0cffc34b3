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

from lpa_jax._jax import only_if, zeros_in_shape_of
from lpa_jax.estimators.tally import nonzero
from lpa_jax.fitting.cut import Cut
from lpa_jax.fitting.dropped import unconstrained
from lpa_jax.fitting.evidence import Evidence
from lpa_jax.fitting.line_units import in_steps, line_units

_Z_DISPERSED = 1.5
"""Clicks and counts are overdispersed if Pearson's statistic is this many standard deviations too high."""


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
        if data.family.noise_known:
            return data.with_variances(self.dispersion)
        return data.divided_by(self.cells.ravel()) if data.arms._is_table else data


def with_scales(solve: Callable[[Scales], Cut], data: Evidence) -> tuple[Cut, Scales]:
    """The result of `solve` at the scales that suit the data, and those scales."""
    one = jnp.ones((), data.means.dtype)
    rows, columns = (jnp.ones(d, one.dtype) for d in data.arms.shape[1:])
    plain = Scales(rows, columns, one)
    if not (data.family.noise_known or data.arms._is_table):
        return solve(plain), plain
    solve = jax.jit(solve)  # It is used twice, and jit traces it only once.

    def suited_to(cut: Cut, is_first: Array) -> Scales:
        """The first pass has no fit to go by, and its `cut` holds zeros."""
        if data.family.noise_known:
            return plain._replace(dispersion=only_if(~is_first, lambda: _dispersion(data, cut.matrix), one))
        noise = jnp.sqrt(cut.variance) * cut.data.unit / nonzero(data.unit)
        return Scales(*line_units(data, noise), one)

    def one_pass(passes: Array, last: tuple[Cut, Scales]) -> tuple[Cut, Scales]:
        cut, used = last
        scales = suited_to(cut, passes == 0)
        is_new = (passes == 0) | jnp.any(jnp.hstack(scales) != jnp.hstack(used))
        return only_if(is_new, lambda: solve(scales), cut), scales

    return lax.fori_loop(0, 2, one_pass, (zeros_in_shape_of(solve, plain), plain))


def _dispersion(data: Evidence, cut: Array) -> Array:
    """Pearson's statistic over its freedom, for the scatter that no matrix explains; one if within chance."""
    residuals = data.residuals(cut)
    step, dimension = unconstrained(residuals)
    squares, freedom = map(jnp.sum, data.scatter(residuals, step, dimension / data.measured.sum()))
    shown = (freedom > 0.5) & (squares > freedom + _Z_DISPERSED * jnp.sqrt(2 * freedom))
    return jnp.where(shown, in_steps(squares / nonzero(freedom)), 1)
