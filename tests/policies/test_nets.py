"""The nets of LowLOC and ε-FALB."""

import jax
import numpy as np
import pytest
import scipy.stats
from calls import each, once

import lpa_jax as lpa
from lpa_jax.policies import _falb, _low_loc


@pytest.mark.parametrize("hermitian", [False, True])
def test_low_locs_net_has_its_rank_and_is_uniform_in_a_ball_of_as_many_dimensions(hermitian):
    def net(key):
        return _low_loc._net(key, lpa.arms.pauli(2) if hermitian else lpa.arms.entries(4, 5), 2, 2000)

    matrices = once(net, jax.random.key(0)).T.reshape(2000, 4, -1)
    norms, dimensions = np.linalg.norm(matrices, axis=(1, 2)), 12 if hermitian else 14
    assert set(np.linalg.matrix_rank(matrices)) == {2}
    assert scipy.stats.kstest(norms**dimensions, "uniform").pvalue > 1e-3
    assert scipy.stats.kurtosis(matrices[:, 0, 1].real) < 2
    assert not hermitian or np.allclose(matrices, matrices.conj().mT)


def test_falbs_net_starts_from_the_longest_feature_and_adds_the_farthest(rng):
    features = np.r_[10 * rng.normal(size=(30, 2)), [[0, 0]]]
    chosen = [np.linalg.norm(features, axis=1).argmax()]
    while len(chosen) < 5:
        chosen.append(np.linalg.norm(features[:, None] - features[chosen], axis=2).min(axis=1).argmax())
    assert once(lambda features: _falb._net(features, 5), features).tolist() == sorted(chosen)


def test_under_a_mask_falb_prefers_a_survivor_and_then_any_arm_of_its_net():
    """The net has the arms 0, 1, 4 and 5, of which only the first two survive."""

    def chosen(available):
        arms = lpa.arms.bilinear(np.array([[1.0], [0], [-3]]), np.array([[1.0], [2]]))
        phase = (
            lpa.policies.falb(net_size=2, noise=1, norm_bound=1).init(jax.random.key(0), arms, 100).phases[0]
        )
        return phase.replace(alive=np.arange(4) < 2).choose(jax.random.key(0), 0, lpa.Offer(arms, available))

    masks = np.array([[1, 1, 1, 1, 1, 1], [1, 0, 1, 1, 1, 1], [0, 0, 1, 1, 1, 1], [0, 0, 0, 1, 0, 0]], bool)
    assert each(chosen, masks).tolist() == [1, 0, 5, 3]
