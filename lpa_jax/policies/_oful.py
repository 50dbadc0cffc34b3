"""OFUL: Optimism in the Face of Uncertainty for Linear bandits."""

from jax import Array

from lpa_jax import Policy, parts
from lpa_jax.arms import ArmSet


@parts.algorithm(norm_bound="nonnegative")
def oful(
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    offset: float | Array | None = None,
    multiplier: float | Array = 1.0,
) -> Policy:
    """OFUL: the optimistic linear bandit, on the flattened arms `a = vec(A)`.

    It is from [Abbasi-Yadkori, Pál and Szepesvári (2011)](https://arxiv.org/abs/1102.2670). In each round:

        V = Λ + Σ aaᵀ,   θ̂ = V⁻¹·Σ y·a
        β = σ·√(log(det V / det Λ) + 2·log(1/δ)) + offset
        pull argmax aᵀθ̂ + β·√(aᵀV⁻¹a)

    With fewer dense arms than d1·d2 it works in their span, which changes no choice.

    Args:
        noise: σ.
        delta: δ.
        ridge: λ, with Λ = λI. It is in the units of a squared arm, and by default `parts.Units.arm²`.
        norm_bound: S*, a bound on the norm of Θ*.
        offset: By default `√λ·S*`.
        multiplier: Scales the whole radius. Below 1 the guarantee is lost, and the regret often falls.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.oful(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        penalty = parts.Units.of(arms).arm ** 2 if ridge is None else ridge
        bias = penalty**0.5 * norm_bound if offset is None else offset
        regression = parts.Ridge.start(arms, penalty)
        return parts.Optimism(regression, noise=noise, delta=delta, offset=bias, multiplier=multiplier)

    return parts.phased(start, changing_arms=True)
