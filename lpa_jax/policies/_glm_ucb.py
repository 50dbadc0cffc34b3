"""GLM-UCB: upper confidence bounds for a generalised linear model."""

from jax import Array

from lpa_jax import Policy, parts
from lpa_jax.arms import ArmSet


@parts.algorithm
def glm_ucb(
    *,
    family: str = parts.TOLD,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    link_bound: float | Array | None = parts.TOLD,
    multiplier: float | Array = 1.0,
    batch: int = 8,
    growth: float = 0.1,
) -> Policy:
    """The generalised linear UCB that `g_estt` and `g_ests` end in, on the flattened arms.

    With m the family's mean function, c ≤ m' ≤ k, and θ̂ the maximum likelihood under the penalty `λ‖θ‖²/2`:

        pull argmax m(aᵀθ̂) + β·√(aᵀV⁻¹a),   V = (λ/c)·I + Σ aaᵀ
        β = (k/c)·(σ·√(log(det V / det((λ/c)·I)) + 2·log(1/δ)) + √(cλ)·S*)

    It goes back to [Filippi, Cappé, Garivier and Szepesvári (2010)](https://papers.nips.cc/paper/4166), and
    has the form of [Kang, Hsieh and Lee (2022)](https://arxiv.org/abs/2401.07298). The rule is that of
    `parts.generalised_optimism`, with Λ = λI and the offset `√λ·S*`. Its constants could not be checked
    against either paper. For Gaussian rewards it is `oful`.

    For clicks and counts on changing arms it keeps every round, so its memory grows with the horizon.

    Args:
        family: As in `Samples`.
        noise: σ, for Gaussian rewards.
        delta: δ.
        ridge: λ, as in `oful`.
        norm_bound: S*, a bound on the norm of Θ*.
        link_bound: A bound on `|<A, Θ*>|`. If it is neither given nor told, it is S*. For clicks and
            counts the radius grows exponentially with it.
        multiplier: Scales the whole radius.
        batch: The fewest rounds between fits, for clicks and counts.
        growth: After t rounds, the next fit comes `max(batch, growth·t)` rounds later. `batch=1, growth=0`
            fits in every round, as the papers do.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]), family="bernoulli")
        >>> int(lpa.simulate(key, lpa.policies.glm_ucb(family="bernoulli"), bandit, 5000).counts.argmax())
        5
    """
    keeps_rounds = family != "gaussian"

    def start(key: Array, arms: ArmSet, horizon: int) -> parts.Phase:
        penalty = parts.Units.of(arms).arm ** 2 if ridge is None else ridge
        return parts.generalised_optimism(
            arms,
            parts.Tally.start(arms, keep=horizon if keeps_rounds else None),
            penalty,
            link=parts.Link.of(family, norm_bound if link_bound is None else link_bound, noise),
            delta=delta,
            offset=penalty**0.5 * norm_bound,
            multiplier=multiplier,
            batch=batch,
            growth=growth,
        )

    return parts.phased(start, changing_arms=True, keeps_rounds=keeps_rounds)
