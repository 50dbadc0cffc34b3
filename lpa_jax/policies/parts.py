"""Small parts that the policies share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax._indexing import look_up, sum_into
from lpa_jax._jax import record, replace
from lpa_jax.arms.sets import ArmSet
from lpa_jax.linalg.kernels import full_svd
from lpa_jax.linalg.vec import vec


def first_best(scores: Array, available: Array | None = None) -> Array:
    """The lowest index whose score is within rounding of the highest; K, out of range, if there is a NaN.

    Two plain reductions vectorise well, where `argmax` does not. Allowing for rounding makes the choice among
    tied arms the same however the scores were batched. If `available` holds whole numbers, the highest wins
    a tie.
    """
    k = scores.shape[-1]
    if available is not None:
        scores = jnp.where(available, scores, -jnp.inf)
    top = scores.max(axis=-1, keepdims=True)
    tied = scores >= top - 8 * jnp.finfo(scores.dtype).eps * jnp.abs(top)
    if available is not None and available.dtype != bool:
        tied &= available == jnp.where(tied, available, 0).max(axis=-1, keepdims=True)
    countdown = k - jnp.arange(k, dtype=jnp.float32 if k < 2**24 else jnp.int32)
    return k - (tied * countdown).max(axis=-1).astype(jnp.int32)  # a product fuses with the reduction


@record
class Tally:
    """Each arm's number of pulls and mean reward. Unlike a sum, a mean stays accurate in float32."""

    pulls: Array
    means: Array

    @property
    def counts(self) -> Array:
        return self.pulls.astype(self.means.dtype)

    @property
    def sums(self) -> Array:
        return self.counts * self.means

    def add(self, arms: Array, rewards: Array, live: Array) -> "Tally":
        pulls = self.pulls + sum_into(live.astype(jnp.int32), arms, len(self.pulls))
        excess = sum_into(jnp.where(live, rewards - look_up(self.means, arms), 0), arms, len(pulls))
        return Tally(pulls, self.means + excess / jnp.maximum(pulls, 1).astype(excess.dtype))


def empty_tally(arms: ArmSet) -> Tally:
    return Tally(jnp.zeros(len(arms), jnp.int32), jnp.zeros(len(arms), arms.dtype))


def absorb_into_tally(state: Any, arms: Array, rewards: Array, live: Array) -> Any:
    return replace(state, tally=state.tally.add(arms, rewards, live))


def singular_rotation(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """The p×p rotation from `vec(Uᵀ A V)` to `vec(A)`, the singular values, and each coordinate's block.

    The block is 0 inside the leading r×r, 1 on the two cross blocks and 2 on the complement.
    """
    u, s, vt = full_svd(matrix)
    rows, columns = ((jnp.arange(d) >= rank).astype(jnp.int32) for d in matrix.shape)
    return jnp.where(jnp.isnan(s[0]), jnp.nan, jnp.kron(vt.T, u)), s, vec(rows[:, None] + columns)
