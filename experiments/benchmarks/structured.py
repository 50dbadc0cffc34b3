"""Designs on a subspace, the G design against SCS, and four qubits from design to estimate. In float64."""

import sys

import jax
import numpy as np
from design_cases import CASES, arm_sets, timed
from harness import process, race, report

import lpa_jax as lpa


def four_qubits():
    arms, rng = lpa.arms.pauli(4), np.random.default_rng(0)
    state = rng.normal(size=16) + 1j * rng.normal(size=16)
    theta = np.outer(state, state.conj()) / np.vdot(state, state).real
    design = lpa.optimal_design(arms)
    samples = lpa.sample(jax.random.key(0), arms, design.weights, theta, 100_000)
    for found in (lpa.fit(samples), lpa.lowpopart(samples, 1.0, pilot_error=1.0, rank=1)):
        assert design.converged and found.rank == 1 and np.linalg.norm(found.matrix - theta) < 0.15


def scs_for_g(arms, as_d):
    """Seconds inside SCS, at the loosest eps whose weights bring the criterion within 1e-4 of the optimum.

    The program is G itself or, by the theorem of Kiefer and Wolfowitz, D.
    """
    import cvxpy as cp
    from design_peer import solver_seconds

    a = np.asarray(arms).reshape(len(arms), -1)
    k, p = a.shape
    a, weights = a * (k * p) ** 0.5 / np.linalg.norm(a), cp.Variable(k, nonneg=True)
    outers = np.einsum("ki,kj->ijk", a, a).reshape(p * p, k)
    q, inverse = cp.reshape(outers @ weights, (p, p), order="C"), cp.Variable((p, p), symmetric=True)
    if as_d:
        problem = cp.Problem(cp.Maximize(cp.log_det(q)), [cp.sum(weights) == 1])
    else:
        schur = cp.bmat([[inverse, np.eye(p)], [np.eye(p), q]]) >> 0
        largest = cp.max(outers.T @ cp.vec(inverse, order="C"))
        problem = cp.Problem(cp.Minimize(largest), [cp.sum(weights) == 1, schur])
    for eps in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7):
        problem.solve(solver="SCS", eps=eps, warm_start=False)
        found = np.maximum(weights.value, 0)
        if np.sum(a * np.linalg.solve(a.T * (found / found.sum()) @ a, a.T).T, axis=1).max() <= p * (
            1 + 1e-4
        ):
            return solver_seconds(problem)
    raise RuntimeError("SCS did not reach the accuracy")


def cost_on_a_subspace(spanning, criterion):
    """The symmetric parts of the arms against the arms themselves: the design alone, and with the marking."""
    symmetric = (spanning + spanning.mT) / 2
    marked = lpa.arms.subspace(symmetric)
    assert lpa.optimal_design(marked, criterion).converged
    plain, *others = race(
        lambda: lpa.optimal_design(spanning, criterion),
        lambda: lpa.optimal_design(marked, criterion),
        lambda: lpa.optimal_design(lpa.arms.subspace(symmetric), criterion),
        repeats=10,
    )
    return np.divide(others, plain)


def main():
    small, middle, *_ = CASES
    for case, criteria in ((small, ("B", "E", "G", "XY")), (middle, ("B", "G"))):
        for criterion in criteria:
            alone, marking = np.median(
                [cost_on_a_subspace(arms, criterion) for arms in arm_sets(case)], axis=0
            )
            work, detail = f"{criterion} on a subspace, {case}", f"{marking:.2f} with finding the span"
            report(work, alone, "× a spanning set's", at_most=1.5, detail=detail)

    laps = np.array(
        [(timed(a, "G", repeats=20), scs_for_g(a, False), scs_for_g(a, True)) for a in arm_sets(small)]
    )
    ours, as_g, as_d = np.median(laps, axis=0)
    detail = f"{ours * 1e3:.2f} ms against {as_g:.3g} s as G and {as_d:.3g} s as D"
    report(
        f"G, {small}, against SCS",
        np.median(laps[:, 1:].min(axis=1) / laps[:, 0]),
        "×",
        at_least=100,
        detail=detail,
    )

    seconds, peak, _ = process(__file__, "four qubits")
    report("Four qubits, from design to estimate, with compiling", seconds, "s", at_most=60)
    report("Its peak memory", peak, "GB", at_most=2)


if __name__ == "__main__":
    four_qubits() if sys.argv[1:] else main()
