"""The bounded loops of `_jax`."""

import jax
import jax.numpy as jnp
import pytest

from lpa_jax._jax import in_strides, smallest_lane


@pytest.mark.parametrize("times", [0, 1, 64, 100, 103])
def test_strides_execute_exactly_the_steps_asked_for(times):
    executed = []

    def step(i, total):
        jax.debug.callback(executed.append, i, ordered=True)
        return total + i

    assert in_strides(step, jnp.int32(times), jnp.int32(0), unroll=4) == sum(range(times))
    jax.effects_barrier()
    assert executed == list(range(times))


def test_the_minimum_over_lanes_negates_nothing():
    least, lanes = jax.jit(jax.vmap(jax.vmap(smallest_lane))), jnp.array([[5, 3], [4, 9]])
    assert least(lanes).tolist() == [[3, 3], [3, 3]]
    assert "negate" not in least.lower(lanes).as_text()
