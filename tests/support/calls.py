"""Call a function as one program, since outside `jit` each of its operations would be compiled by itself."""

import jax
import numpy as np

EPS = np.finfo(float).eps
AROUND = np.array([0.9, 1.1])
"""The factors that give a value just below a limit, and one just above it."""


def once(function, *arguments):
    """The result of a call, in NumPy arrays."""
    return jax.device_get(jax.jit(function)(*arguments))


def each(function, *arguments):
    """The results for all cases, which lie along the first axis of every argument."""
    return once(lambda *stacks: jax.lax.map(lambda case: function(*case), stacks), *arguments)
