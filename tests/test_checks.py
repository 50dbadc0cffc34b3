"""Bad input raises an error that names it, or gives NaN under tracing."""

import jax
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import policies

KEY = jax.random.key(0)
ARMS, THETA, W = np.random.default_rng(0).normal(size=(8, 2, 3)), np.ones((2, 3)), np.full(8, 1 / 8)
SAMPLES, BANDIT = lpa.Samples(ARMS, None, W), lpa.Bandit(ARMS, THETA)
HUGE = lpa.arms.bilinear(np.ones((2000, 900)), np.ones((2000, 900)))

# The designs that reach the solver have the shapes of those in test_status.py, and so share their programs.
BAD = [
    (
        "rank 4, and rank 6 is needed",
        lambda: lpa.optimal_design(np.r_[ARMS[:4], np.tile(-ARMS[:4], (4, 1, 1))]),
    ),
    ("rank 5, and rank 6", lambda: lpa.hardness(ARMS, W * (np.arange(8) < 5))),
    ("rank 0, and rank 6", lambda: lpa.optimal_design(np.zeros((20, 2, 3)))),
    ("rank 3, and rank 6", lambda: lpa.optimal_design(lpa.arms.bilinear(np.ones((4, 2)), np.eye(5, 3)))),
    ("rank 2, and rank 6.*use fit", lambda: lpa.lowpopart(lpa.Samples(ARMS, np.arange(8) % 2, W))),
    ("positive definite", lambda: lpa.lowpopart(lpa.Samples(ARMS, None, W, covariance=np.ones((6, 6))))),
    (r"arms holds NaN.*\(0, 0, 0\)", lambda: lpa.optimal_design(ARMS * np.nan)),
    ("response holds NaN or infinite", lambda: lpa.Samples(ARMS, [0], [np.inf])),
    (r"arms has shape \(2, 3\)", lambda: lpa.optimal_design(THETA)),
    (r"weights has shape \(3,\)", lambda: lpa.covariance(ARMS, W[:3])),
    ("weights must not be negative", lambda: lpa.hardness(ARMS, -W)),
    ("all zero", lambda: lpa.sample(KEY, ARMS, 0 * W, THETA, 5)),
    (r"index\[1\] is 8, out of range", lambda: lpa.Samples(ARMS, [0, 8], [1, 2])),
    (r"index\[0\] is -1", lambda: lpa.Samples(ARMS, [-1], [1])),
    ("must hold integers", lambda: lpa.Samples(ARMS, [0.5], [1])),
    ("no samples", lambda: lpa.Samples(ARMS, [], [])),
    ("no samples", lambda: lpa.sample(KEY, ARMS, W, THETA, 0)),
    (r"delta must lie in \(0, 1\)", lambda: lpa.lowpopart(SAMPLES, delta=1)),
    ("delta must lie", lambda: lpa.theory.lowpopart_threshold(1, 1, 1, noise=1, pilot_error=1, delta=0)),
    ("pilot has shape", lambda: lpa.lowpopart(SAMPLES, pilot=THETA.T)),
    ("criterion must be", lambda: lpa.optimal_design(ARMS, "Q")),
    ("rank is 3.*at most", lambda: lpa.simulate(KEY, policies.lpa_estr(3), BANDIT, 9)),
    ("rank is 3.*at most", lambda: lpa.fit(SAMPLES, rank=3)),
    ("horizon must be at least 1", lambda: lpa.simulate(KEY, policies.oful(), BANDIT, 0)),
    ("asked for the shape", lambda: lpa.sample(KEY, ARMS, W, THETA, 5, distribution=lambda *_: 1.0)),
    ("ridge must be positive", lambda: policies.oful(ridge=0)),
    ("theta has shape", lambda: lpa.Bandit(ARMS, THETA.T)),
    ("needs bilinear arms", lambda: lpa.simulate(KEY, policies.estr(), BANDIT, 9)),
    ("call it first", lambda: lpa.simulate(KEY, policies.oful, BANDIT, 9)),
    ("GB of memory.*product design", lambda: lpa.optimal_design(HUGE, product=False)),
    ("GB of memory.*bilinear", lambda: lpa.arms.frobenius_sphere(KEY, 10**8, 100, 100)),
    ("GB of memory", lambda: lpa.optimal_design(np.broadcast_to(1.0, (10**8, 100, 100)))),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_bad_input_gives_nan():
    @jax.jit
    def estimate(index, weights, delta):
        return lpa.lowpopart(lpa.Samples(ARMS, index, W, weights), delta=delta).matrix

    index = np.arange(8)
    assert np.isfinite(estimate(index, W, 0.1)).all()
    for arguments in ((index + 1, W, 0.1), (index, W - 0.13 * (index == 0), 0.1), (index, W, 1.5)):
        assert np.isnan(estimate(*arguments)).all()
