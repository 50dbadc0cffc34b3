"""Nuclear-norm penalised least squares: accelerated proximal gradient, stopped by the duality gap."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, zeros_in_shape_of
from lpa_jax.estimators.duality import InverseHessian, duality_gap, inverse_hessian_of
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.estimators.penalty import measured_penalty
from lpa_jax.estimators.samples import Samples, check_samples, padded
from lpa_jax.estimators.span_nuclear import minimise_in_span
from lpa_jax.estimators.tally import Tally
from lpa_jax.estimators.tangent import stationary
from lpa_jax.linalg.hermitian import any_singular_values
from lpa_jax.linalg.kernels import partial_svd
from lpa_jax.linalg.refusals import with_slope
from lpa_jax.linalg.scaling import unit_of
from lpa_jax.linalg.spectral import compose
from lpa_jax.status import Status, worst

MAX_STEPS = 20_000
_CERTIFY_EVERY, _ROUGH_STEPS = 200, 400
_MAX_SCORING_STEPS, _LONG_STEP = 60, 0.05


class NuclearEstimate(Estimate):
    """An `Estimate` from `nuclear_least_squares`.

    Attributes:
        residual: The norm of a subgradient of the objective at `matrix`, relative to the gradient of the
            squared error at zero.
        converged: Whether `residual ≤ tol` and `gap ≤ √tol`. If not, raise `max_steps`, bring the features to
            similar sizes and centre them, or use float64.
        steps: Proximal steps taken.
        gap: The duality gap: no matrix lowers the objective by more than this share, rounding error aside.
            The objective is counted without the scatter within each arm, which no matrix can explain.
        status: Why the solver stopped, as a `Status` code.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> found = lpa.nuclear_least_squares(samples, penalty=20)
        >>> int(found.rank), bool(found.converged)
        (1, True)
    """

    residual: Array
    converged: Array
    steps: Array
    gap: Array | None = None
    status: Array | None = None


def nuclear_least_squares(
    samples: Samples, penalty: Scalar | None = None, *, tol: float | None = None, max_steps: int = MAX_STEPS
) -> NuclearEstimate:
    """Minimise `½·Σ (y_i − <A_i, Θ>)² + penalty·‖Θ‖*`. The samples need not span.

    For clicks and counts, the first term is the negative log-likelihood. That is GL-LowPopArt's pilot. On
    arms with a subspace, the minimum is over that subspace.

    It is the baseline of Jang, Zhang and Jun (2024), after Koltchinskii, Lounici and Tsybakov (2011).

    `matrix` is differentiable once in the responses, the arms and the penalty, at its rank. The derivative is
    NaN where the minimum is not unique.

    Args:
        samples: The measurements.
        penalty: λ, in the units of a response times those of an arm. `theory.nuclear_penalty` gives the
            paper's choice. By default it is what just removes the noise, `σ·(√λmax(ΣAAᵀ) + √λmax(ΣAᵀA))`, to
            a tenth. σ is measured from the residuals of nine rough solves, or is that of the pooled rate.
        tol: The `residual` at which to stop: by default 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most steps to take.

    Examples:
        >>> arms, theta = lpa.arms.entries(2, 3), np.outer([1, 2], [1, 0, 2])
        >>> samples = lpa.sample(key, arms, np.ones(6), theta, n=5000, noise=0.1)
        >>> round(float(lpa.nuclear_least_squares(samples).matrix[1, 2]), 1)
        4.0
    """
    check_samples(samples)
    samples, tol = padded(samples), check.optional("tol", tol)
    penalty = _measured_penalty(samples) if penalty is None else check.number("penalty", penalty)
    return _nuclear(samples, penalty, tol, check.whole("max_steps", max_steps))


@compiled(fast_compile=True)
def _measured_penalty(samples: Samples) -> Array:
    return measured_penalty(samples, functools.partial(solve_nuclear, tol=1e-5, max_steps=_ROUGH_STEPS))


@compiled(fast_compile=True)
def _nuclear(samples: Samples, penalty: Scalar, tol: float | None, max_steps: int) -> NuclearEstimate:
    data = Tally.of_samples(samples)
    if not samples.family.noise_known:
        return solve_nuclear(data, penalty, tol, max_steps)
    penalty = jnp.asarray(penalty, data.means.dtype)
    found = _by_scoring(*lax.stop_gradient((data, penalty, tol)), max_steps)
    working = data.linearised(data.values(found.matrix))
    # In a subspace, the derivative needs the multiplier from one more solve.
    if samples.arms._has_subspace:
        return found.replace(
            matrix=with_slope(
                found.matrix, solve_nuclear(working, penalty, tol, max_steps).matrix, jnp.ones_like(penalty)
            ),
        )
    return found.replace(matrix=stationary(found.matrix, found.rank, working, penalty))


def _by_scoring(data: Tally, penalty: Array, tol: float | None, max_steps: int) -> NuclearEstimate:
    """Proximal Newton. It converges quadratically, so after a step of √tol in η, the error is about tol.

    While the steps are long, each subproblem is solved only roughly.
    """
    enough = (_default_tol(penalty.dtype) if tol is None else tol) ** 0.5

    def score(carry: tuple[NuclearEstimate, Array, int]) -> tuple[NuclearEstimate, Array, int]:
        last, moved, rounds = carry
        allowed = jnp.minimum(
            max_steps - last.steps, jnp.where(moved > _LONG_STEP, _CERTIFY_EVERY, max_steps)
        )
        eta = data.values(last.matrix)
        proposal = solve_nuclear(data.linearised(eta), penalty, tol, allowed)
        step = data.values(proposal.matrix) - eta
        norms = any_singular_values(jnp.stack([proposal.matrix, last.matrix])).sum(axis=1)
        share = data.step_length(eta, step, penalty * (norms[0] - norms[1]))
        matrix = jnp.where(share == 1, proposal.matrix, last.matrix + share * (proposal.matrix - last.matrix))
        # A short step from a rough solve does not show convergence.
        unfinished = ~proposal.converged & (moved > _LONG_STEP)
        moved = jnp.maximum(jnp.abs(step).max(), _LONG_STEP / 2 * unfinished).astype(step.dtype)
        return proposal.replace(matrix=matrix, steps=last.steps + proposal.steps), moved, rounds + 1

    start = (
        zeros_in_shape_of(solve_nuclear, data.linearised(data.means), penalty),
        jnp.full_like(penalty, jnp.inf),
        0,
    )
    found, moved, _ = lax.while_loop(
        lambda c: (c[1] > enough) & (c[2] < _MAX_SCORING_STEPS) & (c[0].steps < max_steps), score, start
    )
    status = worst(found.status, Status.MAX_STEPS.unless(moved <= enough))
    return found.replace(converged=status == Status.CONVERGED, status=status)


def _default_tol(dtype: Any) -> float:
    return 1e-10 if dtype == jnp.float64 else 2e-6


def solve_nuclear(
    data: Tally, penalty: Scalar, tol: float | None = None, max_steps: Any = MAX_STEPS
) -> NuclearEstimate:
    """Solve in units where arms and sums are near one, so that no square overflows."""
    (arms, arm_unit), unit = data.arms._unit_scaled(), unit_of(data.sums)
    data, penalty = (
        Tally(arms, data.counts, data.means / unit),
        (penalty / unit / arm_unit).astype(unit.dtype),
    )
    if tol is None:
        tol = _default_tol(arms.dtype)
    if arms._has_subspace:
        matrix, rank, residual, gap, steps = minimise_in_span(data, penalty, tol, max_steps)
        return _estimate(matrix * (unit / arm_unit), rank, residual=residual, gap=gap, steps=steps, tol=tol)
    found = _minimise(*lax.stop_gradient((data, penalty, tol)), max_steps)
    return found.replace(matrix=stationary(found.matrix, found.rank, data, penalty) * (unit / arm_unit))


class _Iterate(NamedTuple):
    factors: tuple[Array, Array, Array]
    """The singular value decomposition of `matrix`."""
    matrix: Array
    ahead: Array
    """The point that momentum leads to, where the next gradient is taken."""
    age: Array
    """Steps since momentum was last dropped."""
    residual: Array
    steps: Array


def _minimise(data: Tally, penalty: Array, tol: Any, max_steps: int) -> NuclearEstimate:
    """FISTA with gradient restarts, in rounds that each end with the certificate."""
    inverse_hessian, hessian = inverse_hessian_of(data), data.arms._gram_times(data.counts)
    lipschitz = _top_curvature(data, hessian)
    size = jnp.maximum(jnp.linalg.norm(data.arms.combine(data.sums)), jnp.finfo(penalty.dtype).tiny)

    def step(last: _Iterate, anchor: Array, descent_direction: Array) -> _Iterate:
        u, s, vt = partial_svd(last.ahead + (descent_direction - hessian(last.ahead - anchor)) / lipschitz)
        s = jnp.maximum(s - penalty / lipschitz, 0)
        matrix = compose(u, s, vt)
        back, moved = last.ahead - matrix, matrix - last.matrix
        residual = jnp.linalg.norm(lipschitz * back - hessian(back)) / size
        age = jnp.where(jnp.sum(back * moved) > 0, 0, last.age + 1)
        return _Iterate((u, s, vt), matrix, matrix + age / (age + 3) * moved, age, residual, last.steps + 1)

    def one_round(carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        # Each round starts from the true residual, since a rounded Gram matrix would give inexact gradients.
        first = carry[0]
        descent_direction, target = data.misfit(first.matrix)[1], jnp.minimum(tol, first.residual / 4)
        limit = jnp.minimum(first.steps + _CERTIFY_EVERY, max_steps)
        last = lax.while_loop(
            lambda it: (it.steps == first.steps) | ((it.residual > target) & (it.steps < limit)),
            lambda it: step(it, first.matrix, descent_direction),
            first,
        )
        return last, duality_gap(data, inverse_hessian, penalty, *last.factors)

    def converged(last: _Iterate, gap: Array) -> Array:
        return (last.residual <= tol) & (gap <= tol**0.5)

    start, far = _start(data, inverse_hessian, penalty), jnp.full_like(size, jnp.inf)
    factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial_svd, start))
    last, gap = lax.while_loop(
        lambda c: ~converged(*c) & (c[0].steps < max_steps) & ~jnp.isnan(c[0].residual + tol),
        one_round,
        (_Iterate(factors, start, start, jnp.zeros_like(size), far, jnp.int32(0)), far),
    )
    matrix = jnp.where(jnp.isnan(last.residual + tol), jnp.nan, last.matrix)
    rank = jnp.sum(last.factors[1] > 0, dtype=jnp.int32)
    return _estimate(matrix, rank, residual=last.residual, gap=gap, steps=last.steps, tol=tol)


def _estimate(
    matrix: Array, rank: Array, *, residual: Array, gap: Array, steps: Array, tol: Any
) -> NuclearEstimate:
    done = (residual <= tol) & (gap <= tol**0.5)
    return NuclearEstimate(
        matrix=matrix,
        rank=rank,
        residual=residual,
        converged=done,
        steps=steps,
        gap=gap,
        status=worst(Status.MAX_STEPS.unless(done), Status.NOT_FINITE.unless(jnp.isfinite(matrix).all())),
    )


def _start(data: Tally, inverse_hessian: InverseHessian, penalty: Array) -> Array:
    """Start from least squares if that beats zero.

    It is right in the weak directions, where gradient steps are slow.
    """
    matrix, at_zero = data.least_squares(inverse_hessian.solve), data.sums @ data.means
    nuclear_bound = min(matrix.shape) ** 0.5 * jnp.linalg.norm(matrix)
    better = data.misfit(matrix)[0] + 2 * penalty * nuclear_bound < at_zero
    return jnp.where(inverse_hessian.spans & better, matrix, 0)


def _top_curvature(data: Tally, hessian: Callable[[Array], Array]) -> Array:
    if data.arms._is_table:
        return data.counts.max()
    tiny = jnp.finfo(data.arms.dtype).tiny

    def power_step(vector: Array, _: None) -> tuple[Array, Array]:
        image = hessian(vector / jnp.maximum(jnp.linalg.norm(vector), tiny))
        return image, jnp.linalg.norm(image)

    start = jnp.asarray(np.random.default_rng(0).normal(size=data.arms.shape[1:]), data.arms.dtype)
    # Power iteration underestimates, hence the margin.
    return jnp.maximum(1.1 * lax.scan(power_step, start, length=50)[1][-1], tiny)
