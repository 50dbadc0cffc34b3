"""The device and the software, and the two rates from which the floors follow."""

import functools
import platform

import jax
import numpy as np
from jax import lax
from supervisor import Job
from timing import on_arrays

import lpa_jax as lpa
from lpa_jax import _machine


def setting(small):
    device = jax.devices()[0]
    labels = {
        "kind": "setting",
        "format": 1,
        "device": device.device_kind,
        "platform": device.platform,
        "cores": _machine.cores(),
        "software": f"lpa_jax {lpa.__version__}, JAX {jax.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}",
    }
    yield Job(labels, lambda: dict)


def _read_and_written(vector, passes):
    """XLA would leave out a plain copy, so this negates. Many passes hide the cost of allocating."""
    return lax.fori_loop(0, passes, lambda _, x: lax.optimization_barrier(-x), vector)


def rates(small):
    # The array is far larger than any cache, and zeros would multiply faster than real data.
    length, passes, side = (2**25, 16, 1024) if small else (2**29, 64, 8192)
    rng, copy = np.random.default_rng(0), functools.partial(_read_and_written, passes=passes)
    vector = np.resize(rng.random(2**20, np.float32), length)
    labels = {"kind": "rate", "name": "copy", "amount": 2 * passes * vector.nbytes, "unit": "bytes"}
    yield Job(labels, functools.partial(on_arrays, copy, [vector]))
    matrices = list(rng.standard_normal((2, side, side), np.float32))
    labels = {"kind": "rate", "name": "float32", "amount": 2 * side**3, "unit": "operations"}
    yield Job(labels, functools.partial(on_arrays, jax.numpy.matmul, matrices))
