"""The command on subspaces, Hermitian arms and targets."""

import json

import numpy as np
import oracles
import pandas
import pytest
import structures


def test_a_design_for_targets_on_a_subspace_is_that_of_cvxpy(command):
    arms = structures.problem("symmetric")[0]
    np.save("arms.npy", arms)
    np.save("targets.npy", arms[:5])
    assert "--subspace" in command("design", "arms.npy", "--budget", 12, fails=True)
    assert "--criterion G or XY" in command("design", "arms.npy", "--targets", "targets.npy", fails=True)
    flags = ["--subspace", "--criterion", "xy", "--targets", "targets.npy", "--json"]
    found, pairs = json.loads(command("design", "arms.npy", *flags)), oracles.differences(arms[:5])
    assert "10 of 16 dimensions" in command.notes
    assert found["value"] == pytest.approx(oracles.optimum_in_span(arms, pairs), rel=2e-4)
    assert found["gain"] * found["value"] == pytest.approx(
        oracles.largest_variance(arms, np.ones(24) / 24, pairs)
    )


def test_a_hermitian_estimate_is_written_whole(command):
    arms, theta = structures.problem("hermitian")
    np.save("arms.npy", arms)
    pandas.DataFrame({"arm": range(24), "value": structures.values(arms, theta)}).to_csv("m.csv", index=False)
    line = ["estimate", "m.csv", "--arms", "arms.npy", "--estimator", "fit", "--out", "theta.csv", "--force"]
    assert "--hermitian" in command(*line, fails=True)
    assert "Rank 2" in command(*line, "--hermitian")
    found = json.loads(command(*line, "--hermitian", "--json"))
    np.testing.assert_allclose(
        np.array(found["matrix"]) + 1j * np.array(found["imaginary"]), theta, atol=1e-9
    )
    written = np.loadtxt("theta.csv", complex, delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(written, theta, atol=1e-9)
