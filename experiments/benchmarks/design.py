"""The B-optimal design against cvxpy with Clarabel, and the cost of its gradient. Both sides use float64."""

import time

import cvxpy as cp
import jax
import numpy as np
from harness import race, report

import lpa_jax as lpa


def clarabel(arms):
    """Seconds inside the solver, and B at its weights. At looser tolerances it misses the optimum by 0.5%."""
    k, d, _ = arms.shape
    a, p = np.asarray(arms).transpose(0, 2, 1).reshape(k, -1), d * d
    weights, inverse = cp.Variable(k, nonneg=True), cp.Variable((p, p), symmetric=True)
    q = cp.reshape(np.einsum("ki,kj->ijk", a, a).reshape(p * p, k) @ weights, (p, p), order="C")
    tops = [cp.lambda_max(cp.partial_trace(inverse, (d, d), axis)) for axis in (0, 1)]
    schur = cp.bmat([[inverse, np.eye(p)], [np.eye(p), q]]) >> 0
    problem = cp.Problem(cp.Minimize(cp.maximum(*tops)), [cp.sum(weights) == 1, schur])
    problem.solve(solver="CLARABEL")
    return problem.solver_stats.solve_time, lpa.hardness(arms, np.maximum(weights.value, 0))


def against_clarabel(d, count, target):
    arms = lpa.arms.frobenius_sphere(jax.random.key(0), count, d, d)
    start, design = time.perf_counter(), lpa.optimal_design(arms)
    first, (ours,) = time.perf_counter() - start, race(lambda: lpa.optimal_design(arms))
    theirs, value = clarabel(arms)
    np.testing.assert_allclose(design.value, value, rtol=2e-4)
    detail = f"{ours * 1e3:.1f} ms in {design.steps} steps against {theirs:.2f} s; first call {first:.1f} s"
    report(
        f"B design, {d}×{d}, {count} arms, against Clarabel",
        theirs / ours,
        "×",
        at_least=target,
        detail=detail,
    )


jax.config.update("jax_enable_x64", True)
against_clarabel(5, 100, 100)
against_clarabel(8, 256, 500)

arms = lpa.arms.frobenius_sphere(jax.random.key(0), 100, 5, 5)
value = jax.jit(lambda arms: lpa.optimal_design(arms).value)
gradient = jax.jit(jax.value_and_grad(value))
solve, differentiate = race(lambda: value(arms), lambda: gradient(arms), repeats=20)
report("Gradient of B_min", differentiate / solve, "solves", at_most=1.5)
