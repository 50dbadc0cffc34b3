"""The bounded loops of `_jax`."""

import jax
import jax.numpy as jnp
import pytest

from lpa_jax._jax import in_strides


@pytest.mark.parametrize("times", [0, 1, 64, 100, 103])
def test_strides_execute_exactly_the_steps_asked_for(times):
    executed = []

    def step(i, total):
        jax.debug.callback(executed.append, i, ordered=True)
        return total + i

    assert in_strides(step, jnp.int32(times), jnp.int32(0), unroll=4) == sum(range(times))
    jax.effects_barrier()
    assert executed == list(range(times))
