"""Policies on Hermitian arms."""

import numpy as np
import pytest
import structures
from calls import once
from span_cases import KEY

import lpa_jax as lpa


@pytest.mark.parametrize("name", ["lpa_estr", "ro_ucb"])
def test_a_policy_learns_a_hermitian_matrix(name, recorded):
    arms, state = lpa.arms.pauli(1), np.array([0.8, 0.6j])
    theta = np.outer(state, state.conj())
    trace = lpa.simulate(KEY, getattr(lpa.policies, name)(noise=0.1), lpa.Bandit(arms, theta, 0.1), 2000)
    assert trace.converged and trace.counts.argmax() == 0 and np.linalg.norm(trace.estimate - theta) < 0.1
    if name == "ro_ucb":
        assert np.linalg.matrix_rank(trace.estimate, 1e-3) == 1
    recorded(trace.estimate)


def test_the_rotation_of_a_hermitian_matrix_puts_it_on_the_inner_block():
    theta = structures.problem("hermitian")[1]

    def rotate(theta):
        subspaces = lpa.parts.Subspaces.of(theta, 2)
        return subspaces.rotation, subspaces.rotated(theta)

    rotation, rotated = once(rotate, theta)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(16), atol=1e-12)
    np.testing.assert_allclose(rotated, np.diag([1, -0.7, 0, 0]).ravel(), atol=1e-12)
