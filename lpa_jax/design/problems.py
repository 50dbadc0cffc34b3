"""Each design problem as a saddle point, in the form that mirror descent takes.

A problem minimises the top eigenvalue of some blocks M(π) over one or two simplices. For a dual W ⪰ 0 with
unit trace, `f = <W, M(π)>` is at most that eigenvalue, and `f / Π max(ratio)` is at most its minimum, where
each simplex's `ratio` is `−∇f / f`. The bound holds because 1/f is concave and homogeneous in π.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import record
from lpa_jax.arms.sets import ArmSet, DenseArms, EntryArms, PairArms
from lpa_jax.arms.whitening import sides, whiten
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import partial_traces, unvec, vec

Blocks: TypeAlias = tuple[Array, ...]


class Point(NamedTuple):
    """A problem at one design."""

    blocks: Blocks
    """M(π). A vector stands for a diagonal matrix."""
    gains: Callable[[Blocks], Blocks]
    """For a dual W, `−∇f` on each simplex."""
    rounding: Array
    """An estimate of the relative rounding error in both bounds."""
    leverage: Callable[[], Blocks]
    """`aᵀ Q⁻¹ a` on each simplex. A weight matters once it nears the reciprocal of this."""


Model: TypeAlias = Callable[[Blocks], Point]


@record
class FullProblem:
    """All designs on the arms. Shares π of a budget give the information weights `taken + π·yields`."""

    arms: ArmSet
    taken: Array
    yields: Array

    def start(self) -> Blocks:
        """Weights that favour short arms: the best design on an orthogonal set, and never singular."""
        if isinstance(self.arms, PairArms):
            rows, columns = _feature_lengths(self.arms)
            lengths = jnp.outer(rows, columns).ravel()
        else:
            lengths = _lengths(self.arms)
        return (_favour_short(lengths * jnp.sqrt(self.yields)),)

    def model(self, criterion: str, near: Blocks) -> Model:
        """The problem in coordinates that are well conditioned around the design `near`."""
        near_weights = self.taken + near[0] * self.yields
        if isinstance(self.arms, EntryArms):
            at = _diagonal(self.arms, criterion)
        else:
            at = _dense(self.arms, criterion, near_weights)

        def point(shares: Blocks) -> Point:
            found = at(self.taken + shares[0] * self.yields)
            return found._replace(
                gains=lambda dual: (found.gains(dual)[0] * self.yields,),
                leverage=lambda: (found.leverage()[0] * self.yields,),
            )

        return point


@record
class ProductProblem:
    """B over the product designs on bilinear arms, where it is log-convex in the two factors."""

    arms: PairArms

    def start(self) -> Blocks:
        return tuple(map(_favour_short, _feature_lengths(self.arms)))

    def model(self, criterion: str, near: Blocks) -> Model:
        factors = [_dense(side, "E", w) for side, w in self._sides(near)]  # their blocks are Qx⁻¹ and Qz⁻¹

        def point(weights: Blocks) -> Point:
            x, z = (at(w) for at, w in zip(factors, weights, strict=True))

            def gains(dual: Blocks) -> Blocks:
                terms = _hardness_terms(x, z, dual)
                rows = sum(gx * (weights[1] @ gz) for gx, gz in terms)
                return jnp.asarray(rows), jnp.asarray(sum(gz * (weights[0] @ gx) for gx, gz in terms))

            gx, gz = x.blocks[0], z.blocks[0]
            blocks = jnp.trace(gz) * gx, jnp.trace(gx) * gz
            return Point(blocks, gains, x.rounding + z.rounding, lambda: x.leverage() + z.leverage())

        return point

    def largest_gain(self, weights: Blocks, dual: Blocks) -> Array:
        """The maximum of `−∇f` over all pairs, for the certificate against every design."""
        x, z = (_dense(side, "E", w)(w) for side, w in self._sides(weights))
        (a, b), (c, d) = _hardness_terms(x, z, dual)
        return jnp.max(a[:, None] * b + c[:, None] * d)

    def _sides(self, weights: Blocks) -> list[tuple[DenseArms, Array]]:
        return list(zip(sides(self.arms), weights, strict=True))


def _hardness_terms(x: Point, z: Point, dual: Blocks) -> list[tuple[Array, Array]]:
    """Under a product design, the gain of pair (i, j) is a sum of two outer products."""
    eye_x, eye_z = (jnp.eye(len(w), dtype=w.dtype) for w in dual)
    return [
        (x.gains((dual[0],))[0], z.gains((eye_z,))[0]),
        (x.gains((eye_x,))[0], z.gains((dual[1],))[0]),
    ]


def _lengths(arms: ArmSet) -> Array:
    assert isinstance(arms, DenseArms)
    return jnp.linalg.norm(arms.flat, axis=1)


def _feature_lengths(arms: PairArms) -> list[Array]:
    if isinstance(arms, EntryArms):
        return [jnp.ones(size, arms.dtype) for size in arms.grid]
    return [_lengths(side) for side in sides(arms)]


def _favour_short(lengths: Array) -> Array:
    relative = lengths / lengths.max()
    weights = jnp.where(lengths > 0, 1 / jnp.maximum(relative, 1e-4), 0)
    return weights / weights.sum()


def _dense(arms: ArmSet, criterion: str, near: Array) -> Callable[[Array], Point]:
    white, change = whiten(arms, near)
    p, eps = arms.dimension, jnp.finfo(arms.dtype).eps
    # Whitening perturbs the arms by about eps times the cancellation in it.
    lengths = jnp.sqrt(jnp.diag(lax.stop_gradient(arms).gram(near)))
    cancellation = jnp.linalg.norm(change * lengths[:, None], axis=0).max()

    def point(weights: Array) -> Point:
        gram = white.gram(weights)
        inner = cholesky_inverse_root(gram)
        root = change @ inner  # Q⁻¹ = root rootᵀ
        rounding = 4 * eps * (4 + cancellation + jnp.max(jnp.sum(inner**2, axis=1) * jnp.diag(gram)))

        def leverage() -> Blocks:
            return (white.quadratic(inner @ inner.T),)

        if criterion == "D":
            value = jnp.exp(2 * jnp.mean(jnp.log(jnp.diag(root))))  # det(Q)^(-1/p); root is triangular
            return Point((value[None],), lambda _: (value / p * leverage()[0],), rounding, leverage)

        def gains(dual: Blocks) -> Blocks:
            solve = inner @ root.T  # a white arm times this is vec(H_k)
            if criterion == "B":
                h = unvec(solve, arms.shape)
                weighted = vec(jnp.einsum("ab,qbc->qac", dual[0], h) + h @ dual[1])
            else:
                weighted = solve @ dual[0] if criterion == "E" else solve
            return (white.quadratic(weighted @ solve.T),)

        if criterion == "B":
            return Point(partial_traces(root, arms.shape), gains, rounding, leverage)
        return Point(
            (root @ root.T if criterion == "E" else jnp.sum(root**2)[None],), gains, rounding, leverage
        )

    return point


def _diagonal(arms: EntryArms, criterion: str) -> Callable[[Array], Point]:
    def point(weights: Array) -> Point:
        inverse, table = 1 / weights, arms.combine(1 / weights)
        mean = jnp.exp(jnp.mean(jnp.log(inverse)))
        forms: dict[str, tuple[Blocks, Callable[[Blocks], Array]]] = {
            "B": ((table.sum(1), table.sum(0)), lambda w: ((w[0][:, None] + w[1]) * table**2).ravel()),
            "E": ((inverse,), lambda w: w[0] * inverse**2),
            "A": ((inverse.sum()[None],), lambda _: inverse**2),
            "D": ((mean[None],), lambda _: mean * inverse / len(arms)),
        }
        blocks, gain = forms[criterion]
        rounding = jnp.asarray(32 * jnp.finfo(arms.dtype).eps, arms.dtype)
        return Point(blocks, lambda dual: (gain(dual),), rounding, lambda: (inverse,))

    return point
