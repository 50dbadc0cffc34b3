"""LowESTR: Explore Subspace Then Refine, with the nuclear norm."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory
from lpa_jax.policies import explore_then_refine


@parts.algorithm
def low_estr(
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
    replay: bool = True,
    penalty: float | Array | None = None,
    tol: float = 1e-3,
    reward_unit: float | Array | None = None,
) -> Policy:
    """LowESTR: the E-optimal design, the nuclear norm, then LowOFUL.

    It is from [Lu, Meisami and Tewari (2021)](https://arxiv.org/abs/2006.02948). The arguments are those of
    `lpa_estr`. By default n₀ is `theory.low_estr_exploration`, `penalty` is `theory.nuclear_penalty`, and the
    offset is `√λ·S* + d·r·λmax(Q)·σ²·S*²/(U·C_min²·n₀·S_r²)`.

    After n₀ pulls from the E-optimal design, `low_oful` plays on the subspaces of

        Θ̂ = argmin ½·Σ_i (y_i − <A_i, Θ>)² + penalty·‖Θ‖*

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.low_estr(), bandit, 5000).counts.argmax())
        5
    """

    def units(plan: parts.Exploration) -> parts.Units:
        return parts.Units.of(plan.arms, noise, norm_bound, rank, reward_unit)

    def reward_bound(plan: parts.Exploration) -> Array:
        return norm_bound * units(plan).arm

    def default_exploration(plan: parts.Exploration) -> Array:
        bounds, d = {"norm_bound": norm_bound, "singular_bound": singular_bound}, max(plan.arms.shape[1:])
        length = theory.low_estr_exploration(plan.c_min, plan.c_max, plan.horizon, d, rank, **bounds)
        return jnp.maximum(units(plan).arm * length, plan.least_length)

    def excess(plan: parts.Exploration, outside: Array) -> Array:
        unit = units(plan)
        c_min, c_max = plan.c_min / unit.arm**2, plan.c_max / unit.arm**2
        error = (noise / unit.reward * (norm_bound / singular_bound) / c_min) ** 2 / plan.length
        return unit.reward * max(plan.arms.shape[1:]) * rank * c_max * error

    return explore_then_refine(
        design="E",
        estimator=parts.nuclear_norm(noise=noise, reward_bound=reward_bound, penalty=penalty),
        rank=rank,
        exploration=default_exploration if exploration is None else exploration,
        noise=noise,
        delta=delta,
        norm_bound=norm_bound,
        ridge=ridge,
        complement_ridge=complement_ridge,
        offset=offset,
        excess=excess if offset is None else None,
        multiplier=multiplier,
        replay=replay,
        tol=tol,
    )
