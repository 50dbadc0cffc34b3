"""Nuclear-norm penalised least squares, by accelerated proximal gradient on sufficient statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import Scalar, compiled, record
from lpa_jax.arms.sets import ArmSet, EntryArms
from lpa_jax.arms.whitening import DENSE_LIMIT
from lpa_jax.estimators.estimate import Estimate
from lpa_jax.estimators.samples import Samples, check_samples, tally
from lpa_jax.linalg.kernels import svd
from lpa_jax.linalg.spectral import compose
from lpa_jax.linalg.vec import unvec, vec

MAX_STEPS = 20_000


@record
class NuclearEstimate(Estimate):
    """An `Estimate` from `nuclear_least_squares`.

    Attributes:
        residual: The norm of a subgradient of the objective at `matrix`, relative to the gradient of the
            squared error at zero.
        converged: Whether `residual` reached `tol`.
        steps: Proximal steps taken.
    """

    residual: Array
    converged: Array
    steps: Array


def nuclear_least_squares(
    samples: Samples, penalty: Scalar = 10.0, *, tol: float | None = None, max_steps: int = MAX_STEPS
) -> NuclearEstimate:
    """Minimise `½·Σ (y_i − <A_i, Θ>)² + penalty·‖Θ‖*`. The samples need not span.

    Args:
        samples: The measurements.
        penalty: λ. `theory.nuclear_penalty` gives the paper's choice.
        tol: The `residual` at which to stop: by default 1e-10 in float64 and 2e-6 in float32.
        max_steps: The most steps to take.
    """
    check_samples(samples)
    tol = None if tol is None else check.number("tol", tol, positive=True)
    return _nuclear(samples, check.number("penalty", penalty), tol, check.whole("max_steps", max_steps))


@compiled()
def _nuclear(samples: Samples, penalty: Scalar, tol: float | None, max_steps: int) -> NuclearEstimate:
    return solve_nuclear(samples.arms, *tally(samples), penalty, tol, max_steps)


class _State(NamedTuple):
    ahead: Array
    age: Array
    found: NuclearEstimate


def solve_nuclear(
    arms: ArmSet,
    counts: Array,
    sums: Array,
    penalty: Scalar,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
) -> NuclearEstimate:
    """FISTA with gradient restarts, from each arm's number of samples and sum of responses."""
    if tol is None:
        tol = 1e-10 if arms.dtype == jnp.float64 else 2e-6
    moment, tiny = arms.combine(sums), jnp.finfo(arms.dtype).tiny
    structured = isinstance(arms, EntryArms) or arms._size > DENSE_LIMIT
    gram = None if structured else arms._gram(counts)

    def hessian(theta: Array) -> Array:
        if gram is None:
            return arms.combine(counts * arms.values(theta))
        return unvec(gram @ vec(theta), arms.shape)

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        image = hessian(v / jnp.maximum(jnp.linalg.norm(v), tiny))
        return image, jnp.linalg.norm(image)

    if isinstance(arms, EntryArms):
        lipschitz = counts.max()
    else:  # power iteration approaches the top eigenvalue from below
        start = jax.random.normal(jax.random.key(0), moment.shape, moment.dtype)
        lipschitz = jnp.maximum(1.1 * lax.scan(power_step, start, length=50)[1][-1], tiny)
    size = jnp.maximum(jnp.linalg.norm(moment), tiny)

    def step(state: _State) -> _State:
        u, s, vt = svd(state.ahead - (hessian(state.ahead) - moment) / lipschitz)
        s = jnp.maximum(s - penalty / lipschitz, 0).astype(s.dtype)
        matrix = compose(u, s, vt)
        back, moved = state.ahead - matrix, matrix - state.found.matrix
        residual = jnp.linalg.norm(lipschitz * back - hessian(back)) / size
        age = jnp.where(jnp.sum(back * moved) > 0, 0, state.age + 1)
        rank = jnp.sum(s > 0, dtype=jnp.int32)
        found = NuclearEstimate(matrix, rank, residual, residual <= tol, state.found.steps + 1)
        return _State(matrix + age / (age + 3) * moved, age, found)

    zero, none = jnp.zeros_like(moment), jnp.int32(0)
    start_at = NuclearEstimate(zero, none, jnp.asarray(jnp.inf, arms.dtype), jnp.bool_(False), none)
    return lax.while_loop(
        lambda state: (state.found.residual > tol) & (state.found.steps < max_steps),
        step,
        _State(zero, jnp.zeros((), arms.dtype), start_at),
    ).found
