"""Explore the subspace, then refine by LowOFUL. LPA-ESTR, LowESTR and ESTR differ only in their parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import Weights, flat
from lpa_jax.bandits.phases import Phased, factory
from lpa_jax.bandits.protocol import Policy
from lpa_jax.design.optimal import Design
from lpa_jax.linalg.kernels import eigh
from lpa_jax.policies.exploration import (
    Explorer,
    Exploring,
    Length,
    basis_explorer,
    lowpopart_explorer,
    nuclear_explorer,
)
from lpa_jax.policies.optimism import OPTIMISM, Optimist, begin_low_rank
from lpa_jax.policies.parts import empty_tally, optional


class _Constants(NamedTuple):
    """The checked arguments that all three take. `None` stands for a default rule."""

    rank: int
    noise: Any
    delta: Any
    norm_bound: Any
    singular_bound: Any
    exploration: Any
    ridge: Any
    complement_ridge: Any
    offset: Any

    def checked(self) -> "_Constants":
        return _Constants(
            check.whole("rank", self.rank),
            check.number("noise", self.noise),
            check.failure_rate(self.delta),
            check.number("norm_bound", self.norm_bound, positive=True),
            check.number("singular_bound", self.singular_bound, positive=True),
            optional("exploration", self.exploration),
            optional("ridge", self.ridge),
            optional("complement_ridge", self.complement_ridge),
            optional("offset", self.offset, positive=False),
        )

    def length(self, rule: Length) -> Length:
        def n0(arms: ArmSet, horizon: int, design: Design) -> Scalar:
            given = self.exploration
            return jnp.maximum(rule(arms, horizon, design), arms._size) if given is None else given

        return n0


def _explore_then_refine(
    explorer: Explorer,
    c: _Constants,
    excess: Callable[[Exploring, Array], Array],
    replay: bool,
    printed: bool = False,
) -> Policy:
    """`excess(state, λ⊥)` is what the error of the subspaces adds to the offset."""

    def refine(state: Exploring) -> Optimist:
        arms, d, horizon = state.arms, _d(state.arms), state.horizon.astype(state.arms.dtype)
        ridge = c.ridge
        if ridge is None:
            ridge = (c.noise / c.norm_bound) ** 2 * d * c.rank if printed else 1.0
        outside = c.complement_ridge
        if outside is None and printed:
            outside = horizon / (c.rank * jnp.log1p(d * horizon / ridge))
        elif outside is None:
            rest = jnp.maximum(horizon - state.length, 1)
            outside = rest / (d * c.rank * jnp.log1p(rest / ridge))
        offset = ridge**0.5 * c.norm_bound + excess(state, outside) if c.offset is None else c.offset
        tally = state.tally if replay else empty_tally(arms)
        return begin_low_rank(arms, state.estimate, c.rank, (ridge, outside), tally, c.noise, c.delta, offset)

    return Phased(explorer.start, (explorer.phase, OPTIMISM), refine, c.rank).policy()


def _d(arms: ArmSet) -> int:
    return max(arms.shape[1:])


@factory
def lpa_estr(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
    exploration: Scalar | None = None,
    ridge: Scalar | None = None,
    complement_ridge: Scalar | None = None,
    offset: Scalar | None = None,
    printed: bool = False,
    replay: bool | None = None,
    warm: bool | None = None,
    tol: float = 1e-3,
) -> Policy:
    """LPA-ESTR: the B-optimal design, LowPopArt, then LowOFUL. Algorithm 4.

    The defaults are the constants of the published experiment, with `T₂ = T − n₀`.

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        norm_bound: S*, a bound on the nuclear norm of Θ*, and so on the mean rewards.
        singular_bound: S_r, at most the r-th singular value of Θ*.
        exploration: n₀: by default `theory.lpa_estr_exploration`, and at least d1·d2.
        ridge: λ, by default 1.
        complement_ridge: λ⊥, by default `T₂ / (d·r·log(1 + T₂/λ))`.
        offset: Added to the radius; by default `√λ·S* + B·σ²/(n₀·S_r²)`.
        printed: Take the defaults from Algorithm 4 as printed: `λ = σ²·d·r/S*²`,
            `λ⊥ = T/(r·log(1 + dT/λ))`, the offset `√λ·S* + √λ⊥·B·σ²·S*/(n₀·S_r²)`, warm, and no replay.
        replay: Give LowOFUL the exploration samples. By default it gets them.
        warm: Use Warm-LowPopArt. By default it is plain LowPopArt.
        tol: The gap to which the design is solved.
    """
    c = _Constants(
        rank, noise, delta, norm_bound, singular_bound, exploration, ridge, complement_ridge, offset
    )
    c = c.checked()
    if printed and ridge is None and check.concrete(noise) and noise == 0:
        raise ValueError("With printed=True and noise=0 the ridge is zero; pass a positive ridge.")

    def length(arms: ArmSet, horizon: int, design: Design) -> Scalar:
        return theory.lpa_estr_exploration(design.value, horizon, _d(arms), singular_bound=c.singular_bound)

    def excess(state: Exploring, outside: Array) -> Array:
        error = state.geometry * c.noise**2 / (state.length * c.singular_bound**2)
        return outside**0.5 * c.norm_bound * error if printed else error

    warm, replay = printed if warm is None else warm, not printed if replay is None else replay
    explorer = lowpopart_explorer(c.length(length), c.rank, c.noise, c.delta, c.norm_bound, warm, tol)
    return _explore_then_refine(explorer, c, excess, replay, printed)


@factory
def low_estr(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
    exploration: Scalar | None = None,
    ridge: Scalar | None = None,
    complement_ridge: Scalar | None = None,
    offset: Scalar | None = None,
    replay: bool = True,
    penalty: Scalar | None = None,
    tol: float = 1e-3,
) -> Policy:
    """LowESTR (Lu, Meisami and Tewari, 2021): the E-optimal design, the nuclear norm, then LowOFUL.

    The arguments are those of `lpa_estr`. By default n₀ is `theory.low_estr_exploration`, `penalty` is
    `theory.nuclear_penalty`, and the offset is `√λ·S* + d·r·λmax(Q)·σ²·S*²/(C_min²·n₀·S_r²)`.
    """
    c = _Constants(
        rank, noise, delta, norm_bound, singular_bound, exploration, ridge, complement_ridge, offset
    )
    c = c.checked()

    def c_max(arms: ArmSet, weights: Weights) -> Array:
        return eigh(arms._gram(flat(weights)))[0][-1]

    def length(arms: ArmSet, horizon: int, design: Design) -> Scalar:
        bounds = {"norm_bound": c.norm_bound, "singular_bound": c.singular_bound}
        top = c_max(arms, design.weights)
        return theory.low_estr_exploration(design.value, top, horizon, _d(arms), c.rank, **bounds)

    def excess(state: Exploring, outside: Array) -> Array:
        error = (c.noise * c.norm_bound / (state.geometry * c.singular_bound)) ** 2 / state.length
        return _d(state.arms) * c.rank * c_max(state.arms, state.weights) * error

    penalty = optional("penalty", penalty, positive=False)
    explorer = nuclear_explorer(c.length(length), c.noise, c.norm_bound, penalty, tol)
    return _explore_then_refine(explorer, c, excess, replay)


@factory
def estr(
    rank: int = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.2,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
    exploration: Scalar | None = None,
    ridge: Scalar | None = None,
    complement_ridge: Scalar | None = None,
    offset: Scalar | None = None,
    replay: bool = True,
) -> Policy:
    """ESTR (Jun, Willett, Wright and Nowak, 2019): round robin on two bases, then LowOFUL.

    It needs bilinear arms.
    The arguments are those of `lpa_estr`. By default n₀ is `theory.estr_exploration`, and the offset is
    `√λ·S* + √λ⊥·σ²·d³·r/n₀`.
    """
    c = _Constants(
        rank, noise, delta, norm_bound, singular_bound, exploration, ridge, complement_ridge, offset
    )
    c = c.checked()

    def length(arms: ArmSet, horizon: int, design: Design) -> Scalar:
        bounds = {"noise": c.noise, "norm_bound": c.norm_bound, "singular_bound": c.singular_bound}
        return theory.estr_exploration(design.value, horizon, _d(arms), c.rank, **bounds)

    def excess(state: Exploring, outside: Array) -> Array:
        return outside**0.5 * c.noise**2 * _d(state.arms) ** 3 * c.rank / state.length

    return _explore_then_refine(basis_explorer(c.length(length), c.rank), c, excess, replay)
