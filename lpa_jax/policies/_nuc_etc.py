"""Nuc-ETC: Explore Then Commit, with the nuclear norm."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory
from lpa_jax.policies import explore_then_commit


@parts.algorithm
def nuc_etc(
    rank: int = parts.TOLD,
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.05,
    reward_bound: float | Array = parts.TOLD,
    norm_bound: float | Array = parts.TOLD,
    exploration: float | Array | None = None,
    penalty: float | Array | None = None,
    tol: float = 1e-3,
) -> Policy:
    """Nuc-ETC: explore from the E-optimal design, then commit by nuclear-norm least squares.

    It is the baseline for LPA-ETC in [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156):

        n₀ = (σ·r·T / (C_min·S*))^(2/3)
        rounds 1 to n₀:  pull arms from the E-optimal design
        Θ̂ = argmin ½·Σ_i (y_i − <A_i, Θ>)² + penalty·‖Θ‖*
        later rounds:    pull argmax <A, Θ̂>

    Args:
        rank: r.
        noise: σ.
        delta: Has no effect: the published penalty does not depend on δ.
        reward_bound: R_max.
        norm_bound: S*.
        exploration: n₀: by default `theory.nuc_etc_exploration`, and at least 10·r²/C_min and 10·d1·d2.
        penalty: By default `theory.nuclear_penalty`.
        tol: The gap to which the design is solved.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.nuc_etc(), bandit, 5000).counts.argmax())
        5
    """

    def default_exploration(plan: parts.Exploration) -> Array:
        printed = theory.nuc_etc_exploration(
            plan.c_min, plan.horizon, rank, noise=noise, norm_bound=norm_bound
        )
        # With little noise the printed length tends to zero, and the penalty's bias does not.
        c_min = plan.c_min / parts.Units.of(plan.arms).arm ** 2
        return jnp.maximum(printed, 10 * jnp.maximum(rank**2 / c_min, plan.arms.dimension))

    return explore_then_commit(
        design="E",
        estimator=parts.nuclear_norm(noise=noise, reward_bound=reward_bound, penalty=penalty),
        exploration=default_exploration if exploration is None else exploration,
        family="gaussian",
        tol=tol,
    )
