"""LowOFUL: OFUL with a large ridge outside given subspaces."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import Policy, parts
from lpa_jax.arms import ArmSet


@parts.algorithm(norm_bound="nonnegative")
def low_oful(
    estimate: ArrayLike,
    rank: int = parts.TOLD,
    *,
    complement_ridge: float | Array,
    complement_bound: float | Array = 0.0,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    multiplier: float | Array = 1.0,
) -> Policy:
    """LowOFUL: OFUL that expects Θ* to be small outside given subspaces.

    It is from [Jun, Willett, Wright and Nowak (2019)](https://arxiv.org/abs/1901.02470). With U and V the top
    singular vectors of `estimate`, it plays `oful` on `a = vec([U U⊥]ᵀ A [V V⊥])`, with

        Λ = λ⊥ on the block outside both subspaces, and λ elsewhere
        offset = √λ·S* + √λ⊥·B⊥

    Args:
        estimate: A (d1, d2) matrix whose top `rank` singular vectors give the subspaces.
        rank: r.
        complement_ridge: λ⊥, the ridge on the block outside both subspaces.
        complement_bound: B⊥, a bound on the norm of Θ* in that block.
        noise: σ.
        delta: δ.
        ridge: λ, the ridge elsewhere, as in `oful`.
        norm_bound: S*.
        multiplier: Scales the whole radius.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> policy = lpa.policies.low_oful(bandit.theta, complement_ridge=100)
        >>> int(lpa.simulate(key, policy, bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        if jnp.shape(estimate) != arms.shape[1:]:
            raise ValueError(
                f"estimate has shape {jnp.shape(estimate)}; pass one of the arms' shape, {arms.shape[1:]}."
            )
        like = arms.take(jnp.int32(0)).dtype  # This is complex for Hermitian arms.
        if jnp.iscomplexobj(estimate) and not jnp.issubdtype(like, jnp.complexfloating):
            raise ValueError("estimate is complex, and the arms are real; pass a real one.")
        subspaces = parts.Subspaces.of(jnp.asarray(estimate, like), rank)
        inside = parts.Units.of(arms).arm ** 2 if ridge is None else ridge
        ridges = subspaces.by_block(inner=inside, cross=inside, complement=complement_ridge)
        bias = inside**0.5 * norm_bound + complement_ridge**0.5 * complement_bound
        regression = parts.Ridge.start(arms, ridges, subspaces=subspaces)
        return parts.Optimism(regression, noise=noise, delta=delta, offset=bias, multiplier=multiplier)

    return parts.phased(start, changing_arms=True)
