"""Matrices that are hard to decompose, and comparisons in units of rounding error."""

import numpy as np


def hard_matrices(m, n, dtype, seed=0):
    """Each kind of spectrum and structure, at scales from 1e-12 to 1e12."""
    rng, k = np.random.default_rng(seed), min(m, n)
    spectra = [
        np.ones(k),
        np.arange(k) < 1,
        np.arange(k) < k - 1,
        np.logspace(0, -12, k),
        1 + 1e-6 * np.arange(k),
    ]
    kinds = [rng.normal(size=(m, n)) for _ in range(4)]
    for spectrum in spectra:
        u, _, vt = np.linalg.svd(rng.normal(size=(m, n)), full_matrices=False)
        kinds.append((u * spectrum) @ vt)
    kinds += [np.zeros((m, n)), np.ones((m, n)), np.eye(m, n), np.eye(m, n)[::-1] * np.logspace(0, -20, n)]
    kinds += [
        kinds[0] * (np.arange(m) > 0)[:, None],
        kinds[1] * (np.arange(n) > 0),
        kinds[2] * np.logspace(-9, 0, n),
    ]
    return np.concatenate([np.array(kinds) * scale for scale in (1e-12, 1e-5, 1, 1e6, 1e12)]).astype(dtype)


def assert_near(found, wanted, sizes, roundings):
    """Within so many rounding errors of each matrix's own size."""
    errors = np.abs(np.asarray(found, float) - wanted).reshape(len(wanted), -1).max(axis=1)
    assert np.all(errors <= roundings * np.finfo(found.dtype).eps * sizes)


def assert_orthonormal(columns, roundings):
    columns = np.asarray(columns)
    assert_near(columns.mT @ columns, np.eye(columns.shape[2]) + np.zeros((len(columns), 1, 1)), 1, roundings)
