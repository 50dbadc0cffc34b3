"""LPA-ESTR: Explore Subspace Then Refine, with LowPopArt."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory
from lpa_jax.policies import explore_then_refine


@parts.algorithm
def lpa_estr(
    rank: int = parts.TOLD,
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    norm_bound: float | Array = parts.TOLD,
    singular_bound: float | Array = parts.TOLD,
    exploration: float | Array | None = None,
    ridge: float | Array | None = None,
    complement_ridge: float | Array | None = None,
    offset: float | Array | None = None,
    multiplier: float | Array = 1.0,
    printed: bool = False,
    replay: bool | None = None,
    warm: bool | None = None,
    tol: float = 1e-3,
    reward_unit: float | Array | None = None,
    complement: str = "keep",
) -> Policy:
    """LPA-ESTR: the B-optimal design, LowPopArt, then LowOFUL.

    This is Algorithm 4 of [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156). With B = B_min and
    d = max(d1, d2):

        n₀ = U·√(√d·B·T) / S_r
        rounds 1 to n₀:  pull arms from the B-optimal design
        later rounds:    low_oful on the top r singular vectors of LowPopArt's estimate

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        norm_bound: S*, a bound on the nuclear norm of Θ*, and so on the mean rewards.
        singular_bound: S_r, at most the r-th singular value of Θ*.
        exploration: n₀: by default U times `theory.lpa_estr_exploration`, and at least
            `parts.Exploration.least_length`.
        ridge: λ, as in `oful`.
        complement_ridge: λ⊥, by default `T₂ / (d·r·log(1 + T₂/λ))`.
        offset: Added to the radius; by default `√λ·S* + U·B·σ²/(n₀·S_r²)`.
        multiplier: Scales the whole radius.
        printed: Take the defaults from Algorithm 4 as printed: `U = 1`, `λ = σ²·d·r/S*²`,
            `λ⊥ = T/(r·log(1 + dT/λ))`, the offset `√λ·S* + √λ⊥·B·σ²·S*/(n₀·S_r²)`, warm, and no replay.
        replay: Give LowOFUL the exploration samples. By default it gets them.
        warm: Estimate by `warm_lowpopart`. By default it is plain `lowpopart`.
        tol: The gap to which the design is solved.
        reward_unit: U, the size of a reward, which the paper takes to be one. By default it is that of
            `parts.Units`, so that play does not depend on the rewards' unit.
        complement: "keep" is the paper's algorithm. "drop" suits large bilinear and entry arms: see
            `explore_then_refine`.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lpa_estr(), bandit, 5000).counts.argmax())
        5
    """
    if printed and ridge is None and isinstance(noise, float) and noise == 0:
        raise ValueError("With printed=True and noise=0 the ridge is zero; pass a positive ridge.")
    if printed and complement == "drop":
        raise ValueError(
            'The printed constants are for the complement that is kept; leave out printed or "drop".'
        )

    def units(plan: parts.Exploration) -> parts.Units:
        stated = 1.0 if printed and reward_unit is None else reward_unit
        return parts.Units.of(plan.arms, noise, norm_bound, rank, stated)

    def reward_bound(plan: parts.Exploration) -> Array:
        return norm_bound * units(plan).arm

    def default_exploration(plan: parts.Exploration) -> Array:
        d = max(plan.arms.shape[1:])
        length = theory.lpa_estr_exploration(plan.hardness, plan.horizon, d, singular_bound=singular_bound)
        return jnp.maximum(units(plan).reward * length, plan.least_length)

    def inner_ridge(plan: parts.Exploration) -> float | Array:
        if ridge is not None:
            return ridge
        return (
            (noise / norm_bound) ** 2 * max(plan.arms.shape[1:]) * rank if printed else units(plan).arm ** 2
        )

    def printed_complement_ridge(plan: parts.Exploration) -> Array:
        horizon, d = plan.horizon.astype(plan.arms.dtype), max(plan.arms.shape[1:])
        return horizon / (rank * jnp.log1p(d * horizon / inner_ridge(plan)))

    def excess(plan: parts.Exploration, outside: Array) -> Array:
        error = plan.hardness * (noise / singular_bound) ** 2 / plan.length
        return outside**0.5 * norm_bound * error if printed else units(plan).reward * error

    return explore_then_refine(
        design="B",
        estimator=parts.lowpopart(
            rank, noise=noise, reward_bound=reward_bound, delta=delta, warm=printed if warm is None else warm
        ),
        rank=rank,
        exploration=default_exploration if exploration is None else exploration,
        noise=noise,
        delta=delta,
        norm_bound=norm_bound,
        ridge=inner_ridge,
        complement_ridge=printed_complement_ridge
        if printed and complement_ridge is None
        else complement_ridge,
        offset=offset,
        excess=excess if offset is None else None,
        multiplier=multiplier,
        replay=not printed if replay is None else replay,
        tol=tol,
        complement=complement,
    )
