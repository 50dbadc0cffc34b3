"""Problems for `fit` on dense arms. All have one shape, so that the tests share their programs."""

import numpy as np


def problem(seed, spectrum=(1.0, 0.5), noise=0.1, n=600):
    rng = np.random.default_rng(seed)
    arms = rng.normal(size=(40, 3, 5)) / 4
    u, v = (np.linalg.qr(rng.normal(size=(d, len(spectrum))))[0] for d in (3, 5))
    theta, index = u * spectrum @ v.T, rng.integers(0, 40, n)
    return arms, theta, index, np.einsum("kab,ab->k", arms[index], theta) + noise * rng.normal(size=n)
