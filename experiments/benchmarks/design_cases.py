"""The arm sets of the design benchmark."""

import jax
from harness import race

import lpa_jax as lpa

jax.config.update("jax_enable_x64", True)
SETS = 5
CASES = {
    "5×5, 100 arms": lambda key: lpa.arms.frobenius_sphere(key, 100, 5, 5),
    "8×8, 256 arms": lambda key: lpa.arms.frobenius_sphere(key, 256, 8, 8),
    "bilinear 6×6, 576 arms": lambda key: lpa.arms.random_bilinear(key, 24, 24, 6, 6),
    "4×4, 100,000 Gaussian arms": lambda key: jax.random.normal(key, (100_000, 4, 4)),
    "4×4, 100,000 arms on the sphere": lambda key: lpa.arms.frobenius_sphere(key, 100_000, 4, 4),
}


def arm_sets(case):
    return [CASES[case](jax.random.key(seed)) for seed in range(SETS)]


def timed(arms, criterion="B", tol=1e-4, repeats=5):
    assert lpa.optimal_design(arms, criterion, tol).converged
    return race(lambda: lpa.optimal_design(arms, criterion, tol), repeats=repeats)[0]
