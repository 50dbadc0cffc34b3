"""Which code decomposes a batch of matrices: the platform's library, or this package's plain arithmetic.

- A CPU's LAPACK takes microseconds for even the smallest matrix. Plain arithmetic is several times faster on
  small ones, but takes a second to compile, so it serves large batches only.
- A GPU's library has batched kernels for the SVD only up to 32×32, and for the Q of a QR factorisation up to
  128×128. Beyond them it goes through the batch matrix by matrix. `eigh` and Cholesky have no such limit.
- On a TPU the library's SVD takes a minute to compile, and a small matrix is padded to a whole tile.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax._compiler import is_unoptimised
from lpa_jax.linalg.grouping import at_once, batch_size, in_groups

THREAD_POOL_THRESHOLD = 200_000
"""jaxlib runs a batch of LAPACK calls on the thread pool if it estimates at least this many operations.

The caller, itself a thread of that pool, then waits. With one device for each core every thread can be
waiting, which is a deadlock. So a CPU gets its batches in groups below this size.
"""
_CPU_GROUP = 256
"""The matrices in a group of a CPU's plain route. Their working arrays stay in its second-level cache."""
_VECTOR_WIDTH = 16
_GPU_LARGE_BATCH = 4096
"""From this many matrices on, each launch has enough work that its own cost matters little."""
_GPU_MIN_BATCH = 8
"""The fewest matrices for which a few launches for each rotation beat a library call for each matrix."""
_MAX_SHORT_SIDE, _MAX_LONG_SIDE = 128, 4096
"""Beyond these sides, a library's blocked algorithms win on any platform."""


@dataclasses.dataclass(frozen=True)
class Decomposition:
    """The route of one kind of decomposition, in the sense of `grouping.Route`."""

    plain: Callable[..., Any] | None
    """The implementation in plain JAX, which takes the whole batch.

    If it is `None`, the library is always used.
    """
    cost: int
    """`cost·long²·short` bounds jaxlib's estimate of the operations for one matrix."""
    max_side: int = 0
    """The longest side at which plain arithmetic is at least twice as fast as LAPACK."""
    min_batch: int = 0
    """The smallest batch on a CPU for which that speed makes up for the compile time."""
    gpu_max_batched_side: int = 0
    """The longest side for which a GPU's library has a batched kernel."""

    def is_plain(self, platform: str, shape: tuple[int, ...]) -> bool:
        batch, (short, long) = shape[0], sorted(shape[1:])
        if batch == 0 or short > _MAX_SHORT_SIDE or long > _MAX_LONG_SIDE:
            return False
        if platform == "cpu":
            return long <= self.max_side and batch >= self.min_batch and not is_unoptimised()
        if platform == "gpu" and long <= self.gpu_max_batched_side:
            return long <= self.max_side and batch >= _GPU_LARGE_BATCH
        return platform == "tpu" or batch >= _GPU_MIN_BATCH

    def __call__(self, platform: str, library: Callable[..., Any], batch: Sequence[Array]) -> Any:
        batch = [jnp.broadcast_to(x, (batch_size(batch), *x.shape[1:])) for x in batch]
        if self.plain is not None and self.is_plain(platform, batch[0].shape):
            if platform != "cpu":
                return self.plain(*batch)
            return in_groups(self.plain, _CPU_GROUP, *batch, multiple=_VECTOR_WIDTH)
        whole, (short, long) = functools.partial(at_once, library), sorted(batch[0].shape[1:])
        if platform != "cpu":
            return whole(*batch)
        return in_groups(
            whole, max(1, (THREAD_POOL_THRESHOLD - 1) // (self.cost * long * long * short)), *batch
        )
