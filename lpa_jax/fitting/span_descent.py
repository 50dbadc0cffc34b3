"""The best fit of a given rank inside a subspace, by Gauss-Newton steps under a growing penalty.

A product of two factors cannot be kept inside a subspace. So the unknowns are the coefficients in the
subspace, and the rank is a constraint. Its penalty is the squared distance to the matrices of that rank. To
first order that is the part outside both leading singular subspaces, so a step is one linear solve. At the
end the penalty is so stiff that the inverse of the normal matrix is zero across the constraint. That inverse
is then the covariance, and gives the number of free parameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import Scalar
from lpa_jax.arms.span_balance import SpanBalance
from lpa_jax.estimators.span_tangent import mean_curvature, top_stiffness
from lpa_jax.fitting.refine import Loss
from lpa_jax.linalg.kernels import cholesky_inverse_root, svd
from lpa_jax.linalg.vec import diagonal

MAX_STEPS = 300
_FIRST_STIFFNESS = 0.3
"""The penalty's weight at the start, as a multiple of the samples' mean curvature."""
_LEAST_GROWTH = 1.5
_LEARNING_STEPS = 50
"""The ridge is then held. Where the samples leave it undetermined, it would drift without end."""


class Step(NamedTuple):
    move: Array
    """Shape (m, 1)."""
    gain: Array
    """The fall in the penalised misfit that the move promises."""
    root: Array
    """A square root of the inverse of the normal matrix."""
    excess: Array
    """The squared distance to the matrices of the wanted rank."""
    margin: Array
    """The square of the least singular value that the rank keeps, over `excess`."""
    dimension: Array
    """The dimension of the matrices of this rank. In a subspace such as Hankel's it is an upper bound."""


def outside_the_tangent(span: SpanBalance, at: Array, rank: Array) -> tuple[Array, Array, Array]:
    """The singular values at `at`, how many this rank keeps, and each direction's part outside those."""
    u, s, vt = svd(jnp.tensordot(at[:, 0], span.directions, 1))
    count = jnp.minimum(rank * span.copies(), len(s))
    u, vt = u * (jnp.arange(len(s)) < count), vt * (jnp.arange(len(s)) < count)[:, None]
    outside = span.directions - u @ (u.T @ span.directions)
    return s, count, (outside - outside @ vt.T @ vt).reshape(len(at), -1) * (count < len(s))


def gauss_newton(
    span: SpanBalance, at: Array, rank: Array, weight: Array, gram: Array, descent_direction: Array
) -> Step:
    """One Gauss-Newton step.

    `gram` is the misfit's curvature, `descent_direction` minus half its gradient, and `weight` the penalty's.
    """
    s, count, outside = outside_the_tangent(span, at, rank)
    tail = at[:, 0] @ outside

    normal = gram + weight * outside @ outside.T
    jitter = 4 * jnp.finfo(at.dtype).eps * len(at) ** 0.5 * diagonal(normal) + span.absent
    root = cholesky_inverse_root(normal + jnp.diag(jitter)) * (1 - span.absent)
    whitened = root.T @ (descent_direction[:, 0] - weight * outside @ tail)
    excess = tail @ tail
    margin = jnp.where(excess > 0, s[count - 1] ** 2 / excess, jnp.inf)
    dimension = jnp.sum(1 - span.absent) - jnp.vdot(outside, outside)
    return Step((root @ whitened)[:, None], whitened @ whitened, root, excess, margin, dimension)


def stiffened(stiffness: Array, step: Step) -> Array:
    """Raise the penalty's weight as the fit nears the rank, where the linearised constraint is accurate."""
    return jnp.minimum(
        jnp.maximum(_LEAST_GROWTH * stiffness, step.margin / 10), top_stiffness(stiffness.dtype)
    )


def curvature(data: Loss, at: Array) -> Array:
    """The m×m curvature of the misfit at these coefficients."""
    return data.near(at).curvature(0, jnp.ones((1, 1, 1), at.dtype), 1)[0]


class Fitted(NamedTuple):
    coefficients: Array
    misfit: Array
    """The misfit plus the rank penalty."""
    parameters: Array
    """The effective number of parameters."""
    dimension: Array
    """The number of parameters, with those that the samples leave free."""
    root: Array
    """`σ²·root rootᵀ` is the covariance of the coefficients."""
    ridge: Array
    """The ridge of a shrunk fit, as a multiple of the samples' mean curvature."""
    converged: Array
    rivalled: Array
    """Whether another start ended far away, and fits about as well."""


class _Descent(NamedTuple):
    fitted: Fitted
    stiffness: Array
    last_move: Array
    length: Array
    """The share of a move that is made."""
    steps: Array


def descend(
    data: Loss,
    span: SpanBalance,
    start: Fitted,
    rank: Array,
    *,
    n: Array,
    shrunk: Array,
    negligible: Scalar,
    resumed: Array | bool,
    wanted: Array | bool = True,
) -> Fitted:
    """Take Gauss-Newton steps until one gains less than `negligible`, in units of σ².

    If `shrunk`, an isotropic Gaussian prior holds what the samples leave free, and MacKay's rule learns its
    scale. If `resumed`, the start has the rank already, and the penalty is stiff from the first step.
    Under `vmap`, a lane whose fit is not `wanted` takes no step, so that the others do not wait for it.
    """
    dtype, eye = start.coefficients.dtype, jnp.eye(len(span.absent), dtype=start.coefficients.dtype)
    top, eps = top_stiffness(dtype), jnp.finfo(dtype).eps

    def one_step(state: _Descent) -> _Descent:
        at, (misfit, descent_direction) = state.fitted.coefficients, data.misfit(state.fitted.coefficients)
        gram = curvature(data, at)
        scale = mean_curvature(gram, span.absent)
        ridge, weight = state.fitted.ridge * scale, state.stiffness * scale
        # Beside the stiff penalty, the normal matrix cannot hold a smaller ridge than this. Raising it there
        # alone damps the steps, and does not bias the point where they end.
        damping = jnp.maximum(ridge, shrunk * 16 * eps * top * scale)
        step = gauss_newton(span, at, rank, weight, gram + damping * eye, descent_direction - ridge * at)

        parameters, size = jnp.sum(step.root * (gram @ step.root)), jnp.sum(at**2)
        variance = jnp.nan_to_num(data.variance(misfit, parameters))
        learnt = jnp.clip(variance * parameters / (size * scale), 0, 1e3)
        learnt = jnp.where(
            shrunk & (size > 0) & (parameters > 0) & (state.steps < _LEARNING_STEPS),
            learnt,
            state.fitted.ridge,
        )
        rounding = top * scale * size * (16 * eps) ** 2
        # A rank that uses up the n samples has no estimate of σ², so its misfit stands in for that.
        tolerance = negligible * data.variance(misfit, jnp.minimum(parameters, n - 1)) + rounding
        converged = (state.stiffness >= top) & (step.gain <= tolerance)

        # Gauss-Newton ignores the curvature of the constraint, and may overshoot. A step that turns back
        # halves the length.
        alignment = jnp.vdot(step.move, state.last_move) / jnp.vdot(state.last_move, state.last_move)
        length = jnp.where(alignment < -0.5, state.length / 2, jnp.minimum(1.2 * state.length, 1))
        moved = at + jnp.minimum(length, data.max_step_fraction(step.move)) * step.move
        fitted = Fitted(
            moved,
            misfit + weight * step.excess,
            parameters,
            step.dimension,
            step.root,
            learnt,
            converged,
            start.rivalled,
        )
        return _Descent(fitted, stiffened(state.stiffness, step), step.move, length, state.steps + 1)

    def unfinished(state: _Descent) -> Array:
        return ~state.fitted.converged & (state.steps < MAX_STEPS) & ~jnp.isnan(state.fitted.misfit)

    stiffness, one = jnp.where(resumed, top, _FIRST_STIFFNESS).astype(dtype), jnp.ones((), dtype)
    start = start._replace(converged=jnp.logical_not(wanted))
    first = _Descent(start, stiffness, 0 * start.coefficients, one, jnp.int32(0))
    return lax.while_loop(unfinished, one_step, first).fitted


def onto_rank(span: SpanBalance, coefficients: Array, rank: Array) -> Array:
    """Remove the small part beyond the rank that a finite penalty leaves."""
    eye, weight = jnp.eye(len(coefficients), dtype=coefficients.dtype), top_stiffness(coefficients.dtype)
    return (
        coefficients
        + gauss_newton(span, coefficients, rank, jnp.asarray(weight, eye.dtype), eye, 0 * coefficients).move
    )


def ridge_fit_of_rank(
    span: SpanBalance, counts: Array, sums: Array, *, rank: int, ridge_root: Array, steps: Any
) -> Array:
    """The policies' low-rank fit.

    It takes `steps` Gauss-Newton steps from the ridge estimate, with the penalty `ridge_root²·‖Θ‖²`.
    """
    gram = span.arms.gram(counts) + (ridge_root * span.change).T @ (ridge_root * span.change)
    scale, target = mean_curvature(gram, span.absent), span.arms.combine(sums)
    possible = -(-rank // span.rank_step) * span.rank_step

    def one_step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        at, stiffness = carry
        step = gauss_newton(span, at, possible, (i > 0) * stiffness * scale, gram, target - gram @ at)
        return at + step.move, jnp.where(i > 0, stiffened(stiffness, step), stiffness)

    start = jnp.zeros_like(target), jnp.asarray(30, gram.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(steps + 1), one_step, start)[0]
