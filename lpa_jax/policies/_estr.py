"""ESTR: Explore Subspace Then Refine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import Offer, Policy, Status, optimal_design, parts, theory, threshold_singular_values
from lpa_jax.arms import ArmSet
from lpa_jax.policies import explore_then_refine

_RANDOM_SUBSETS = 20


@parts.algorithm
def estr(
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
    bases: str = "pivoted",
    reward_unit: float | Array | None = None,
) -> Policy:
    """ESTR: round robin on two bases of features, a rank-r fit of their mean rewards, then LowOFUL.

    With X₀ and Z₀ the chosen row and column features, and Y the table of their pairs' mean rewards:

        Θ̂ = X₀⁻¹ · (the best rank-r approximation of Y) · Z₀⁻ᵀ

    `low_oful` then plays on the subspaces of Θ̂. It needs fixed bilinear arms. The arguments are those of
    `lpa_estr`. By default n₀ is `theory.estr_exploration`, and the offset is `√λ·S* + √λ⊥·σ²·d³·r/(U·n₀)`.

    `bases` picks d1 row and d2 column features. "pivoted" is greedy pivoting. "published" is the rule behind
    the paper's figure: the best conditioned of the heaviest features of the E-optimal design, and of 20
    random subsets. Its bases are worse, so it explores for longer.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.estr(), bandit, 5000).counts.argmax())
        5
    """
    if bases not in ("pivoted", "published"):
        raise ValueError(f'bases must be "pivoted" or "published", not {bases!r}.')

    def units(plan: parts.Exploration) -> parts.Units:
        return parts.Units.of(plan.arms, noise, norm_bound, rank, reward_unit)

    def reward_bound(plan: parts.Exploration) -> Array:
        return norm_bound * units(plan).arm

    def default_exploration(plan: parts.Exploration) -> Array:
        left, right = _bases_of(plan)
        told = {"noise": noise, "norm_bound": norm_bound, "singular_bound": singular_bound}
        conditioning, d = left.inverse_norm * right.inverse_norm, max(plan.arms.shape[1:])
        length = theory.estr_exploration(conditioning, plan.horizon, d, rank, **told)
        return jnp.maximum(length, plan.arms.dimension)

    def fit_table(tally: parts.Tally, plan: parts.Exploration) -> _Fitted:
        (left, right), pairs = _bases_of(plan), plan.round_robin
        table = threshold_singular_values(tally.means[pairs], rank=rank).matrix
        complete = jnp.all(tally.counts[pairs] > 0) | (plan.length >= plan.horizon)
        resolved = Status.UNRESOLVED.unless(jnp.maximum(left.error, right.error) < 0.01)
        status = jnp.maximum(resolved, Status.TOO_FEW_SAMPLES.unless(complete))
        return _Fitted(left.inverse @ table @ right.inverse.T, status)

    def excess(plan: parts.Exploration, outside: Array) -> Array:
        unit, d = units(plan), max(plan.arms.shape[1:])
        return outside**0.5 / unit.arm * noise * (noise / unit.reward) * d**3 * rank / plan.length

    # A log may lack the pairs of the bases, and has information on other arms, so use least squares there.
    off_design = parts.least_squares(rank, noise=noise, reward_bound=reward_bound)
    return explore_then_refine(
        design=_pivoted_pairs if bases == "pivoted" else _published_pairs,
        estimator=parts.from_tally(fit_table, off_design=off_design),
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
    )


class _Fitted(NamedTuple):
    matrix: Array
    status: Array


class _Basis(NamedTuple):
    inverse: Array
    inverse_norm: Array
    error: Array
    """The relative rounding error of the inverse."""


def _basis(features: Array) -> _Basis:
    """Invert d features in d dimensions, after scaling each column to unit size."""
    units = jnp.abs(features).max(axis=0)
    u, s, vt = parts.svd(features / units)
    inverse = vt.T / s @ u.T / units[:, None]
    return _Basis(inverse, parts.svd(inverse)[1][0], jnp.finfo(s.dtype).eps * jnp.linalg.norm(1 / s))


def _bases_of(plan: parts.Exploration) -> tuple[_Basis, _Basis]:
    assert plan.round_robin is not None
    x, z = _features(plan.arms)
    rows, columns = jnp.divmod(plan.round_robin, len(z))
    return _basis(x[rows[:, 0]]), _basis(z[columns[0]])


def _features(arms: ArmSet) -> tuple[Array, Array]:
    if arms.features is None:
        raise ValueError(
            "estr needs bilinear arms; build them with lpa.arms.bilinear(x, z), or use low_estr."
        )
    return arms.features


def _pairs(arms: ArmSet, rows: Array, columns: Array) -> parts.RoundRobin:
    x, z = _features(arms)
    spans = jnp.maximum(_basis(x[rows]).error, _basis(z[columns]).error) < 1 / 16
    return parts.RoundRobin(jnp.where(spans, rows[:, None] * len(z) + columns, len(arms)))


def _pivoted_pairs(arms: ArmSet) -> parts.RoundRobin:
    return _pairs(arms, *map(_pivoted, _features(arms)))


def _published_pairs(arms: ArmSet, key: Array) -> parts.RoundRobin:
    if any(len(side) < side.shape[1] for side in _features(arms)):
        return _pivoted_pairs(arms)
    return _pairs(arms, *map(_published, jax.random.split(key), _features(arms)))


def _pivoted(features: Array) -> Array:
    """Choose d of the features by greedy pivoting."""

    def pivot(rest: Array, _: None) -> tuple[Array, Array]:
        squares = jnp.sum(rest**2, axis=1)
        row = Offer().best(squares)
        rest -= jnp.sum(rest * rest[row], axis=1, keepdims=True) * rest[row] / squares[row]
        return rest.at[row].set(0), row

    return lax.scan(pivot, features / jnp.abs(features).max(), length=features.shape[1])[1]


def _published(key: Array, features: Array) -> Array:
    """The best conditioned of the d heaviest features of the E-optimal design, and of 20 random subsets."""
    (m, d), weights = features.shape, jnp.asarray(optimal_design(features[:, :, None], "E", 1e-3).weights)
    priorities = jnp.concatenate(
        [weights[None], jax.random.uniform(key, (_RANDOM_SUBSETS, m), weights.dtype)]
    )
    subsets = lax.top_k(priorities, d)[1]
    return subsets[jnp.argmax(parts.svd(features[subsets])[1][:, -1])]
