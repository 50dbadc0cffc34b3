"""ESTR's first phase: go round the pairs of two bases of features, then fit rank r to their mean rewards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import replace
from lpa_jax.arms.sets import ArmSet, PairArms
from lpa_jax.arms.weights import flat
from lpa_jax.arms.whitening import sides
from lpa_jax.bandits.options import Options
from lpa_jax.bandits.phases import Phase
from lpa_jax.design.optimal import Design, optimal_design
from lpa_jax.estimators.estimate import truncate
from lpa_jax.linalg.kernels import invert_small, singular_values
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.policies.exploration import (
    BLOCK,
    Explorer,
    Exploring,
    Length,
    begin,
    ended,
    whole_phase,
    with_fitted_estimate,
)
from lpa_jax.policies.parts import absorb_into_tally, first_best

_RANDOM_SUBSETS = 20


class _Basis(NamedTuple):
    rows: Array
    """Which d of the features."""
    inverse: Array
    inverse_norm: Array
    """NaN if they do not span."""
    resolved: Array


def _basis(features: Array, rows: Array) -> _Basis:
    units, eps = unit_of(features, axis=0), jnp.finfo(features.dtype).eps
    scaled_inverse = invert_small(features[rows] / units)
    inverse, error = scaled_inverse / units[:, None], eps * jnp.linalg.norm(scaled_inverse)
    return _Basis(
        rows, inverse, jnp.where(error < 1 / 16, singular_values(inverse)[0], jnp.nan), error < 0.01
    )


def _pivoted(features: Array) -> Array:
    """d rows by greedy pivoting."""

    def pivot(rest: Array, _: None) -> tuple[Array, Array]:
        squares = jnp.sum(rest**2, axis=1)
        row = first_best(squares)
        rest -= jnp.sum(rest * rest[row], axis=1, keepdims=True) * rest[row] / squares[row]
        return rest.at[row].set(0), row

    return lax.scan(pivot, features / unit_of(features), length=features.shape[1])[1]


def _published(key: Array, side: ArmSet, features: Array) -> Array:
    """The best conditioned of the d heaviest features of the E-optimal design, and of 20 random subsets."""
    (m, d), weights = features.shape, flat(optimal_design(side, "E", 1e-3).weights)
    priorities = jnp.concatenate(
        [weights[None], jax.random.uniform(key, (_RANDOM_SUBSETS, m), weights.dtype)]
    )
    subsets = lax.top_k(priorities, d)[1]
    return subsets[jnp.argmax(singular_values(features[subsets])[:, -1])]


def _start(rule: Length, key: Array, arms: ArmSet, horizon: Array, options: Options) -> Exploring:
    if not isinstance(arms, PairArms):
        raise ValueError(
            "estr needs bilinear arms; build them with lpa.arms.bilinear(x, z), or use low_estr."
        )
    features = arms.x, arms.z
    if options.bases == "published" and all(len(side) >= side.shape[1] for side in features):
        chosen = map(_published, jax.random.split(key), sides(arms), features)
    else:
        chosen = map(_pivoted, features)
    left, right = map(_basis, features, chosen)
    pairs = left.rows[:, None] * arms.grid[1] + right.rows
    weights = jnp.zeros(len(arms), arms.dtype).at[pairs].set(1 / pairs.size)
    conditioning, resolved = left.inverse_norm * right.inverse_norm, left.resolved & right.resolved
    design = Design(weights, conditioning, 0 * conditioning, resolved, resolved, jnp.int32(0))
    return replace(begin(rule, arms, horizon, design, options), extra=(left.inverse, right.inverse, pairs))


def _choose(key: Array, state: Exploring, rounds: Array, available: Array | None) -> Array:
    pairs = state.extra[2].ravel()
    arms = jnp.where(jnp.isnan(state.geometry), len(state.arms), pairs[rounds % len(pairs)])
    if available is None:
        return arms
    neglect = jnp.where(flat(state.weights) > 0, 1 / (1 + state.tally.counts), 0)
    return jnp.where(available[arms], arms, first_best(neglect, available))


def _refresh(state: Exploring, played: Array) -> Exploring:
    if state.prolonged is not None:  # a log may have passed over the pairs, and says much elsewhere
        return ended(with_fitted_estimate(state), played)
    left, right, pairs = state.extra
    fitted = truncate(state.tally.means[pairs], 0.0, state.options.rank).matrix
    complete = jnp.all(state.tally.pulls[pairs] > 0) | (played >= state.horizon)
    return ended(
        replace(state, estimate=left @ fitted @ right.T, converged=state.converged & complete), played
    )


ROUND_ROBIN = Explorer(_start, Phase(_choose, None, absorb_into_tally, _refresh, whole_phase, BLOCK))
