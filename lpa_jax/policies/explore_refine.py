"""Explore the subspace, then refine by LowOFUL. LPA-ESTR, LowESTR and ESTR differ only in their parts."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar, compiled
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.weights import Weights, flat
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phased
from lpa_jax.bandits.protocol import Policy
from lpa_jax.design.optimal import Design
from lpa_jax.linalg.kernels import eigvalsh
from lpa_jax.policies.exploration import LOWPOPART, NUCLEAR, Explorer, Exploring, Length
from lpa_jax.policies.optimism import OPTIMISM, Confidence, Optimist, begin_low_rank
from lpa_jax.policies.parts import empty_tally
from lpa_jax.policies.round_robin import ROUND_ROBIN

Excess = Callable[[Exploring, Array], Array]
"""What the error of the subspaces adds to the offset, given λ⊥."""


def _d(arms: ArmSet) -> int:
    return max(arms.shape[1:])


def _ridges(state: Exploring, printed: bool) -> tuple[Array, Array]:
    """λ and λ⊥."""
    options, d, horizon = state.options, _d(state.arms), state.horizon.astype(state.arms.dtype)
    ridge, rest = options.ridge, jnp.maximum(horizon - state.length, 1)
    if ridge is None:
        ridge = (
            (options.noise / options.norm_bound) ** 2 * d * options.rank if printed else jnp.ones_like(rest)
        )
    if options.complement_ridge is not None:
        return ridge, options.complement_ridge
    if printed:
        return ridge, horizon / (options.rank * jnp.log1p(d * horizon / ridge))
    return ridge, rest / (d * options.rank * jnp.log1p(rest / ridge))


@compiled("excess")
def _refine(excess: Excess, state: Exploring) -> Optimist:
    options, printed = state.options, getattr(state.options, "printed", False)
    ridges, offset = _ridges(state, printed), options.offset
    if offset is None:
        offset = ridges[0] ** 0.5 * options.norm_bound + excess(state, ridges[1])
    replay = not printed if options.replay is None else options.replay
    tally = state.tally if replay else empty_tally(state.arms)
    radius = Confidence(options.noise, options.delta, offset)
    return begin_low_rank(state.arms, state.estimate, options.rank, ridges, tally, radius)


def _two_stage(name: str, explorer: Explorer, rule: Length, excess: Excess) -> Phased:
    def length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
        return jnp.maximum(rule(arms, horizon, design, options), arms.dimension)

    return Phased(
        name, explorer.lasting(length), (explorer.phase, OPTIMISM), functools.partial(_refine, excess)
    )


def _lpa_length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
    return theory.lpa_estr_exploration(design.value, horizon, _d(arms), singular_bound=options.singular_bound)


def _lpa_excess(state: Exploring, outside: Array) -> Array:
    options = state.options
    error = state.geometry * (options.noise / options.singular_bound) ** 2 / state.length
    return outside**0.5 * options.norm_bound * error if options.printed else error


def _c_max(arms: ArmSet, weights: Weights) -> Array:
    return eigvalsh(arms.gram(flat(weights)))[-1]


def _low_length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
    told = {"norm_bound": options.norm_bound, "singular_bound": options.singular_bound}
    c_max = _c_max(arms, design.weights)
    return theory.low_estr_exploration(design.value, c_max, horizon, _d(arms), options.rank, **told)


def _low_excess(state: Exploring, outside: Array) -> Array:
    options = state.options
    error = (
        options.noise * (options.norm_bound / options.singular_bound) / state.geometry
    ) ** 2 / state.length
    return _d(state.arms) * options.rank * _c_max(state.arms, state.weights) * error


def _estr_length(arms: ArmSet, horizon: Array, design: Design, options: Options) -> Array:
    told = {
        "noise": options.noise,
        "norm_bound": options.norm_bound,
        "singular_bound": options.singular_bound,
    }
    return theory.estr_exploration(design.value, horizon, _d(arms), options.rank, **told)


def _estr_excess(state: Exploring, outside: Array) -> Array:
    return outside**0.5 * state.options.noise**2 * _d(state.arms) ** 3 * state.options.rank / state.length


def _rule_for_bases(name: str, value: Any) -> str:
    if value not in ("pivoted", "published"):
        raise ValueError(f'bases must be "pivoted" or "published", not {value!r}.')
    return value


_LPA_ESTR = _two_stage("lpa_estr", LOWPOPART, _lpa_length, _lpa_excess)
_LOW_ESTR = _two_stage("low_estr", NUCLEAR, _low_length, _low_excess)
_ESTR = _two_stage("estr", ROUND_ROBIN, _estr_length, _estr_excess)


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

    The defaults are the constants of the published experiment, with `T₂ = T − n₀`. Its n₀ and the second
    term of its offset take σ to be one: in other units of reward, pass `exploration` and `offset`. The proof
    of the regret bound covers `printed=True` only.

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

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lpa_estr(), bandit, 5000).counts.argmax())
        5
    """
    if printed and ridge is None and check.concrete(noise) and noise == 0:
        raise ValueError("With printed=True and noise=0 the ridge is zero; pass a positive ridge.")
    return _LPA_ESTR.policy(locals())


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
    `theory.nuclear_penalty`, and the offset is `√λ·S* + d·r·λmax(Q)·σ²·S*²/(C_min²·n₀·S_r²)`. As published,
    that second term takes rewards to be of unit size; in other units, pass `offset`.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.low_estr(), bandit, 5000).counts.argmax())
        5
    """
    return _LOW_ESTR.policy(locals())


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
    bases: str = "pivoted",
) -> Policy:
    """ESTR (Jun, Willett, Wright and Nowak, 2019): round robin on two bases, then LowOFUL.

    It needs bilinear arms. The arguments are those of `lpa_estr`. By default n₀ is `theory.estr_exploration`,
    and the offset is `√λ·S* + √λ⊥·σ²·d³·r/n₀`. As published, that second term takes rewards to be of unit
    size; in other units, pass `offset`.

    `bases` picks d1 row and d2 column features. "pivoted" is greedy pivoting. "published" is the rule behind
    the paper's figure: the best conditioned of the heaviest features of the E-optimal design, and of 20
    random subsets. Its bases are worse, so it explores for longer.

    Example:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.estr(), bandit, 5000).counts.argmax())
        5
    """
    return _ESTR.policy(locals(), bases=_rule_for_bases)
