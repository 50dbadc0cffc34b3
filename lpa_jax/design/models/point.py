"""The interface between a design problem and its solvers.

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
    """Maps a symmetric W to the gains `<W, J_k>`."""
    effect: Callable[[Blocks], Blocks]
    """Maps a change of the weights to `Σ change[k]·J_k`."""
    coupling: Callable[[Blocks, Blocks], Array]
    """Maps symmetric U and V to the matrix `tr(U J_k V J_l)`, over all simplices."""


class Point(NamedTuple):
    """A problem at one design. Weights and gains have an array for each simplex; duals, for each block."""

    blocks: Blocks
    """M(π). A vector stands for a diagonal matrix."""
    gains: Callable[[Blocks], Blocks]
    """Maps a symmetric W to the gains `<W, J_k>`."""
    hessian: Callable[[Blocks], Array]
    """Maps W to the Hessian of f in the weights, over all simplices."""
    slopes: Callable[[], Slopes] | None
    """Builds the `Slopes`. They are needed only if the criterion is a top eigenvalue."""
    rounding: Array
    """An estimate of the rounding error in the gap."""
    leverage: Callable[[], Blocks]
    """Gives each arm's leverage `aᵀ Q⁻¹ a`. An arm changes Q noticeably once its weight nears 1/leverage."""


class Model(Protocol):
    """A problem in coordinates that suit the designs near a given one."""

    @property
    def criterion(self) -> str:
        """One of "B", "E", "A" and "D"; "targets" for the largest variance of a target; or "own"."""

    @property
    def simplices(self) -> tuple["Information", ...]:
        """For each simplex, how its weights enter the second moment."""

    def at(self, weights: Blocks) -> Point: ...

    def with_simplices(self, simplices: tuple["Information", ...]) -> "Model": ...


class Information(NamedTuple):
    """The second moment as a function of the weights: `base + Σ π_k·efficiencies[k]·a_k a_kᵀ`.

    `base` comes from earlier measurements, and `efficiencies` is each arm's information for a unit of the
    budget.
    """

    arms: ArmSet
    base: Array
    efficiencies: Array

    def gram(self, weights: Array) -> Array:
        return self.base + self.arms.gram(weights * self.efficiencies)

    def vectors(self) -> Array:
        """The arms as rows, shape (K, p), each times the square root of its efficiency."""
        return vec(self.arms.dense()) * jnp.sqrt(self.efficiencies)[:, None]

    def restricted(self, index: Array, held: Array, free: Array | float) -> "Information":
        """Restrict to the arms at `index`, which share the part `free` of the budget.

        The weights `held` stay fixed.
        """
        return Information(
            DenseArms(self.arms.take(index).mT), self.gram(held), free * self.efficiencies[index]
        )


def explicit_slopes(rows: Array, like: Blocks) -> Slopes:
    """`Slopes` for one simplex. Row k of `rows` is J_k, flattened from blocks of the shapes in `like`."""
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
    i, j = np.triu_indices(n)  # J is symmetric, so using one triangle halves the largest product of a step.
    upper, lower = (np.eye(n * n, dtype=rows.dtype)[:, place] for place in (i * n + j, j * n + i))
    both, packed = np.maximum(upper, lower), rows @ upper
    return packed, packed @ (both.T @ jnp.kron(left, right) @ both)
