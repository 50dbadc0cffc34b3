"""The restarts of mirror descent."""

import jax.numpy as jnp
import numpy as np
from calls import each
from numpy.testing import assert_allclose

from lpa_jax.design import mirror
from lpa_jax.design.certificate import Iterate


def test_a_state_that_has_overflowed_starts_again_from_the_best_weights_with_half_the_step():
    best = Iterate((np.array([0.2, 0.8, 0]),), (np.eye(2),), *np.ones(4))

    def restarted(logits):
        state = mirror.start(best)._replace(logits=(logits,), damping=jnp.array(0.6))
        return mirror.restarted_if_overflowed(state, best)

    found = each(restarted, np.array([[1.0, 2, 3], [1, np.inf, 3]]))
    assert_allclose(found.logits[0], [[1, 2, 3], [np.log(0.25), 0, -30]])
    assert_allclose(found.damping, [0.6, 0.3])
