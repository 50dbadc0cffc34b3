"""The groups in which a CPU's library gets a batch."""

import jax
import numpy as np
import pytest

from lpa_jax.linalg import kernels, routes


@pytest.mark.parametrize(("batch", "group"), [(520, 520), (521, 261), (5200, 520)])
def test_a_group_is_as_large_as_it_can_be_without_reaching_the_thread_pool(batch, group, monkeypatch):
    """Each matrix counts as 2·8²·3 = 384 operations, and the pool starts at 200,000."""
    groups = []
    monkeypatch.setattr(routes, "at_once", lambda _, matrices: groups.append(len(matrices)) or matrices)
    route = routes.Decomposition(None, cost=2)
    jax.eval_shape(lambda matrices: route("cpu", None, [matrices]), np.zeros((batch, 8, 3)))
    assert groups == [group]


@pytest.mark.parametrize(("batch", "side", "plain"), [(4095, 8, False), (4096, 8, True), (4096, 9, False)])
def test_a_gpu_takes_the_plain_route_for_small_matrices_only_in_large_batches(batch, side, plain):
    route = routes.Decomposition(None, cost=1, max_side=8, gpu_max_batched_side=32)
    assert route.is_plain("gpu", (batch, side, 3)) == plain


@pytest.mark.parametrize(
    ("name", "shape", "by_library"),
    [
        ("eigh", (40, 40), True),
        ("svd", (32, 20), True),
        ("svd", (33, 20), False),
        ("qr", (128, 4), True),
        ("qr", (129, 4), False),
    ],
)
def test_a_gpu_takes_the_library_wherever_that_has_a_batched_kernel(name, shape, by_library):
    traced = getattr(kernels, name).trace(jax.ShapeDtypeStruct((256, *shape), "float32"))
    assert ("cusolver" in traced.lower(lowering_platforms=("cuda",)).as_text()) == by_library
