"""The kernels' random numbers: SplitMix64 of a counter, which needs no state and which NumPy can replay.

One word of 64 bits gives a uniform number from its top 24 bits, and a normal one from the other 40.
"""

import math

import numpy as np
from numba import cuda
from numpy import float32, int32, uint64

_TWO_PI = float32(2 * math.pi)


def _word(seed, draw):
    z = ((seed << uint64(32)) + draw + uint64(1)) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


word = cuda.jit(device=True)(_word)


@cuda.jit(device=True, fastmath=True)
def uniform(bits):
    return float32(int32(bits >> uint64(40))) * float32(2.0**-24)


@cuda.jit(device=True, fastmath=True)
def normal(bits):
    radial = (float32(int32((bits >> uint64(20)) & uint64(2**20 - 1))) + float32(0.5)) * float32(2.0**-20)
    turn = float32(int32(bits & uint64(2**20 - 1))) * float32(2.0**-20)
    return math.sqrt(float32(-2) * math.log(radial)) * math.cos(_TWO_PI * turn)


def replayed(seed, draws):
    """A seed's first uniform and normal numbers, in NumPy."""
    bits = _word(uint64(seed), np.arange(draws, dtype=uint64))
    radial, turn = ((bits >> 20) % 2**20 + 0.5) / 2**20, bits % 2**20 / 2**20
    return ((bits >> 40) / 2**24).astype(float32), np.sqrt(-2 * np.log(radial)) * np.cos(2 * np.pi * turn)
