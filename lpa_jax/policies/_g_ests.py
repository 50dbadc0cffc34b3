"""G-ESTS: Generalised Explore Subspace Then Subtract."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Policy, parts, theory
from lpa_jax.arms import ArmSet


@parts.algorithm
def g_ests(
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
    multiplier: float | Array = 1.0,
    batch: int = 8,
    growth: float = 0.1,
    reward_unit: float | Array | None = None,
) -> Policy:
    """G-ESTS: the first stage of `g_estt`, then `glm_ucb` on the `r·(d1 + d2 − r)` coordinates that it keeps.

    With U and V the top r singular vectors of the `parts.stein` estimate, the second stage sees each arm as

        (UᵀAV, UᵀAV⊥, U⊥ᵀAV),   without the block U⊥ᵀAV⊥

    It is from [Kang, Hsieh and Lee (2022)](https://arxiv.org/abs/2401.07298), who allow any generalised
    linear bandit in the second stage. **None of its constants could be checked against that paper.** The
    arguments are those of `g_estt`. What the first stage misses of Θ* is never learnt, so too short an
    exploration makes the regret linear. Bilinear and entry arms stay in Kronecker form throughout. If they
    change and d1·d2 is above 1,024, a ridge fit of rank r stands in for Stein's estimator.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.g_ests(), bandit, 5000).counts.argmax())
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
        penalty = parts.Units.of(explored.plan.arms).arm ** 2 if ridge is None else ridge

        def optimism(arms: ArmSet, tally: parts.Tally) -> parts.Phase:
            return parts.generalised_optimism(
                arms,
                tally,
                penalty,
                link=link,
                delta=delta / 2,
                offset=penalty**0.5 * norm_bound,
                multiplier=multiplier,
                batch=batch,
                growth=growth,
            )

        return parts.without_complement(explored.plan.arms, explored.tally, explored.estimate, rank, optimism)

    length = default_exploration if exploration is None else exploration
    estimator = parts.stein(rank, link, delta=delta)
    return parts.explore_first("uniform", estimator, length, then=refine, complement="drop")
