"""Studies on subspaces and Hermitian arms."""

from pathlib import Path

import jax
import numpy as np
import oracles
import pytest
import structures

import lpa_jax as lpa
from lpa_jax.studies import description
from lpa_jax.studies.instances import draw_instance


def test_a_study_designs_for_the_targets_in_a_file(command):
    arms = structures.problem("skew")[0]
    np.save("arms.npy", arms)
    np.save("targets.npy", arms[:8])
    Path("s.toml").write_text(
        'version = 3\nseeds = 1\ndtype = "float64"\n[problem]\narms = "arms.npy"\nsubspace = true\nrank = 2\n'
        '[[methods]]\nname = "G"\ndesign = "G"\ntargets = "targets.npy"\n'
    )
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.item() == pytest.approx(
        oracles.optimum_in_span(arms, arms[:8]), rel=1e-3
    )
    np.save("targets.npy", arms[8:16])
    command("run", "s.toml", "--out", "out")
    assert lpa.load_results("out").value.item() == pytest.approx(
        oracles.optimum_in_span(arms, arms[8:16]), rel=1e-3
    )


def test_least_squares_on_pauli_measurements_has_its_closed_form_error(command):
    """Each of the p coordinates has the variance σ²/(d·n/p)."""
    Path("s.toml").write_text(
        'version = 3\nseeds = 200\nrecord = ["frobenius"]\n[problem]\narms = "pauli"\nshape = [2, 2]\n'
        'samples = 1000\n[[methods]]\nname = "plain"\ndesign = "uniform"\nestimator = "least_squares"\n'
    )
    command("run", "s.toml", "--out", "out")
    assert (lpa.load_results("out").frobenius ** 2).mean() == pytest.approx(4 * 4 / 2 / 1000, rel=0.15)


@pytest.mark.parametrize(
    ("arms", "eigenvalues"), [("sketches", [0.5**0.5] * 2), ("pauli", [0.5] * 2), ("duels", [0.5**0.5, 0])]
)
def test_structured_instances_have_their_symmetry_and_spectrum(arms, eigenvalues):
    problem = description.Problem(arms=arms, shape=[4, 4], rank=2)
    theta = jax.jit(lambda key: draw_instance(key, problem, "float64", None).theta)(jax.random.key(0))
    hermitian = np.asarray(theta) * (1j if arms == "duels" else 1)
    np.testing.assert_allclose(hermitian, hermitian.conj().T, atol=1e-12)
    np.testing.assert_allclose(np.linalg.eigvalsh(hermitian)[:1:-1], eigenvalues, atol=1e-12)


@pytest.mark.full
@pytest.mark.parametrize("name", ["sketching", "tomography"])
def test_fit_is_no_worse_than_least_squares_cut_to_the_rank(name, command):
    command("run", name, "--out", "out")
    error = lpa.load_results("out").value.mean("seed")
    assert (error.sel({"method": "fit"}) < 1.05 * error.sel({"method": "least squares, cut"})).all()
