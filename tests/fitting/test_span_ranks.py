"""`fit` on a subspace with few samples, or with samples that do not span it."""

import itertools

import numpy as np
import pytest

import lpa_jax as lpa

HALF = 2**-0.5
STANDARD = np.array([[1, 0], [0, 1], [HALF, HALF], [HALF, 1j * HALF]])
NEVER_ALONG_Y = np.array([[1, 0], [0, 1], [HALF, HALF], [HALF, -HALF]])


def settings(first=STANDARD):
    """The 16 projectors of two-qubit tomography."""
    kets = np.array([np.kron(a, b) for a, b in itertools.product(first, STANDARD)])
    return kets[:, :, None] * kets.conj()[:, None, :]


def with_spectrum(rng, side, values, complex_entries=True):
    draws = rng.normal(size=(side, side)) + (1j * rng.normal(size=(side, side)) if complex_entries else 0)
    vectors = np.linalg.qr(draws)[0][:, : len(values)]
    return vectors * values @ vectors.conj().T


def tomography(rng, projectors, state, n=16):
    """A fit to the frequencies of n settings, taken in turn."""
    index = np.arange(19) % 16
    frequencies = np.einsum("kab,ba->k", projectors, state).real[index] + 0.004 * rng.normal(size=19)
    return lpa.fit(lpa.Samples(lpa.arms.hermitian(projectors), index, frequencies, size=n))


def sketching(rng, values, distinct):
    """A float32 fit to many repeats of a few sketches of an 8×8 matrix, its error, and its coverage."""
    vectors, theta = rng.normal(size=(60, 8)), 500 * with_spectrum(rng, 8, values, complex_entries=False)
    arms = lpa.arms.subspace(np.float32(vectors[:, :, None] * vectors[:, None]))
    means, index = np.einsum("ka,ab,kb->k", vectors, theta, vectors), np.arange(600) % distinct
    found = lpa.fit(lpa.Samples(arms, index, np.float32(means[index] + 10 * rng.normal(size=600))))
    low, high = np.asarray(found.interval(arms))
    return found, error(found, theta), np.mean(((low <= means) & (means <= high))[distinct:])


def error(found, theta):
    return np.linalg.norm(np.asarray(found.matrix) - theta) / np.linalg.norm(theta)


@pytest.mark.parametrize("n", [15, 16, 17, 19])
@pytest.mark.parametrize("values", [[1.0], [0.6, 0.4]])
def test_about_as_many_samples_as_unknowns_give_a_state_of_low_rank(values, n, rng):
    states = [with_spectrum(rng, 4, values) for _ in range(10)]
    fits = [tomography(rng, settings(), state, n) for state in states]
    assert sum(bool(found.converged) and found.rank == len(values) for found in fits) >= 9
    assert np.median(list(map(error, fits, states))) < 0.06


@pytest.mark.parametrize("n", [16, 17, 19])
def test_about_as_many_samples_as_unknowns_give_a_state_of_full_rank(n, rng):
    for _ in range(10):
        state = with_spectrum(rng, 4, [0.4, 0.3, 0.2, 0.1])
        found = tomography(rng, settings(), state, n)
        assert found.converged and error(found, state) < 0.2


@pytest.mark.parametrize("n", [14, 16, 19])
def test_noise_alone_mostly_has_rank_zero_with_few_samples(n, rng):
    assert sum(tomography(rng, settings(), np.zeros((4, 4)), n).rank == 0 for _ in range(40)) >= 35


@pytest.mark.parametrize("bloch", [(0, 1, 0), (0, -1, 0), (0.6, 0.64, 0.48), (0.8, -0.6, 0)])
def test_a_fit_has_not_converged_where_two_states_give_the_same_data(bloch, rng):
    x, y, z = bloch
    state = np.kron(np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2, with_spectrum(rng, 2, [1.0]))
    found = tomography(rng, settings(NEVER_ALONG_Y), state)
    assert found.status == lpa.Status.STARTS_DISAGREE and not found.converged


def test_uneven_noise_seldom_hides_that_two_states_give_the_same_data(rng):
    projectors, ket = settings(NEVER_ALONG_Y), np.kron([HALF, 1j * HALF], [1, 0])
    counts = rng.poisson(4000 * np.abs(ket.conj() @ projectors @ ket), size=(40, 16))
    arms, index = lpa.arms.hermitian(projectors), np.arange(19) % 16
    fits = [lpa.fit(lpa.Samples(arms, index, row[index] / 4000, size=16)) for row in counts]
    assert sum(found.status == lpa.Status.STARTS_DISAGREE for found in fits) >= 36


def test_the_same_settings_determine_an_entangled_state(rng):
    state = np.outer([1, 0, 0, 1j], [1, 0, 0, -1j]) / 2
    found = tomography(rng, settings(NEVER_ALONG_Y), state)
    assert found.converged and found.shrunk and error(found, state) < 0.05


@pytest.mark.parametrize(
    ("values", "distinct"), [([1.0], 12), pytest.param([1.0, 0.6], 21, marks=pytest.mark.full)]
)
def test_few_sketches_give_the_truth_and_not_a_local_minimum(values, distinct, rng):
    fits, errors, covered = zip(*(sketching(rng, values, distinct) for _ in range(30)), strict=True)
    converged = np.array([found.converged for found in fits])
    assert converged.sum() >= 27 and np.max(errors, where=converged, initial=0) < 0.1
    assert np.mean(covered, where=converged) > 0.88


@pytest.mark.full
def test_as_many_sketches_as_parameters_leave_several_solutions(rng):
    statuses = [int(sketching(rng, [1.0], 8)[0].status) for _ in range(10)]
    assert statuses.count(lpa.Status.STARTS_DISAGREE) >= 9
