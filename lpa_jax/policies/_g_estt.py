"""G-ESTT: Generalised Explore Subspace Then Transform."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory


@parts.algorithm
def g_estt(
    rank: int = parts.TOLD,
    *,
    family: str = parts.TOLD,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    norm_bound: float | Array = parts.TOLD,
    singular_bound: float | Array = parts.TOLD,
    link_bound: float | Array | None = parts.TOLD,
    exploration: float | Array | None = None,
    ridge: float | Array | None = None,
    complement_ridge: float | Array | None = None,
    offset: float | Array | None = None,
    multiplier: float | Array = 1.0,
    batch: int = 8,
    growth: float = 0.1,
    reward_unit: float | Array | None = None,
) -> Policy:
    """G-ESTT: explore uniformly, find the subspaces by Stein's method, then run GLM-UCB with a ridge outside.

    After n₀ uniform pulls, with m the family's mean function and ψ the map `catoni`:

        Θ̂ = 1/(n₀ν)·Σ_i ψ(ν·(y_i − m(0))·unvec(Q⁻¹ vec(A_i)))

    `glm_ucb` then plays with the ridge λ⊥ on the block outside both subspaces of Θ̂, and λ elsewhere.

    It is from [Kang, Hsieh and Lee (2022)](https://arxiv.org/abs/2401.07298). **None of its constants could
    be checked against that paper.** The stages are `parts.stein` and `parts.generalised_optimism`, which
    gets the exploration's samples and δ/2. The paper's soft threshold moves no singular vector, so it is left
    out. On changing arms it keeps every round. The arguments that are not listed are those of `glm_ucb`.

    Args:
        rank: r.
        singular_bound: S_r, at most the r-th singular value of Θ*.
        exploration: n₀: by default U times `theory.g_estt_exploration`, and at least
            `parts.Exploration.least_length`.
        complement_ridge: λ⊥: by default `x·λ/log(1 + x)`, for `x = c·T/(k·λ)` and `k = r·(d1 + d2 − r)`.
        offset: By default `√λ·S* + √λ⊥·S⊥`, with `S⊥ = U³·M·(d1 + d2)·r·log((d1 + d2)/δ)/(n₀·S_r²)`.
        reward_unit: U, as in `lpa_estr`. For clicks and counts it is one by default.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.g_estt(), bandit, 5000).counts.argmax())
        5
    """
    link = parts.Link.of(family, norm_bound if link_bound is None else link_bound, noise)

    def units(plan: parts.Exploration) -> parts.Units:
        # The link scale of clicks and counts has no unit.
        stated = 1.0 if reward_unit is None and family != "gaussian" else reward_unit
        return parts.Units.of(plan.arms, noise, norm_bound, rank, stated)

    def default_exploration(plan: parts.Exploration) -> Array:
        told = {"delta": delta, "singular_bound": singular_bound}
        length = theory.g_estt_exploration(
            plan.score_variance, plan.horizon, *plan.arms.shape[1:], rank, **told
        )
        return jnp.maximum(units(plan).reward * length, plan.least_length)

    def refine(explored: parts.Explored) -> parts.Phase:
        plan, sides = explored.plan, sum(explored.plan.arms.shape[1:])
        unit = units(plan)
        inside = unit.arm**2 if ridge is None else ridge
        information = link.least_slope * plan.horizon * unit.arm**2 / (rank * (sides - rank) * inside)
        outside = (
            inside * information / jnp.log1p(information) if complement_ridge is None else complement_ridge
        )
        variance = plan.score_variance * (unit.reward / singular_bound) ** 2 / plan.length
        complement_bound = unit.reward / unit.arm * variance * sides * rank * jnp.log(sides / delta)

        subspaces = parts.Subspaces.of(explored.estimate, rank)
        return parts.generalised_optimism(
            plan.arms,
            explored.tally,
            subspaces.by_block(inner=inside, cross=inside, complement=outside),
            subspaces=subspaces,
            link=link,
            delta=delta / 2,
            offset=inside**0.5 * norm_bound + outside**0.5 * complement_bound if offset is None else offset,
            multiplier=multiplier,
            batch=batch,
            growth=growth,
        )

    length = default_exploration if exploration is None else exploration
    return parts.explore_first("uniform", parts.stein(rank, link, delta=delta), length, then=refine)
