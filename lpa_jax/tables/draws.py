"""The tables that the sampler drew, kept in factors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _random
from lpa_jax._nodes import Node
from lpa_jax.tables.kernel import combination
from lpa_jax.tables.rates import Sites

_MAX_SUMMED_CELLS = 512
"""A table of at most this many cells is formed by a sum.

For a matrix product, a TPU would pad its small factors many times over.
"""


class CellEffects(Node):
    """The effects of single cells. They are not stored, but drawn from a fixed key."""

    sites: Sites
    variances: Array
    """Shape (S,), or () if all draws share one."""
    key: Array
    """A `stream_key`."""
    spurious: Array | None = None
    """The part of each variance that is overdispersion, and no effect of the cell. Shape (S,)."""

    def given(self, smooth: Array, number: Array, cells: Array | None = None) -> tuple[Array, Array]:
        """The mean and the standard deviation of these cells, or all, given `smooth` in draws `number`."""
        sites = self.sites if cells is None else Sites(*(table.ravel()[cells] for table in self.sites))
        variance = self.variances[number] if self.variances.ndim else self.variances
        return sites.given(smooth, variance, 0 if self.spurious is None else self.spurious[number])

    def added(self, smooth: Array, number: Array, cells: Array | None = None) -> Array:
        """Add the effects of these cells, or of all, in the draws `number` to `smooth`, which lacks them."""
        mean, sd = self.given(smooth, number, cells)
        cells = jnp.arange(smooth.size).reshape(smooth.shape) if cells is None else cells
        # Two successive draws have opposite deviations, so that the mean of all is exact.
        pair, is_second = jnp.divmod(number, 2)
        words = _random.threefry(self.key, pair.astype(jnp.uint32), cells.astype(jnp.uint32))
        return mean + jnp.where(is_second, -sd, sd) * _random.normal(list(words), mean.dtype)


class Draws(Node):
    """S posterior draws of the table. Gaussian values are standardised; for clicks and counts they are η."""

    left: Array
    """Shape (S, w, d1)."""
    right: Array
    """Shape (S, w, d2)."""
    coefficients: Array
    """The coefficients of the kernel term, shape (S, m)."""
    functions: tuple[Array, Array]
    """The eigenfunctions of the kernel term, shapes (d1, m) and (d2, m)."""
    effects: CellEffects | None = None

    def __len__(self) -> int:
        return self.left.shape[-3]

    def table(self, number: Array) -> Array:
        smooth = self._smooth(number)
        if self.effects is None:
            return smooth
        return self.effects.added(smooth, jnp.asarray(number))

    def mean(self) -> Array:
        if (effects := self.effects) is None or not effects.variances.ndim:
            low_rank = jnp.tensordot(self.left, self.right, ((0, 1), (0, 1))) / len(self)
            smooth = low_rank + self._kernel_term(self.coefficients.mean(axis=0))
            return smooth if effects is None else effects.sites.given(smooth, effects.variances)[0]

        def step(number: Array, mean: Array) -> Array:
            own = effects.given(self._smooth(number), number)[0]
            return mean + (own - mean) / (number + 1).astype(mean.dtype)

        return lax.fori_loop(jnp.int32(0), len(self), step, jnp.zeros_like(effects.sites.centre))

    def variance(self, mean: Array) -> Array:
        if (effects := self.effects) is not None and not effects.variances.ndim:
            # Each cell is then one linear function of the draws without their effects, which need no drawing.
            smooth, share = self.replace(effects=None), 1 / (1 + effects.sites.precision * effects.variances)
            return share**2 * smooth.variance(smooth.mean()) + share * effects.variances
        squares = lax.fori_loop(0, len(self), lambda s, total: total + (self.table(s) - mean) ** 2, 0 * mean)
        return squares / (len(self) - 1)

    def at(self, cells: Array) -> Array:
        """Every draw's value in these cells, shape (S, len(cells))."""
        i, j = jnp.divmod(cells, self.right.shape[-1])
        low_rank = jnp.sum(self.left[..., i] * self.right[..., j], axis=1)
        smooth = low_rank + self.coefficients @ (self.functions[0][i] * self.functions[1][j]).T
        if self.effects is None:
            return smooth
        return self.effects.added(smooth, jnp.arange(len(self))[:, None], cells)

    def _smooth(self, number: Array) -> Array:
        """One draw's table without its cell effects."""
        left, right = self.left[number], self.right[number]
        if left.shape[1] * right.shape[1] <= _MAX_SUMMED_CELLS:
            low_rank = jnp.sum(left[:, :, None] * right[:, None], axis=0)
        else:
            low_rank = left.T @ right
        return low_rank + self._kernel_term(self.coefficients[number])

    def _kernel_term(self, coefficients: Array) -> Array:
        return combination(*self.functions, coefficients)


def some_draws(key: Array, draws: Draws, n: int) -> Array:
    """The indices of n draws. None repeats until all have been used."""
    return jnp.resize(jax.random.permutation(key, len(draws)), (n,))
