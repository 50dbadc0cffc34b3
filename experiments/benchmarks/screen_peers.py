"""The rivals on a screen: a Gaussian process on its factors, and myFM. Levels are whole numbers from 0."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse


def gaussian_process(levels, seen, values):
    """Mean and sd of every cell. The kernel is `exp(−Σ scale·[levels differ])`, by marginal likelihood."""
    level, unit, n = values.mean(), values.std() or 1.0, len(seen)
    y, apart = (values - level) / unit, (levels.T[:, :, None] != levels[seen].T[:, None, :]).astype(float)
    among = apart[:, seen]

    def kernel(logs, apart):
        return np.exp(logs[0] - np.tensordot(np.exp(logs[2:]), apart, 1))

    def loss(logs):
        signal = kernel(logs, among)
        factor = scipy.linalg.cholesky(signal + np.exp(logs[1]) * np.eye(n), lower=True)
        inverse = np.tril(scipy.linalg.lapack.dpotri(factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        slope = (inverse - np.outer(inverse @ y, inverse @ y)) / 2
        by_scale = -np.exp(logs[2:]) * np.tensordot(among, slope * signal, 2)
        gradient = np.r_[np.sum(slope * signal), np.exp(logs[1]) * np.trace(slope), by_scale]
        return y @ inverse @ y / 2 + np.log(np.diag(factor)).sum(), gradient

    start = np.log([1, 0.1, *[0.3] * len(among)])
    logs = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=[(-7, 4)] * len(start), tol=1e-6
    ).x
    across = kernel(logs, apart)
    solved = scipy.linalg.solve(across[seen] + np.exp(logs[1]) * np.eye(n), across.T, assume_a="pos")
    variance = np.maximum(np.exp(logs[0]) - np.sum(across.T * solved, axis=0), 0)
    return level + unit * (y @ solved), unit * np.sqrt(variance)


def one_hot(levels):
    offsets = np.r_[0, np.cumsum(levels.max(axis=0) + 1)]
    lines = np.repeat(np.arange(len(levels)), levels.shape[1])
    return scipy.sparse.csr_matrix((np.ones(levels.size), (lines, (levels + offsets[:-1]).ravel()))), np.diff(
        offsets
    )


def myfm(levels, seen, values, rank=10):
    """The prediction as a function of cells, after 200 sweeps with a prior for each factor."""
    from myfm import MyFMRegressor

    (design, groups), level, unit = one_hot(levels), values.mean(), values.std()
    model = MyFMRegressor(rank, random_seed=0)
    model.fit(
        design[seen], (values - level) / unit, n_iter=200, n_kept_samples=195, group_shapes=list(groups)
    )
    return lambda cells: level + unit * model.predict(design[cells])
