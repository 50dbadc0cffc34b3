"""LPA-ETC: Explore Then Commit, with LowPopArt."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory
from lpa_jax.policies import explore_then_commit


@parts.algorithm
def lpa_etc(
    rank: int = parts.TOLD,
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.05,
    reward_bound: float | Array = parts.TOLD,
    exploration: float | Array | None = None,
    warm: bool = True,
    tol: float = 1e-3,
) -> Policy:
    """LPA-ETC: explore from the B-optimal design, then commit to LowPopArt's best arm.

    This is Algorithm 3 of [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156). With B = B_min:

        n₀ = (σ²·r²·B·T² / R_max²)^(1/3)
        rounds 1 to n₀:  pull arms from the B-optimal design
        Θ̂ = warm_lowpopart of those samples
        later rounds:    pull argmax <A, Θ̂>

    Args:
        rank: r.
        noise: σ.
        delta: δ.
        reward_bound: R_max.
        exploration: n₀: by default `theory.lpa_etc_exploration`, and at least 10·r²·B_min and 10·d1·d2.
        warm: Estimate by `warm_lowpopart`, and not by plain `lowpopart`.
        tol: The gap to which the design is solved.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.lpa_etc(), bandit, 5000).counts.argmax())
        5
    """

    def default_exploration(plan: parts.Exploration) -> Array:
        printed = theory.lpa_etc_exploration(
            plan.hardness, plan.horizon, rank, noise=noise, reward_bound=reward_bound
        )
        # With little noise the printed length tends to zero, and the Catoni bias does not.
        hardness = plan.hardness * parts.Units.of(plan.arms).arm ** 2
        return jnp.maximum(printed, 10 * jnp.maximum(rank**2 * hardness, plan.arms.dimension))

    return explore_then_commit(
        design="B",
        estimator=parts.lowpopart(rank, noise=noise, reward_bound=reward_bound, delta=delta, warm=warm),
        exploration=default_exploration if exploration is None else exploration,
        family="gaussian",
        tol=tol,
    )
