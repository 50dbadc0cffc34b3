"""Finding the span of some arms, and keeping Θ in it."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import structures
from calls import AROUND, EPS, each
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from span_cases import EVEN, KEY, drawn, marked

import lpa_jax as lpa
from lpa_jax.arms.subspaces import SubspaceArms, share_outside


@given(st.integers(0, 2**31), st.integers(1, 12), st.sampled_from(["float32", "float64"]))
def test_the_span_is_found_in_any_units(seed, dimension, dtype):
    rng = np.random.default_rng(seed)
    units = np.outer(10 ** rng.uniform(-2, 2, 3), 10 ** rng.uniform(-2, 2, 4))
    arms = np.tensordot(rng.normal(size=(24, dimension)), rng.normal(size=(dimension, 3, 4)), 1) * units
    basis = np.asarray(marked(arms, dtype).basis, float)
    assert np.trace(basis.T @ basis) == pytest.approx(dimension, rel=1e-4)
    vectors = oracles.vectors(arms)
    assert (
        np.abs(vectors @ basis @ basis.T - vectors).max() < 1e3 * np.finfo(dtype).eps * np.abs(vectors).max()
    )


def test_one_program_serves_spans_of_different_dimensions():
    stack = np.stack([structures.problem(kind)[0] for kind in ("symmetric", "skew")])
    found = jax.jit(jax.vmap(lambda arms: lpa.hardness(lpa.arms.subspace(arms), EVEN)))(stack)
    assert found == pytest.approx([oracles.criterion(arms, EVEN, "B") for arms in stack])


def test_the_pauli_set_is_an_orthogonal_basis():
    arms, (x, y) = lpa.arms.pauli(2), (np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]))
    np.testing.assert_array_equal(arms.take(6), np.kron(x, y))
    np.testing.assert_allclose(lpa.covariance(arms, np.ones(16)), 4 * np.eye(16))
    assert lpa.hardness(arms, np.ones(16) / 16) == pytest.approx(16)


SKETCHES, OUTSIDE = structures.problem("symmetric")[0], np.triu(np.ones((4, 4)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpa.hardness(SKETCHES, EVEN), r"rank 10, and rank 16 .* lpa.arms.subspace"),
        (lambda: lpa.optimal_design(structures.duels(4)), "lpa.arms.subspace"),
        (
            lambda: lpa.hardness(marked(SKETCHES), 1.0 * (np.arange(24) < 9)),
            "rank 9, and rank 10 .*features.$",
        ),
        (lambda: lpa.sample(KEY, marked(SKETCHES), EVEN, OUTSIDE, 5), "theta does not lie in the span"),
        (lambda: lpa.Bandit(marked(SKETCHES), OUTSIDE), "theta does not lie in the span"),
        (lambda: lpa.Bandit(lpa.arms.pauli(2), OUTSIDE), "Hermitian"),
        (lambda: lpa.lowpopart(drawn("symmetric"), pilot=OUTSIDE), "pilot does not lie"),
        (lambda: lpa.arms.hermitian([OUTSIDE]), r"arms\[0\] is not Hermitian"),
        (lambda: lpa.arms.subspace(0 * SKETCHES), "all zero"),
        (lambda: lpa.ContextualBandit(lambda key, t: marked(SKETCHES), np.eye(4)), "cannot be marked"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_theta_outside_the_span_gives_nan():
    sample = jax.jit(lambda theta: lpa.sample(KEY, marked(SKETCHES), EVEN, theta, 5).response)
    assert np.isnan(sample(OUTSIDE)).all() and np.isfinite(sample(OUTSIDE + OUTSIDE.T)).all()


def test_hermitian_arms_with_no_positive_entry_are_accepted():
    arms = -np.array([[[1, 2], [2, 3]], [[4, 1], [1, 1]]], complex)
    np.testing.assert_allclose(lpa.arms.hermitian(arms).dense(), arms)


def test_one_traced_arm_that_is_not_hermitian_gives_nan():
    dense = jax.jit(lambda arms: lpa.arms.hermitian(arms).dense())
    good, bad = np.array([[[1, 2j], [-2j, 3]], [[1, 2j], [2j, 3]]])
    assert np.isnan(dense(np.stack([good, bad]))).all() and np.isfinite(dense(np.stack([good, good]))).all()


@pytest.mark.parametrize(("dtype", "allowed"), [("float64", 1e-5), ("float32", 2**-11.5)])
def test_a_matrix_of_any_size_may_leave_its_subspace_by_an_earlier_rounding(dtype, allowed):
    first_entry = SubspaceArms(np.eye(1, 2, dtype=dtype)[None], np.eye(2, 1, dtype=dtype))
    matrices = -1.5 * np.finfo(dtype).max ** 0.75 * np.c_[np.ones(2), AROUND * allowed][..., None]
    found = each(lambda matrix: share_outside(first_entry, matrix), matrices.astype(dtype))
    assert_allclose(found, [0, 1.1 * allowed], rtol=1e-5)


def test_singular_values_count_as_repeated_if_they_agree_to_half_their_digits():
    def step(gap):
        direction = jnp.diag(jnp.array([1, 1 - gap, 0.5])) / 1.5
        return SubspaceArms(direction[None], direction.reshape(9, 1))._rank_step()

    assert each(step, AROUND * 0.1 * EPS**0.5).tolist() == [2, 1]


def test_an_arm_is_hermitian_if_its_asymmetry_is_small_beside_its_largest_entry():
    arms = np.array([[[[-300, 1j], [-1j + factor * 300e-5, 2]]] for factor in AROUND])
    found = each(lambda arms: lpa.arms.hermitian(arms).dense(), arms)
    assert np.isfinite(found).all(axis=(1, 2, 3)).tolist() == [True, False]
