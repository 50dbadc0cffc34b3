"""The paper's formulas, written literally in NumPy and cvxpy. Nothing here imports the package."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
BUCHWALD = ROOT.parent / "shared" / "data" / "buchwald" / "yield_matrix.csv"


def vectors(arms):
    return np.array([np.asarray(arm).flatten(order="F") for arm in np.asarray(arms)])


def covariance(arms, weights):
    a = vectors(arms)
    return a.T @ (np.asarray(weights)[:, None] * a)


def partial_traces(inverse, d1, d2):
    rows = sum(inverse[j * d1 : (j + 1) * d1, j * d1 : (j + 1) * d1] for j in range(d2))
    return rows, sum(inverse[i::d1, i::d1] for i in range(d1))


def hardness_of(q, d1, d2):
    return max(np.linalg.eigvalsh(block)[-1] for block in partial_traces(np.linalg.inv(q), d1, d2))


def criterion(arms, weights, name):
    q = covariance(arms, weights)
    if name == "B":
        return hardness_of(q, *np.shape(arms)[1:])
    values = np.linalg.eigvalsh(q)
    return {"E": values[0], "A": np.sum(1 / values), "D": np.exp(np.mean(np.log(values)))}[name]


def optimum(arms, name, taken=0.0, yields=1.0):
    """The criterion at cvxpy's optimal weights."""
    import cvxpy as cp

    a, (k, d1, d2) = vectors(arms), np.shape(arms)
    p, weights = d1 * d2, cp.Variable(k, nonneg=True)
    q, constraints = a.T @ cp.diag(taken + cp.multiply(yields, weights)) @ a, [cp.sum(weights) == 1]
    if name in "ED":
        objective = cp.Maximize(cp.lambda_min(q) if name == "E" else cp.log_det(q))
    else:
        inverse = cp.Variable((p, p), symmetric=True)
        constraints.append(cp.bmat([[inverse, np.eye(p)], [np.eye(p), q]]) >> 0)
        tops = [cp.lambda_max(block) for block in partial_traces(inverse, d1, d2)]
        objective = cp.Minimize(cp.maximum(*tops) if name == "B" else cp.trace(inverse))
    cp.Problem(objective, constraints).solve(solver="CLARABEL")
    shares = np.maximum(weights.value, 0)
    return criterion(arms, taken + yields * shares / shares.sum(), name)


def catoni(matrix):
    d1, d2 = matrix.shape
    values, basis = np.linalg.eigh(np.block([[np.zeros((d1, d1)), matrix], [matrix.T, np.zeros((d2, d2))]]))
    psi = np.where(values > 0, np.log(1 + values + values**2 / 2), -np.log(1 - values + values**2 / 2))
    return (basis @ np.diag(psi) @ basis.T)[:d1, d1:]


def lowpopart(covariates, response, q, noise, pilot, pilot_error, delta):
    """Algorithm 1. Returns the estimate, the matrix before thresholding, and the threshold."""
    n, d1, d2 = covariates.shape
    b, log = hardness_of(q, d1, d2), np.log(2 * max(d1, d2) / delta)
    nu = np.sqrt(2 * log / (b * n)) / (noise + pilot_error)
    total = np.zeros((d1, d2))
    for x, y in zip(covariates, response, strict=True):
        single = np.linalg.solve(q, (y - np.sum(pilot * x)) * x.flatten(order="F"))
        total += catoni(nu * single.reshape((d1, d2), order="F"))
    raw, threshold = pilot + total / (n * nu), 2 * (noise + pilot_error) * np.sqrt(b * log / n)
    u, s, vt = np.linalg.svd(raw, full_matrices=False)
    return u @ np.diag(np.where(s > threshold, s, 0)) @ vt, raw, threshold


def truncated(matrix, rank):
    u, s, vt = np.linalg.svd(matrix)
    return u[:, :rank] * s[:rank] @ vt[:rank]


def slope(function, point, direction, step=1e-5):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def nuclear_norm(matrices):
    return np.linalg.svd(np.asarray(matrices), compute_uv=False).sum(axis=-1)
