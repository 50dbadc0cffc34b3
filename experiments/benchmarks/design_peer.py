"""The B and E designs as semidefinite programs for SCS."""

import cvxpy as cp
import numpy as np


def design_program(arms, criterion="B"):
    """The problem and its weights. With Q near the identity, SCS needs the fewest iterations."""
    k, d, _ = arms.shape
    a, p = d * arms.mT.reshape(k, -1) / np.linalg.norm(arms) * k**0.5, d * d
    weights, inverse = cp.Variable(k, nonneg=True), cp.Variable((p, p), symmetric=True)
    q = cp.reshape(np.einsum("ki,kj->ijk", a, a).reshape(p * p, k) @ weights, (p, p), order="C")
    if criterion == "E":
        return cp.Problem(cp.Maximize(cp.lambda_min(q)), [cp.sum(weights) == 1]), weights
    tops = [cp.lambda_max(cp.partial_trace(inverse, (d, d), axis)) for axis in (0, 1)]
    schur = cp.bmat([[inverse, np.eye(p)], [np.eye(p), q]]) >> 0
    return cp.Problem(cp.Minimize(cp.maximum(*tops)), [cp.sum(weights) == 1, schur]), weights


def solver_seconds(problem):
    return problem.solver_stats.solve_time + problem.solver_stats.setup_time
