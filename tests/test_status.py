"""Each solver names the cause when it stops short."""

import jax
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import Status

KEY = jax.random.key(0)
ARMS, THETA = lpa.arms.frobenius_sphere(KEY, 20, 2, 3), np.outer([1.0, 2], [1, 0, 2])
SAMPLES = lpa.sample(KEY, ARMS, np.ones(20), THETA, 200, 0.1)


def full_rank_table():
    table = np.random.default_rng(0).normal(size=(17, 18)) + 9 * np.eye(17, 18)
    return lpa.fit(lpa.sample(KEY, lpa.arms.entries(17, 18), np.ones(306), table, 9000, 0.01))


def table_at(level):
    response = np.float32(level + np.arange(60) % 2 + np.sin(np.arange(60)) / 9)
    return lpa.fit(lpa.Samples(lpa.arms.entries(2, 3, "float32"), np.arange(60) % 6, response))


@pytest.mark.parametrize(
    ("cause", "solve"),
    [
        (Status.CONVERGED, lambda: lpa.optimal_design(ARMS)),
        (Status.MAX_STEPS, lambda: lpa.optimal_design(ARMS, max_steps=2)),
        (Status.UNRESOLVED, lambda: lpa.optimal_design(ARMS, tol=1e-30)),
        (Status.NOT_FINITE, lambda: jax.jit(lpa.optimal_design)(np.ones((20, 2, 3)))),
        (Status.CONVERGED, lambda: lpa.nuclear_least_squares(SAMPLES, 1.0)),
        (Status.MAX_STEPS, lambda: lpa.nuclear_least_squares(SAMPLES, 1.0, max_steps=2)),
        (Status.CONVERGED, lambda: table_at(0)),
        (Status.UNRESOLVED, lambda: table_at(1e7)),
        pytest.param(Status.MAX_RANK, full_rank_table, marks=pytest.mark.full),
    ],
)
def test_status_gives_the_cause(cause, solve):
    found = solve()
    assert Status(int(found.status)) is cause
    assert bool(found.converged) == (cause is Status.CONVERGED)


def test_a_tolerance_below_rounding_is_unresolved_wherever_the_solver_stalls():
    sides = np.random.default_rng(0).normal(size=(6, 9, 3))
    designs = [lpa.optimal_design(lpa.arms.bilinear(x[:4, :2], x[4:]), tol=1e-30) for x in sides]
    assert {int(design.status) for design in designs} == {Status.UNRESOLVED}
