"""Arms with a subspace, and Hermitian arms: their designs, estimates and policies."""

import functools
import types

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.special
import statements
import structures
from hypothesis import given
from hypothesis import strategies as st

import lpa_jax as lpa

KEY, EVEN = jax.random.key(0), np.ones(24) / 24


def marked(arms, dtype="float64"):
    if np.iscomplexobj(arms):
        return lpa.arms.hermitian(arms).astype(dtype)
    return lpa.arms.subspace(arms.astype(dtype))


def drawn(kind, seed=0, dtype="float64", weights=EVEN, **how):
    arms, theta = structures.problem(kind)
    theta = theta.astype(np.result_type(dtype, np.complex64) if kind == "hermitian" else dtype)
    how = how or {"noise": 0.1}
    return lpa.sample(jax.random.key(seed), marked(arms, dtype), weights.astype(dtype), theta, 2000, **how)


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


@pytest.mark.parametrize("kind", ["symmetric", "skew", "hankel"])
def test_b_min_is_that_of_cvxpy_within_the_gap(kind):
    arms = structures.problem(kind)[0]
    design, optimum = lpa.optimal_design(marked(arms)), oracles.optimum_in_span(arms)
    assert design.converged and design.value == pytest.approx(oracles.criterion(arms, design.weights, "B"))
    assert optimum * (1 - 1e-6) <= design.value <= optimum * (1 + design.gap + 1e-6)


@pytest.mark.parametrize("name", "EAD")
def test_the_other_criteria_are_those_of_the_coordinates_in_the_span(name):
    arms = structures.problem("symmetric")[0]
    design = lpa.optimal_design(marked(arms), name)
    optimum = oracles.optimum((oracles.vectors(arms) @ oracles.span_of(arms))[:, :, None], name)
    assert design.converged and design.value == pytest.approx(optimum, rel=float(design.gap) + 1e-6)


def test_hermitian_arms_have_the_b_min_of_their_real_embedding():
    arms = structures.projectors(np.random.default_rng(0), 7, 2)
    design = lpa.optimal_design(lpa.arms.hermitian(arms))
    optimum = oracles.optimum_in_span(np.block([[arms.real, -arms.imag], [arms.imag, arms.real]]) / 2)
    assert optimum * (1 - 1e-6) <= design.value <= optimum * (1 + design.gap + 1e-6)


def test_the_pauli_set():
    arms, (x, y) = lpa.arms.pauli(2), (np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]))
    np.testing.assert_array_equal(arms.take(6), np.kron(x, y))
    np.testing.assert_allclose(lpa.covariance(arms, np.ones(16)), 4 * np.eye(16))
    assert lpa.hardness(arms, np.ones(16) / 16) == pytest.approx(16)


def test_a_plan_needs_only_the_dimension_of_the_span():
    arms = structures.problem("symmetric")[0]
    plan = lpa.plan(marked(arms), 10)
    assert plan.counts.sum() == 10 and np.linalg.matrix_rank(oracles.covariance(arms, plan.counts)) == 10
    assert plan.value == pytest.approx(oracles.criterion(arms, plan.counts / 10, "B"))
    with pytest.raises(ValueError, match=r"their subspace .* at least 10"):
        lpa.plan(marked(arms), 9)


def test_the_derivative_of_a_design_follows_a_span_that_moves():
    rng = np.random.default_rng(0)
    mixing, (generators, direction) = rng.normal(size=(7, 3)), rng.normal(size=(2, 3, 2, 3))

    @jax.jit
    def solved(generators, direction):
        def design(generators):
            found = lpa.optimal_design(lpa.arms.subspace(jnp.tensordot(mixing, generators, 1)), tol=1e-9)
            return jnp.r_[found.value, found.weights]

        return jax.jvp(design, (generators,), (direction,))

    expected = oracles.slope(lambda at: solved(at, direction)[0], generators, direction, 1e-4)
    np.testing.assert_allclose(solved(generators, direction)[1], expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["symmetric", "skew", "hermitian", "hankel"])
def test_lowpopart_is_its_literal_formula(kind):
    (arms, theta), samples = structures.problem(kind), drawn(kind)
    found = lpa.lowpopart(samples, 0.1, 0.9 * theta, 0.1)
    q = oracles.covariance(arms, EVEN)
    *literal, threshold = oracles.lowpopart(
        arms[samples.index], samples.response, q, 0.1, 0.9 * theta, 0.1, 0.05
    )
    if kind == "hankel":  # only here does the formula leave the span
        basis = oracles.span_of(arms)
        literal = (oracles.vectors(literal) @ basis @ basis.T).reshape(2, 4, 3).mT
    assert found.rank == 2 and found.threshold == pytest.approx(threshold)
    np.testing.assert_allclose([found.matrix, found.unthresholded], literal, atol=1e-10)


@pytest.mark.parametrize("kind", ["skew", "hermitian"])
def test_gl_lowpopart_is_its_literal_formula(kind):
    (arms, theta), samples = structures.problem(kind), drawn(kind, family="bernoulli")
    rates, index = scipy.special.expit(structures.values(arms, 0.5 * theta)), np.asarray(samples.index)
    inverse = oracles.inverse_of(fisher := oracles.covariance(arms, EVEN * rates * (1 - rates)))
    nu = np.sqrt(2 * np.log(4 * 8 / 0.05) / (5 * oracles.hardness_of(fisher, 4, 4) * 2000))
    directions = (inverse @ oracles.vectors(arms).T).T.reshape(24, 4, 4).mT
    residuals = np.asarray(samples.response) - rates[index]
    total = sum(oracles.catoni(nu * r * directions[i]) for i, r in zip(index, residuals, strict=True))
    found = lpa.gl_lowpopart(samples, 0.5 * theta)
    np.testing.assert_allclose(found.unthresholded, 0.5 * theta + total / (2000 * nu), atol=1e-10)


def test_warm_lowpopart_is_two_literal_stages():
    (arms, theta), samples = structures.problem("hermitian"), drawn("hermitian")
    run = types.SimpleNamespace(arms=arms, arm=np.asarray(samples.index), reward=np.asarray(samples.response))
    literal = statements.warm_lowpopart(run, 2000, EVEN, 0.1, 1.0, 0.05, 2)
    np.testing.assert_allclose(lpa.warm_lowpopart(samples, 0.1, 1.0, rank=2).matrix, literal, atol=1e-10)
    assert np.linalg.norm(literal - theta) < 0.3


def test_an_odd_rank_keeps_a_pair_of_singular_values_together():
    found, theta = lpa.lowpopart(drawn("skew"), rank=1), structures.problem("skew")[1]
    assert found.rank == 2 and np.linalg.norm(found.matrix - theta) < 0.3


@pytest.mark.parametrize("kind", ["hermitian", "hankel"])
def test_the_nuclear_norm_is_least_over_the_subspace(kind):
    arms, samples = structures.problem(kind)[0], drawn(kind)
    counts, sums = map(np.asarray, samples.tally())
    if kind == "hermitian":
        matrix = cp.Variable((4, 4), hermitian=True)
    else:
        matrix = cp.reshape(oracles.span_of(arms) @ cp.Variable(6), (3, 4), order="F")
    fitted = cp.conj(oracles.vectors(arms)) @ cp.vec(matrix, order="F")
    squares = counts @ ((cp.real(fitted) if kind == "hermitian" else fitted) - sums / counts) ** 2
    cp.Problem(cp.Minimize(squares / 2 + 5 * cp.normNuc(matrix))).solve(solver="CLARABEL")
    found = lpa.nuclear_least_squares(samples, 5.0)
    assert found.converged and found.rank == np.linalg.matrix_rank(matrix.value, 1e-4)
    np.testing.assert_allclose(found.matrix, matrix.value, atol=3e-5)
    nothing = lpa.nuclear_least_squares(samples, 1e6)
    assert nothing.converged and nothing.rank == 0 and not nothing.matrix.any()


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("symmetric", "float64"), ("skew", "float64"), ("uncentred", "float64"), ("hermitian", "float32")],
)
def test_fit_is_as_good_as_least_squares_told_the_rank_and_its_intervals_cover(kind, dtype):
    (arms, theta), errors, covered = structures.problem(kind), [], []
    truth = structures.values(arms, theta)
    for seed in range(100):
        samples = drawn(kind, seed, dtype)
        found = lpa.fit(samples)
        told = structures.best_of_rank_two(kind, arms, *np.asarray(samples.tally(), float), theta)
        low, high = np.asarray(found.interval(samples.arms))
        errors.append([np.linalg.norm(np.asarray(matrix) - theta) for matrix in (found.matrix, told)])
        covered.append((low <= truth) & (truth <= high))
        assert found.converged and not found.shrunk
        if found.rank == 2:
            assert np.linalg.norm(np.asarray(found.matrix) - told) < 0.01 * errors[-1][1]
    assert np.divide(*np.mean(errors, axis=0)) <= 1.1 and 0.92 <= np.mean(covered) <= 0.98
    assert found.matrix.real.dtype == dtype and np.iscomplexobj(found.matrix) == (kind == "hermitian")
    np.testing.assert_allclose(found.left * found.singular_values @ found.right.T, found.matrix, atol=1e-5)
    np.testing.assert_allclose(found.predict(arms), structures.values(arms, found.matrix), atol=1e-4)


def test_fit_shrinks_where_the_samples_do_not_span_and_is_zero_without_a_signal():
    arms, theta = marked(structures.problem("symmetric")[0]), np.outer([1, 2, 0, -1], [1, 2, 0, -1]) / 6
    samples = lpa.sample(KEY, arms, 1.0 * (np.arange(24) < 9), theta, 2000, 0.1)  # 9 of 10 dimensions
    found, truth = lpa.fit(samples), samples.arms.values(theta)
    assert found.shrunk and found.rank == 1
    assert np.all(np.abs(found.predict(samples.arms) - truth) < 4 * found.standard_error(samples.arms))
    for response in (samples.response - truth[samples.index], np.zeros(2000)):
        nothing = lpa.fit(lpa.Samples(samples.arms, samples.index, response, EVEN))
        assert nothing.converged and nothing.rank == 0 and not nothing.matrix.any()


def test_derivatives_of_the_estimators_in_a_subspace():
    (arms, _), samples = structures.problem("hankel"), drawn("hankel")
    rng = np.random.default_rng(1)
    direction = structures.hankel(rng, 24, 3, 4)

    def estimates(arms):
        moved = lpa.Samples(lpa.arms.subspace(arms), samples.index, samples.response)
        return jnp.stack([lpa.fit(moved, 2).matrix, lpa.nuclear_least_squares(moved, 20.0).matrix])

    both = jax.jit(lambda arms: jax.jvp(estimates, (arms,), (direction,)))
    (found, _), slopes = both(arms)
    np.testing.assert_allclose(
        slopes, oracles.slope(lambda at: both(at)[0], arms, direction, 1e-4), atol=1e-4
    )
    assert np.linalg.matrix_rank(found, 1e-10) == 2 and np.ptp(np.diag(found[::-1], 1)) < 1e-12


@pytest.mark.parametrize("name", ["lpa_estr", "ro_ucb"])
def test_a_policy_learns_a_hermitian_matrix(name):
    arms, state = lpa.arms.pauli(1), np.array([0.8, 0.6j])
    theta = np.outer(state, state.conj())
    trace = lpa.simulate(KEY, getattr(lpa.policies, name)(noise=0.1), lpa.Bandit(arms, theta, 0.1), 2000)
    assert trace.converged and trace.counts.argmax() == 0 and np.linalg.norm(trace.estimate - theta) < 0.1
    if name == "ro_ucb":
        assert np.linalg.matrix_rank(trace.estimate, 1e-3) == 1


def test_the_rotation_of_a_hermitian_matrix_puts_it_on_the_inner_block():
    theta = structures.problem("hermitian")[1]
    subspaces = lpa.parts.Subspaces.of(theta, 2)
    np.testing.assert_allclose(subspaces.rotation.T @ subspaces.rotation, np.eye(16), atol=1e-12)
    np.testing.assert_allclose(subspaces.rotated(theta), np.diag([1, -0.7, 0, 0]).ravel(), atol=1e-12)


@pytest.mark.parametrize("kind", ["skew", "hermitian"])
def test_a_live_run_keeps_its_subspace(kind, tmp_path):
    arms, samples = structures.problem(kind)[0], drawn(kind)
    live = lpa.Live(KEY, lpa.policies.uniform(), samples.arms, 100)
    live.tell(3, 0.5)
    live.add_arms(2 * arms[:1])
    live.save(tmp_path / "run.npz")
    restored = lpa.Live.restore(tmp_path / "run.npz").samples().arms
    assert lpa.hardness(restored, np.ones(25)) == pytest.approx(
        oracles.criterion(np.r_[arms, 2 * arms[:1]], np.ones(25), "B")
    )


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
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_theta_outside_the_span_gives_nan():
    sample = jax.jit(lambda theta: lpa.sample(KEY, marked(SKETCHES), EVEN, theta, 5).response)
    assert np.isnan(sample(OUTSIDE)).all() and np.isfinite(sample(OUTSIDE + OUTSIDE.T)).all()


TABLE, ONES = lpa.arms.entries(1, 2), np.ones((1, 2))
TAKES_REAL_NUMBERS = {
    "arms": lambda z: lpa.hardness(z * np.eye(2)[:, None], np.ones(2)),
    "subspace": lambda z: lpa.arms.subspace(z * np.eye(2)[:, None]),
    "features": lambda z: lpa.arms.bilinear(z * ONES, ONES),
    "weights": lambda z: lpa.hardness(TABLE, z * np.ones(2)),
    "targets": lambda z: lpa.optimal_design(TABLE, "G", targets=z * ONES[None]),
    "theta": lambda z: lpa.Bandit(TABLE, z * ONES),
    "values": lambda z: TABLE.values(z * ONES),
    "noise": functools.partial(lpa.sample, KEY, TABLE, np.ones(2), ONES, 5),
    "response": lambda z: lpa.Samples(TABLE, None, z * np.ones(2)),
    "matrix": lambda z: lpa.threshold_singular_values(z * ONES),
    "solve": lambda z: lpa.inverse_covariance(TABLE, np.ones(2)).solve(z * ONES),
    "theory": lambda z: lpa.theory.lpa_etc_exploration(z, 100),
    "policy": lambda z: lpa.policies.oful(noise=z),
}


@pytest.mark.parametrize("name", TAKES_REAL_NUMBERS)
@pytest.mark.parametrize("how", [lambda function: function, jax.jit], ids=["concrete", "traced"])
def test_complex_numbers_are_refused_anywhere_else(name, how):
    with pytest.raises(ValueError, match="not complex"):
        how(TAKES_REAL_NUMBERS[name])(1 + 1j)
