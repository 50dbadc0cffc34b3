"""What the solvers ask of a design problem.

A built-in problem minimises the top eigenvalue of some blocks M(π) over one or two simplices. Write `J_k` for
`−∂M/∂π_k`. For a dual W ⪰ 0 with unit trace and `f = <W, M>`, the gain of arm k is `<W, J_k> = −∂f/∂π_k`.
A smooth criterion is one block of one number.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.arms.sets import ArmSet, DenseArms
from lpa_jax.linalg.vec import vec

Blocks: TypeAlias = tuple[Array, ...]


class Slopes(NamedTuple):
    """The J_k of every arm, formed once for Newton's method."""

    gains: Callable[[Blocks], Blocks]
    """As in `Point`."""
    effect: Callable[[Blocks], Blocks]
    """From a change of the weights to `Σ change[k]·J_k`."""
    coupling: Callable[[Blocks, Blocks], Array]
    """From symmetric U and V to the matrix `tr(U J_k V J_l)`, over all simplices."""


class Point(NamedTuple):
    """A problem at one design. Weights and gains have an array for each simplex; duals, for each block."""

    blocks: Blocks
    """M(π). A vector stands for a diagonal matrix."""
    gains: Callable[[Blocks], Blocks]
    """From any symmetric W to `<W, J_k>`."""
    hessian: Callable[[Blocks], Array]
    """From W to the Hessian of f, over all simplices."""
    slopes: Callable[[], Slopes] | None
    """Needed only if the criterion is a top eigenvalue."""
    rounding: Array
    """An estimate of the rounding error in the gap."""
    leverage: Callable[[], Blocks]
    """`aᵀ Q⁻¹ a` on each simplex. A weight matters once it nears the reciprocal of this."""


class Model(Protocol):
    """A problem in coordinates that suit the designs near a given one."""

    @property
    def criterion(self) -> str:
        """ "B", "E", "A" or "D"; "targets" for their largest variance; or "own" for a user's function."""

    @property
    def simplices(self) -> tuple["Information", ...]:
        """What the weights on each simplex buy."""

    def at(self, weights: Blocks) -> Point: ...

    def with_simplices(self, simplices: tuple["Information", ...]) -> "Model": ...


class Information(NamedTuple):
    """Weights π give the second moment `base + Σ π_k·yields[k]·a_k a_kᵀ`."""

    arms: ArmSet
    base: Array
    yields: Array

    def gram(self, weights: Array) -> Array:
        return self.base + self.arms.gram(weights * self.yields)

    def vectors(self) -> Array:
        """Shape (K, p), with the yields in them."""
        return vec(self.arms.dense()) * jnp.sqrt(self.yields)[:, None]

    def restricted(self, index: Array, held: Array, free: Array | float) -> "Information":
        """With the weights `held` fixed, and the share `free` of the budget for the arms at `index`."""
        return Information(DenseArms(self.arms.take(index).mT), self.gram(held), free * self.yields[index])


def explicit_slopes(rows: Array, like: Blocks) -> Slopes:
    """For one simplex, from each arm's J_k with its blocks, shaped as `like`, flattened into a row."""
    ends = np.cumsum([block.size for block in like])[:-1]

    def effect(change: Blocks) -> Blocks:
        return tuple(
            part.reshape(b.shape) for part, b in zip(jnp.split(change[0] @ rows, ends), like, strict=True)
        )

    def coupling(left: Blocks, right: Blocks) -> Array:
        parts = zip(jnp.split(rows, ends, axis=1), left, right, strict=True)
        plain, weighted = zip(*(_paired(*each) for each in parts), strict=True)
        return jnp.hstack(plain) @ jnp.hstack(weighted).T

    return Slopes(lambda dual: (rows @ jnp.concatenate([block.ravel() for block in dual]),), effect, coupling)


def _paired(rows: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Two matrices whose rows k and l have the inner product `tr(U J_k V J_l)`, from the flattened J."""
    n = len(left)
    if left.ndim == 1:
        return rows, rows * left * right
    if n > 12:
        return rows, ((rows.reshape(-1, n, n) @ left).mT @ right).reshape(rows.shape)
    i, j = np.triu_indices(n)  # J is symmetric, so a triangle of it halves the largest product of a step
    upper, lower = (np.eye(n * n, dtype=rows.dtype)[:, place] for place in (i * n + j, j * n + i))
    both, packed = np.maximum(upper, lower), rows @ upper
    return packed, packed @ (both.T @ jnp.kron(left, right) @ both)
