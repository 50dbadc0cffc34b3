"""What a `Belief` learns from pulls."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from part_cases import ARMS, MEANS, RNG

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.arms.changing import ChangingArms


@pytest.mark.parametrize("pulled", [9, 3])
def test_a_belief_learns_the_norm_from_counts(pulled, recorded):
    """Counts at their means fix Θ* on the pulled arms' span, and the evidence peaks at its size there."""
    arm, rows = np.resize(np.arange(pulled), 18_000), ARMS[:pulled].reshape(pulled, 6)
    pulls = parts.Pulls(arm, np.exp(3 * MEANS[arm]), np.ones(len(arm), bool))
    belief = parts.Belief.start(ARMS, family="poisson", learn=True).add(pulls)
    belief = jax.lax.fori_loop(0, 3, lambda _, belief: belief.update(), belief)
    seen = np.linalg.pinv(rows) @ (3 * MEANS[:pulled])
    assert_allclose(belief.estimate.ravel(), seen, atol=0.1)
    imagined = 1 / np.mean(np.sum(ARMS**2, axis=(1, 2)))  # the prior counts as one more direction
    assert belief._scales.norm**2 == pytest.approx(
        6 * (seen @ seen + imagined) / (min(pulled, 6) + 1), rel=0.05
    )
    recorded(belief.estimate, belief._scales.norm)


def test_coverage_tells_pulls_that_vary_as_the_offers_do_from_pulls_that_repeat(recorded):
    offered, varied = RNG.normal(size=(2, 400, 2, 3))
    arms = ChangingArms(offered.mT, lpa.arms.as_arms(offered))

    @jax.jit
    def coverage(matrices):
        pulls = parts.Pulls(np.zeros(400, int), np.zeros(400), np.ones(400, bool), matrices)
        return parts.Belief.start(arms).add(pulls).update().coverage

    assert coverage(varied) > 0.9 and coverage(np.tile(varied[:2], (200, 1, 1))) < 0.05
    recorded(coverage(varied))
