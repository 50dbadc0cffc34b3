"""OFUL on 24×24 bilinear arms of 6×6 as one CUDA kernel, with the whole state in registers.

36 threads play a seed. Thread (i, j) holds row 6i + j of V⁻¹, and the means and squared widths of a 4×4 tile
of the arms. A block has several seeds, so that its warps are full.
"""

import math

from cuda_random import normal, word
from numba import cuda
from numpy import float32, int32, uint64
from problems import FEATURES, SIDE

THREADS, _TILE = SIDE * SIDE, FEATURES // SIDE
SIGNATURE = "void(f4[:, :, ::1], f4[:, :, ::1], f4[:, ::1], f4[::1], i4, f4[::1], i4[:, ::1])"
REGISTERS = 168
"""The most for each thread with which a block of nine warps can start. None spills at this limit."""
_CONFIDENCE = float32(2 * math.log(1 / 0.2))


def oful_kernel(seeds_in_a_block):
    """The kernel. Its blocks have the shape (36, `seeds_in_a_block`), and the seeds must fill them."""

    def oful(all_x, all_z, truth, best, horizon, regrets, history):
        """`truth` has each seed's mean rewards, and `best` their maximum. `history` gets the first arms."""
        me, slot = cuda.threadIdx.x, cuda.threadIdx.y
        seed, i, j = cuda.blockIdx.x * seeds_in_a_block + slot, me // SIDE, me % SIDE
        x = cuda.shared.array((seeds_in_a_block, FEATURES, SIDE), float32)
        z = cuda.shared.array((seeds_in_a_block, FEATURES, SIDE), float32)
        half = cuda.shared.array((seeds_in_a_block, SIDE, FEATURES), float32)
        u = cuda.shared.array((seeds_in_a_block, THREADS), float32)
        noise = cuda.shared.array((seeds_in_a_block, THREADS), float32)
        # Each thread's best arm, with its score, mean and squared width; and the best thread in each row.
        offered_arm = cuda.shared.array((seeds_in_a_block, THREADS), int32)
        offered = cuda.shared.array((seeds_in_a_block, 3, THREADS), float32)
        row_leader = cuda.shared.array((seeds_in_a_block, SIDE), int32)
        row_score = cuda.shared.array((seeds_in_a_block, SIDE), float32)
        inverse = cuda.local.array(THREADS, float32)
        means, squares = cuda.local.array((_TILE, _TILE), float32), cuda.local.array((_TILE, _TILE), float32)

        for r in range(_TILE):
            x[slot, i * _TILE + r, j] = all_x[seed, i * _TILE + r, j]
            z[slot, i * _TILE + r, j] = all_z[seed, i * _TILE + r, j]
            for c in range(_TILE):
                means[r, c], squares[r, c] = 0, 1
        for column in range(THREADS):
            inverse[column] = float32(column == me)
        information, regret, highest = float32(0), float32(0), best[seed]

        for t in range(horizon):
            turn = int32(t) % int32(THREADS)
            if turn == 0:
                noise[slot, me] = normal(word(uint64(seed), uint64(t + me)))

            # Choose: first in each tile, then in each row of tiles, then among the rows.
            radius = math.sqrt(information + _CONFIDENCE) + float32(1)
            top, place, mean, square = float32(-math.inf), int32(0), float32(0), float32(0)
            for r in range(_TILE):
                for c in range(_TILE):
                    score = means[r, c] + radius * math.sqrt(squares[r, c])
                    if score > top:
                        top, place, mean, square = score, int32(r * FEATURES + c), means[r, c], squares[r, c]
            offered_arm[slot, me] = (i * FEATURES + j) * _TILE + place
            offered[slot, 0, me], offered[slot, 1, me], offered[slot, 2, me] = top, mean, square
            cuda.syncthreads()
            top, leader = float32(-math.inf), int32(0)
            for other in range(SIDE):
                if offered[slot, 0, i * SIDE + other] > top:
                    top, leader = offered[slot, 0, i * SIDE + other], int32(i * SIDE + other)
            if j == 0:
                row_score[slot, i], row_leader[slot, i] = top, leader
            cuda.syncthreads()
            top = float32(-math.inf)
            for other in range(SIDE):
                if row_score[slot, other] > top:
                    top, leader = row_score[slot, other], row_leader[slot, other]
            arm = offered_arm[slot, leader]
            row, column = arm // int32(FEATURES), arm % int32(FEATURES)
            shrink = float32(1) / (float32(1) + offered[slot, 2, leader])
            expected = truth[seed, arm]
            surprise = (expected + noise[slot, turn] - offered[slot, 1, leader]) * shrink
            information -= math.log(shrink)
            regret += highest - expected
            if me == 0 and t < history.shape[1]:
                history[seed, t] = arm

            # u = V⁻¹a, and v = x·unvec(u)·zᵀ for every arm.
            own_u = float32(0)
            for a in range(SIDE):
                inner = float32(0)
                for b in range(SIDE):
                    inner += inverse[a * SIDE + b] * z[slot, column, b]
                own_u += inner * x[slot, row, a]
            u[slot, me] = own_u
            cuda.syncthreads()
            for c in range(_TILE):
                inner = float32(0)
                for b in range(SIDE):
                    inner += u[slot, i * SIDE + b] * z[slot, j * _TILE + c, b]
                half[slot, i, j * _TILE + c] = inner
            for other in range(THREADS):
                inverse[other] -= own_u * shrink * u[slot, other]
            cuda.syncthreads()
            for r in range(_TILE):
                for c in range(_TILE):
                    v = float32(0)
                    for a in range(SIDE):
                        v += x[slot, i * _TILE + r, a] * half[slot, a, j * _TILE + c]
                    means[r, c] += v * surprise
                    squares[r, c] = abs(squares[r, c] - v * v * shrink)

        if me == 0:
            regrets[seed] = regret

    return oful
