"""The trial, `fit` and the B design as plain JAX scripts: no checks, and every shortcut for these sizes."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

_SQUARINGS, _SWEEPS = 8, 4
_STEPS_BETWEEN_CHECKS, _MOST_STEPS = 20, 4000


def psi(x):
    return jnp.sign(x) * jnp.log1p(jnp.abs(x) + x * x / 2)


def fused_product(a, b):
    """`a @ b` as a sum, which XLA fuses with its neighbours. Small products would each be a library call."""
    return jnp.sum(a[:, :, None] * b, axis=1)


def solve(matrix, right):
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


def top_direction(matrix):
    """The first right singular vector, by repeated squaring and with no library call."""
    power = fused_product(matrix.T, matrix)
    for _ in range(_SQUARINGS):
        power = fused_product(power, power) / jnp.trace(power) ** 2
    column = power[jnp.argmax(jnp.diag(power))]
    return column / jnp.linalg.norm(column)


def sweep(gram, moments, right):
    """One sweep of alternating least squares. `gram` is the normal matrix, with shape (d1, d2, d1, d2)."""
    factors = [None, right]
    for side, (normal, target) in enumerate([(gram, moments), (gram.transpose(1, 0, 3, 2), moments.T)]):
        other, unknowns = factors[1 - side], len(target) * right.shape[1]
        curvature = jnp.einsum("ijkl,jr,ls->irks", normal, other, other).reshape(unknowns, unknowns)
        factors[side] = solve(curvature, (target @ other).ravel()).reshape(len(target), -1)
    return factors


def _measured(key, tables, n, noise):
    # Without this setting, JAX throws away half of the bits of each Threefry call.
    with jax.threefry_partitionable(False):
        for_arms, for_noise = jax.random.split(key)
        place, errors = (
            len(tables.own) * jax.random.uniform(for_arms, (n,)),
            jax.random.normal(for_noise, (n,)),
        )
    slot = place.astype(jnp.int32)
    arm = jnp.where(place - slot < tables.own[slot], slot, tables.alias[slot])
    return arm, tables.means[arm] + noise * errors


def lowpopart_trial(tables, n, noise, scatter):
    """With `scatter` the terms are summed for each arm first. Otherwise each reads its own directions."""
    k, r = tables.values.shape

    def error(key, *_):
        known = jax.tree.map(jnp.asarray, tables)
        arm, response = _measured(key, known, n, noise)
        terms = psi(known.nu * response[:, None] * known.values[arm])
        if scatter:
            total = jax.ops.segment_sum(terms, arm, k).ravel() @ known.directions
        else:
            total = jnp.sum(terms[:, :, None] * known.directions.reshape(k, r, -1)[arm], axis=(0, 1))
        mean = total.reshape(known.theta.shape) / (n * known.nu)
        right = top_direction(mean)
        return jnp.linalg.norm(fused_product(mean, jnp.outer(right, right)) - known.theta)

    return error


def fit_trial(tables, arms, n, noise):
    """Least squares at each rank, and the rank that minimises `RSS/σ² + 2.5·r·(d1 + d2 − r)`."""
    (k, d1, d2), flat = arms.shape, arms.reshape(len(arms), -1)
    outers = (flat[:, :, None] * flat[:, None]).reshape(k, -1)

    def error(key, *_):
        arm, response = _measured(key, jax.tree.map(jnp.asarray, tables), n, noise)
        counts, sums = jax.ops.segment_sum(jnp.stack([jnp.ones(n), response], axis=1), arm, k).T
        gram, moments = (counts @ outers).reshape(d1 * d2, -1), sums @ flat
        full = solve(gram, moments).reshape(d1, d2)
        variance = (response @ response - moments @ full.ravel()) / (n - d1 * d2)

        fits, start = [jnp.zeros_like(full)], jnp.zeros((d2, 0))
        for _ in range(min(d1, d2) - 1):
            right = start = jnp.c_[start, top_direction(full - full @ start @ start.T)]
            for _ in range(_SWEEPS):
                left, right = sweep(gram.reshape(d1, d2, d1, d2), moments.reshape(d1, d2), right)
            fits.append(left @ right.T)
        fits, ranks = jnp.stack([*fits, full]), jnp.arange(min(d1, d2) + 1)
        misses = (fits - full).reshape(len(fits), -1)
        scores = jnp.sum(misses @ gram * misses, axis=1) / variance + 2.5 * ranks * (d1 + d2 - ranks)
        return jnp.linalg.norm(fits[jnp.argmin(scores)] - tables.theta)

    return error


def b_design(gram, quadratic, count, side, gap):
    """The weights and their B, by mirror descent until the certified `gap`, for arms of `side` × `side`.

    `gram(weights)` is Q, and `quadratic(matrix)` gives `aᵀ·matrix·a` for every arm.
    """
    eye = jnp.eye(side)

    def partial_traces(weights):
        inverse = solve(gram(weights), jnp.eye(side**2))
        blocks = inverse.reshape((side,) * 4)
        return inverse, jnp.stack([jnp.einsum("ijkj->ik", blocks), jnp.einsum("ijil->jl", blocks)])

    def step(_, state):
        logits, change, dual_log, value, lower = state
        weights = jax.nn.softmax(logits)
        inverse, traces = partial_traces(weights)
        # The last step's value stands in for B, which saves a decomposition.
        dual_log += traces / value
        spectra, vectors = jnp.linalg.eigh(dual_log + 2 * traces / value)
        dual = (vectors * jax.nn.softmax(spectra, axis=None)[:, None]) @ vectors.mT
        gains = quadratic(inverse @ (jnp.kron(dual[0], eye) + jnp.kron(eye, dual[1])) @ inverse)
        value = weights @ gains
        moved = logits + 0.5 * jnp.log(gains / value) + 0.8 * change
        moved = jnp.maximum(moved - moved.max(), -30)
        dual_log -= spectra.max() * eye
        return moved, moved - logits, dual_log, value, jnp.maximum(lower, value**2 / gains.max())

    def hardness(weights):
        return jnp.linalg.eigvalsh(partial_traces(weights)[1]).max()

    def stretch(search):
        state, best, upper, steps = search
        state = lax.fori_loop(0, _STEPS_BETWEEN_CHECKS, step, state)
        weights = jax.nn.softmax(state[0])
        value = hardness(weights)
        best, upper = jnp.where(value < upper, weights, best), jnp.fmin(value, upper)
        return state, best, upper, steps + _STEPS_BETWEEN_CHECKS

    def unfinished(search):
        (*_, lower), _, upper, steps = search
        return (upper > lower * (1 + gap)) & (steps < _MOST_STEPS)

    zeros, uniform = jnp.zeros(count), jnp.full(count, 1 / count)
    upper = hardness(uniform)
    first = zeros, zeros, jnp.zeros((2, side, side)), upper, jnp.float32(0)
    return lax.while_loop(unfinished, stretch, (first, uniform, upper, 0))[1:3]


def b_min(key, arms, gap):
    flat = arms.reshape(len(arms), -1)

    def quadratic(matrix):
        return jnp.sum(flat @ matrix * flat, axis=1)

    return b_design(lambda weights: (flat.T * weights) @ flat, quadratic, *arms.shape[:2], gap)[1]
