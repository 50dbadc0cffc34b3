"""The fence against the CPU compiler's fusion."""

import jax
import numpy as np
from numpy.testing import assert_array_equal

from lpa_jax._fusion import materialised


def test_the_fence_keeps_two_stages_apart_on_a_cpu_only():
    def function(x):
        return x * materialised(x[0] * x[1] + 1)

    x = np.arange(8.0).reshape(2, 4)
    assert jax.jit(function).lower(x).compile().as_text().count(" fusion(") == 2
    assert "inlineable" not in jax.export.export(jax.jit(function), platforms=["cuda"])(x).mlir_module()
    assert_array_equal(jax.grad(lambda x: materialised(x**2).sum())(x), 2 * x)
