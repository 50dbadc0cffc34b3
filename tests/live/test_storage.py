"""Stored live runs on a subspace."""

import numpy as np
import oracles
import pytest
import structures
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
