"""The paper's formulas, written literally in NumPy and cvxpy. Nothing here imports the package."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
BUCHWALD = ROOT.parent / "shared" / "data" / "buchwald" / "yield_matrix.csv"


def outer_products(x, z):
    """The bilinear arms `outer(x[i], z[j])`, numbered `i·len(z) + j`."""
    return np.einsum("ia,jb->ijab", x, z).reshape(-1, x.shape[1], z.shape[1])


def dense(arms):
    """The matrices of any arm set, in NumPy."""
    return outer_products(arms.x, arms.z) if hasattr(arms, "z") else np.asarray(arms)


def vectors(arms):
    return np.array([arm.flatten(order="F") for arm in dense(arms)])


def covariance(arms, weights):
    a = vectors(arms)
    return a.T @ (np.asarray(weights)[:, None] * a.conj())


def partial_traces(inverse, d1, d2):
    rows = sum(inverse[j * d1 : (j + 1) * d1, j * d1 : (j + 1) * d1] for j in range(d2))
    return rows, sum(inverse[i::d1, i::d1] for i in range(d1))


def inverse_of(q):
    """The pseudo-inverse, where Q is plainly singular."""
    sizes = np.sqrt(np.abs(np.diag(q))) + 1e-300
    singular = np.linalg.matrix_rank(q / sizes / sizes[:, None]) < len(q)
    return np.linalg.pinv(q, 1e-12) if singular else np.linalg.inv(q)


def hardness_of(q, d1, d2):
    return max(np.linalg.eigvalsh(block)[-1] for block in partial_traces(inverse_of(q), d1, d2))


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
    values, basis = np.linalg.eigh(
        np.block([[np.zeros((d1, d1)), matrix], [matrix.conj().T, np.zeros((d2, d2))]])
    )
    psi = np.where(values > 0, np.log(1 + values + values**2 / 2), -np.log(1 - values + values**2 / 2))
    return (basis @ np.diag(psi) @ basis.conj().T)[:d1, d1:]


def lowpopart(covariates, response, q, noise, pilot, pilot_error, delta):
    """Algorithm 1. Returns the estimate, the matrix before thresholding, and the threshold."""
    n, d1, d2 = covariates.shape
    b, log = hardness_of(q, d1, d2), np.log(2 * max(d1, d2) / delta)
    nu = np.sqrt(2 * log / (b * n)) / (noise + pilot_error)
    total, inverse = np.zeros((d1, d2), covariates.dtype), inverse_of(q)
    for x, y in zip(covariates, np.asarray(response), strict=True):
        single = (y - np.vdot(x, pilot).real) * inverse @ x.flatten(order="F")
        total += catoni(nu * single.reshape((d1, d2), order="F"))
    raw, threshold = pilot + total / (n * nu), 2 * (noise + pilot_error) * np.sqrt(b * log / n)
    u, s, vt = np.linalg.svd(raw, full_matrices=False)
    return u @ np.diag(np.where(s > threshold, s, 0)) @ vt, raw, threshold


def truncated(matrix, rank):
    u, s, vt = np.linalg.svd(matrix)
    return u[:, :rank] * s[:rank] @ vt[:rank]


def slope(function, point, direction, step=1e-5):
    above, below = (np.asarray(function(point + h * direction)) for h in (step, -step))
    return (above - below) / (2 * step)


def nuclear_norm(matrices):
    return np.linalg.svd(np.asarray(matrices), compute_uv=False).sum(axis=-1)


def span_of(arms):
    """An orthonormal basis of `vec(arms)`, with a column for each dimension."""
    _, sizes, directions = np.linalg.svd(vectors(arms), full_matrices=False)
    return directions[sizes > 1e-10 * sizes[0]].T


def differences(targets):
    return np.array([a - b for i, a in enumerate(targets) for b in targets[:i]])


def largest_variance(arms, weights, directions):
    y = vectors(directions)
    return np.sum(y @ np.linalg.pinv(covariance(arms, weights), 1e-12) * y, axis=1).max()


def optimum_in_span(arms, directions=None):
    """B_min with the pseudo-inverse or, for `directions`, their least largest variance. By cvxpy."""
    import cvxpy as cp

    basis, (k, d1, d2) = span_of(arms), np.shape(arms)
    a, m, weights = vectors(arms) @ basis, basis.shape[1], cp.Variable(k, nonneg=True)
    inverse = cp.Variable((m, m), symmetric=True)
    schur = cp.bmat([[inverse, np.eye(m)], [np.eye(m), a.T @ cp.diag(weights) @ a]]) >> 0
    if directions is None:
        worst = cp.maximum(*map(cp.lambda_max, partial_traces(basis @ inverse @ basis.T, d1, d2)))
    else:
        y = vectors(directions) @ basis
        worst = cp.max(cp.sum(cp.multiply(y @ inverse, y), axis=1))
    return cp.Problem(cp.Minimize(worst), [cp.sum(weights) == 1, schur]).solve(solver="CLARABEL")
