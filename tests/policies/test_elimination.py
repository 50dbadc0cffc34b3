"""The confidence widths of the policies that eliminate arms."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import EPS, each
from numpy.testing import assert_allclose

from lpa_jax.policies._phased_elimination import _PhasedElimination
from lpa_jax.policies._rage import _Rage


def in_stage_two(kind, noise):
    unused = dict.fromkeys(
        ["design", "recommended", "stopping_time", "status", "_last_stage", "_tally", "_shares", "_began"]
    )
    told = {"noise": noise, "delta": 0.1, "reward_bound": 8.0, "tol": 0.01}
    return kind(features=np.zeros(4), alive=np.arange(4) < 3, stage=jnp.int32(2), **told, **unused)


@pytest.mark.parametrize(("kind", "events"), [(_PhasedElimination, 4 * 2 * 3), (_Rage, 2 * 4**2 * 2**2)])
def test_the_radius_takes_the_noise_to_be_at_least_a_rounding_error(kind, events):
    found = each(lambda noise: in_stage_two(kind, noise).radius, np.array([0.5, 0]))
    assert_allclose(found, np.array([0.5, 8 * EPS]) * np.sqrt(2 * np.log(events / 0.1)))


def test_phased_elimination_allows_for_widths_beyond_its_accuracy():
    def beaten(widest):
        phase = in_stage_two(_PhasedElimination, 0.5)
        return phase.beaten(
            np.array([0, -4.1, -6.1, 9]), jnp.array([[0], [0], [widest], [99]]) / phase.radius
        )[:3]

    assert each(beaten, np.array([1.0, 3])).tolist() == [[False, True, True], [False, False, True]]
