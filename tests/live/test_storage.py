"""Stored live runs: their subspace, and their constants."""

import numpy as np
import oracles
import pytest
import structures
from live_models import own_estimates
from span_cases import KEY, drawn

import lpa_jax as lpa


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


@pytest.mark.parametrize(
    ("name", "policy", "means", "choice"),
    [
        ("oful", lpa.policies.oful(), [1.7478, 2.4201, 4.3265, 0, 0, 0], 2),
        ("lpa_estr", None, [1.4004, 2.4172, 3.8943, 2.6573, 4.5558, 8.4518], 5),
        ("linear_thompson", None, [2.7515, 3.2997, 4.04, 3.1802, 5.4988, 8.889], 5),
        (
            "frame",
            lpa.policies.explore_then_refine("uniform", lpa.parts.lowpopart(1), exploration=20),
            [0.9772, 1.7544, 3.476, 2.479, 3.4205, 8.6647],
            5,
        ),
    ],
)
def test_a_run_of_format_3_keeps_the_constants_that_it_was_played_with(name, policy, means, choice, tmp_path):
    """Version 0.3 saved these runs, and gave these estimates and choices. Saving again must lose nothing."""
    lpa.Live.restore(oracles.ROOT / f"tests/fixtures/live-3-{name}.npz", policy).save(tmp_path / "again.npz")
    live = lpa.Live.restore(tmp_path / "again.npz", policy)
    assert own_estimates(live)[0] == pytest.approx(means, abs=1e-4)
    assert live.ask() == choice


def test_a_run_keeps_what_it_was_given_and_learns_the_rest_again(tmp_path, rng):
    live = lpa.Live(KEY, lpa.policies.linear_thompson(noise=7.0), lpa.arms.entries(2, 3), 200)
    live.tell(np.arange(60) % 6, 50 + 9 * (np.arange(60) % 6) + 7 * rng.normal(size=60))
    live.save(path := tmp_path / "run.npz")
    for policy in (None, lpa.policies.linear_thompson()):
        np.testing.assert_allclose(own_estimates(lpa.Live.restore(path, policy)), own_estimates(live))
    assert own_estimates(live)[1] == pytest.approx(7 / 10**0.5, rel=0.05)
    with pytest.raises(ValueError, match="another policy"):
        lpa.Live.restore(path, lpa.policies.linear_thompson(noise=8.0))


def test_format_4_opens_and_learns_what_was_left_out():
    live = lpa.Live.restore(oracles.ROOT / "tests/fixtures/live-4.npz")
    assert (live.rounds, live.pending) == (60, [5])
    assert own_estimates(live)[0] == pytest.approx(50 + 9 * np.arange(6), abs=0.5)
