"""First phases: explore without feedback, and end with an estimate. None keeps its samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax import theory
from lpa_jax._jax import Scalar, record, replace
from lpa_jax.arms.sets import ArmSet, PairArms
from lpa_jax.arms.weights import Weights, draw, flat
from lpa_jax.arms.whitening import span_error
from lpa_jax.bandits.phases import Phase
from lpa_jax.design.inverse import Inverse, invert
from lpa_jax.design.optimal import Design, optimal_design
from lpa_jax.estimators.catoni import Residuals, catoni_sum
from lpa_jax.estimators.estimate import truncate
from lpa_jax.estimators.lowpopart import catoni_scale
from lpa_jax.estimators.nuclear import solve_nuclear
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.spectral import compose
from lpa_jax.policies.parts import Tally, absorb_into_tally, empty_tally, first_best

_BLOCK = 4096


@record
class Exploring:
    """The state of a first phase."""

    arms: ArmSet
    horizon: Array
    length: Array
    """n₀."""
    weights: Weights
    geometry: Array
    """What n₀ and the second phase depend on: B_min, C_min, or the conditioning of the bases."""
    tally: Tally
    estimate: Array
    converged: Array
    strayed: Array | None
    """Not `None` once live use has masked arms or added a log: the pulls then do not follow `weights`."""
    extra: Any


class Explorer(NamedTuple):
    start: Callable[[ArmSet, int], Exploring]
    phase: Phase


Length = Callable[[ArmSet, int, Design], Scalar]


def _begin(arms: ArmSet, horizon: int, design: Design, length: Scalar, extra: Any = None) -> Exploring:
    length = jnp.clip(jnp.ceil(jnp.nan_to_num(length, nan=1)), 1, horizon).astype(jnp.int32)
    estimate = jnp.zeros(arms.shape[1:], arms.dtype) * design.value  # NaN if the design failed
    return Exploring(
        arms,
        jnp.asarray(horizon, jnp.int32),
        length,
        design.weights,
        design.value,
        empty_tally(arms),
        estimate,
        design.converged,
        None,
        extra,
    )


def _draw(key: Array, state: Exploring, rounds: Array, available: Array | None) -> Array:
    weights = state.weights
    if available is not None:  # if no arm of the design is available, the floor spreads the draw evenly
        weights = jnp.where(available, flat(weights) + 1e-20, 0)
    arms = draw(key, weights, rounds.size).reshape(rounds.shape)
    return jnp.where(jnp.isnan(state.geometry), len(state.arms), arms)


def _whole_phase(state: Exploring, played: Array) -> Array:
    return state.length - played


class _Catoni(NamedTuple):
    inverse: Inverse
    scale: Array
    total: Array
    seen: Array


def lowpopart_explorer(
    length: Length, rank: int, noise: Scalar, delta: Scalar, bound: Scalar, warm: bool, tol: float
) -> Explorer:
    """Sample from the B-optimal design, summing LowPopArt's terms as they come. Keeps `rank` directions."""

    def stage(state: Exploring, played: Array) -> Array:
        return jnp.where(warm & (played == 0), (state.length + 1) // 2, state.length - played)

    def empty(state: Exploring, inverse: Inverse, played: Array, pilot_error: Scalar) -> _Catoni:
        n, d = jnp.maximum(stage(state, played), 1), max(state.arms.shape[1:])
        scale = catoni_scale(state.geometry, n, d, noise + pilot_error, delta / (1 + warm))
        return _Catoni(inverse, scale, jnp.zeros_like(state.estimate), jnp.int32(0))

    def start(arms: ArmSet, horizon: int) -> Exploring:
        design = optimal_design(arms, "B", tol)
        state = _begin(arms, horizon, design, length(arms, horizon, design))
        return replace(state, extra=empty(state, invert(arms, design.weights), jnp.int32(0), bound))

    def absorb(state: Exploring, arms: Array, rewards: Array, live: Array) -> Exploring:
        sums: _Catoni = state.extra
        errors = Residuals(arms, rewards, state.arms.values(state.estimate), sums.scale, (0, live.sum()))
        total = sums.total + catoni_sum(state.arms, sums.inverse, errors)
        state = replace(state, extra=sums._replace(total=total, seen=sums.seen + live.sum(dtype=jnp.int32)))
        return absorb_into_tally(state, arms, rewards, live)

    def refresh(state: Exploring, played: Array) -> Exploring:
        sums: _Catoni = state.extra
        seen = sums.seen.astype(sums.scale.dtype)
        if state.strayed is None:
            mean = state.estimate + sums.total / (seen * sums.scale)
        else:  # LowPopArt would be biased
            mean = _nuclear(state, noise, bound)[0]
        # Algorithm 2 takes σ as the pilot's error. With little noise that is too small, or zero.
        pilot_error = jnp.maximum(noise, (noise + bound) * jnp.sqrt(state.geometry / seen))
        extra = empty(state, sums.inverse, played, pilot_error)
        return replace(state, estimate=truncate(mean, 0.0, rank).matrix, extra=extra)

    return Explorer(start, Phase(_draw, None, absorb, refresh, stage, _BLOCK))


def _nuclear(
    state: Exploring, noise: Scalar, bound: Scalar, penalty: Scalar | None = None
) -> tuple[Array, Array]:
    if penalty is None:
        n = jnp.maximum(state.tally.pulls.sum(), 1)
        penalty = theory.nuclear_penalty(n, *state.arms.shape[1:], noise=noise, reward_bound=bound)
    found = solve_nuclear(state.arms, state.tally.counts, state.tally.sums, penalty)
    return found.matrix, found.converged


def nuclear_explorer(
    length: Length, noise: Scalar, bound: Scalar, penalty: Scalar | None, tol: float
) -> Explorer:
    """Sample from the E-optimal design, then solve nuclear-norm least squares."""

    def start(arms: ArmSet, horizon: int) -> Exploring:
        design = optimal_design(arms, "E", tol)
        return _begin(arms, horizon, design, length(arms, horizon, design))

    def refresh(state: Exploring, played: Array) -> Exploring:
        estimate, converged = _nuclear(state, noise, bound, penalty)
        return replace(state, estimate=estimate, converged=state.converged & converged)

    return Explorer(start, Phase(_draw, None, absorb_into_tally, refresh, _whole_phase, _BLOCK))


def basis_explorer(length: Length, rank: int) -> Explorer:
    """Go round the pairs of d1 and d2 well-conditioned features, then fit rank r to their mean rewards."""

    def start(arms: ArmSet, horizon: int) -> Exploring:
        if not isinstance(arms, PairArms):
            raise ValueError(
                "estr needs bilinear arms; build them with lpa.arms.bilinear(x, z), or use low_estr."
            )
        (rows, x), (columns, z) = _basis(arms.x), _basis(arms.z)
        if check.failed(x * z):
            raise span_error(arms)
        pairs = rows[:, None] * arms.grid[1] + columns
        weights = jnp.zeros(len(arms), arms.dtype).at[pairs].set(1 / pairs.size)
        yes = jnp.bool_(True)
        design = Design(weights, x * z, jnp.zeros_like(x), yes, yes, jnp.int32(0))
        return _begin(arms, horizon, design, length(arms, horizon, design), (rows, columns, pairs))

    def choose(key: Array, state: Exploring, rounds: Array, available: Array | None) -> Array:
        pairs = state.extra[2].ravel()
        arms = jnp.where(jnp.isnan(state.geometry), len(state.arms), pairs[rounds % len(pairs)])
        if available is None:
            return arms
        neglect = jnp.where(flat(state.weights) > 0, 1 / (1 + state.tally.counts), 0)
        return jnp.where(available[arms], arms, first_best(neglect, available))

    def refresh(state: Exploring, played: Array) -> Exploring:
        rows, columns, pairs = state.extra
        assert isinstance(state.arms, PairArms)
        fitted = truncate(state.tally.means[pairs], 0.0, rank).matrix
        left, right = (
            compose(vt.T, 1 / s, u.T) for u, s, vt in map(svd, (state.arms.x[rows], state.arms.z[columns]))
        )
        return replace(state, estimate=left @ fitted @ right.T)

    return Explorer(start, Phase(choose, None, absorb_into_tally, refresh, _whole_phase, _BLOCK))


@jax.jit
def _basis(features: Array) -> tuple[Array, Array]:
    """d well-conditioned rows by greedy pivoting, and the norm of their inverse; NaN if they do not span."""

    def pivot(rest: Array, _: None) -> tuple[Array, Array]:
        squares = jnp.sum(rest**2, axis=1)
        row = first_best(squares)
        return rest - jnp.sum(rest * rest[row], axis=1, keepdims=True) * rest[row] / squares[row], row

    rows = lax.scan(pivot, features, length=features.shape[1])[1]
    s = svd(features[rows])[1]
    return rows, jnp.where(s[-1] > 16 * jnp.finfo(s.dtype).eps * s[0], 1 / s[-1], jnp.nan)
