"""Which code decomposes a batch of matrices: the platform's library, or this package's plain arithmetic.

- A CPU's LAPACK takes microseconds for even the smallest matrix. Plain arithmetic is several times faster on
  small ones, but takes a second to compile, so it serves large batches only.
- A GPU's library has batched kernels for the SVD and `eigh` only up to 32×32, and none that forms the Q of a
  QR factorisation. Beyond them it goes through the batch matrix by matrix.
- On a TPU the library's SVD takes a minute to compile, and a small matrix is padded to a whole tile.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax._compiler import is_brief
from lpa_jax.linalg.grouping import at_once, batch_size, in_groups

IN_PLACE = 200_000
"""jaxlib's estimate of the operations in a batch, from which on LAPACK's kernels use the thread pool.

They then wait for the pool that they are running on. When all its threads do so, as with one device for each
core, none is left to do the work. So a CPU gets its batches in groups below this size.
"""
_CACHED = 256
"""The matrices in a group of a CPU's plain route. Their working arrays stay in its second-level cache."""
_VECTOR = 16
_GPU_FILLED = 4096
"""From this many matrices on, each launch has enough work that its own cost matters little."""
_GPU_LOOP = 8
"""The fewest matrices for which a few launches for each rotation beat a library call for each matrix."""
_WIDEST, _LONGEST = 128, 4096
"""Beyond these sides, a library's blocked algorithms win on any platform."""


@dataclasses.dataclass(frozen=True)
class Decomposition:
    """The route of one kind of decomposition, in the sense of `grouping.Route`."""

    plain: Callable[..., Any] | None
    """It takes the whole batch. Without it, the library always serves."""
    cost: int
    """`cost·long²·short` bounds jaxlib's estimate of the operations for one matrix."""
    small: int = 0
    """The longest side at which plain arithmetic is at least twice as fast as LAPACK."""
    many: int = 0
    """The smallest batch for which that repays the compiling on a CPU."""
    gpu_batches_to: int = 0
    """The longest side for which a GPU's library has a batched kernel."""

    def is_plain(self, platform: str, shape: tuple[int, ...]) -> bool:
        batch, (short, long) = shape[0], sorted(shape[1:])
        if batch == 0 or short > _WIDEST or long > _LONGEST:
            return False
        if platform == "cpu":
            return long <= self.small and batch >= self.many and not is_brief()
        if platform == "gpu" and long <= self.gpu_batches_to:
            return long <= self.small and batch >= _GPU_FILLED
        return platform == "tpu" or batch >= _GPU_LOOP

    def __call__(self, platform: str, library: Callable[..., Any], batch: Sequence[Array]) -> Any:
        batch = [jnp.broadcast_to(x, (batch_size(batch), *x.shape[1:])) for x in batch]
        if self.plain is not None and self.is_plain(platform, batch[0].shape):
            if platform != "cpu":
                return self.plain(*batch)
            return in_groups(self.plain, _CACHED, *batch, multiple=_VECTOR)
        whole, (short, long) = functools.partial(at_once, library), sorted(batch[0].shape[1:])
        if platform != "cpu":
            return whole(*batch)
        return in_groups(whole, max(1, (IN_PLACE - 1) // (self.cost * long * long * short)), *batch)
