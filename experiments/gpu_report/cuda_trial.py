"""The README's LowPopArt trial as one CUDA kernel. A warp plays a seed, with its sums in shared memory."""

import math

from cuda_random import normal, uniform, word
from numba import cuda
from numpy import float32, int32, uint64

SIGNATURE = "void(f4[:, ::1], f4[:, ::1], f4[:, ::1], f4, i4, f4, f4[::1])"
REGISTERS = 64
"""With this many for each thread, 32 warps fit on a multiprocessor. The loop over the samples spills none."""
_WARP, _SQUARINGS = 32, 8


def trial_kernel(k, d1, d2, seeds_in_a_block):
    """The kernel for K arms of d1×d2. Its blocks have the shape (32, `seeds_in_a_block`)."""
    r, p, threads = min(d1, d2), d1 * d2, _WARP * seeds_in_a_block
    terms, table_rows, padded_warp = k * r, 3 + r, _WARP + 1  # Numba needs shapes as plain constants.

    @cuda.jit(device=True, fastmath=True)
    def rank_one_error(mean, theta):
        """Repeated squaring turns `meanᵀ mean` into the projection on the first right singular vector."""
        power, square = cuda.local.array((d2, d2), float32), cuda.local.array((d2, d2), float32)
        for i in range(d2):
            for j in range(d2):
                square[i, j] = 0
                for row in range(d1):
                    square[i, j] += mean[row * d2 + i] * mean[row * d2 + j]
        for _ in range(_SQUARINGS + 1):
            trace = float32(0)
            for i in range(d2):
                trace += square[i, i]
            for i in range(d2):
                for j in range(d2):
                    power[i, j] = square[i, j] / trace
            for i in range(d2):
                for j in range(d2):
                    square[i, j] = 0
                    for inner in range(d2):
                        square[i, j] += power[i, inner] * power[inner, j]
        squared_error = float32(0)
        for row in range(d1):
            for j in range(d2):
                miss = -theta[row, j]
                for i in range(d2):
                    miss += mean[row * d2 + i] * power[i, j]
                squared_error += miss * miss
        return math.sqrt(squared_error)

    def trials(table, directions, theta, nu, n, noise, errors):
        """The rows of `table` are the alias table's two, the means, and the r singular values."""
        lane, warp = cuda.threadIdx.x, cuda.threadIdx.y
        known = cuda.shared.array((table_rows, k), float32)
        sums = cuda.shared.array((seeds_in_a_block, terms), float32)
        partial = cuda.shared.array((seeds_in_a_block, p, padded_warp), float32)
        mean = cuda.shared.array((seeds_in_a_block, p), float32)
        total = cuda.local.array(p, float32)
        for arm in range(warp * _WARP + lane, k, threads):
            for row in range(table_rows):
                known[row, arm] = table[row, arm]

        # A block stays for many seeds, so that it loads the table once.
        for first in range(
            cuda.blockIdx.x * seeds_in_a_block, len(errors), cuda.gridDim.x * seeds_in_a_block
        ):
            seed = first + warp
            for term in range(lane, terms, _WARP):
                sums[warp, term] = 0
            cuda.syncthreads()

            for draw in range(lane, n, _WARP):
                bits = word(uint64(seed), uint64(draw))
                place = uniform(bits) * float32(k)
                slot = min(int32(place), int32(k - 1))
                arm = slot if place - float32(slot) < known[0, slot] else int32(known[1, slot])
                scaled = nu * (known[2, arm] + noise * normal(bits))
                for j in range(r):
                    x = abs(scaled) * known[3 + j, arm]
                    psi = math.copysign(math.log(float32(1) + x + float32(0.5) * x * x), scaled)
                    cuda.atomic.add(sums, (warp, arm * r + j), psi)
            cuda.syncthreads()

            for entry in range(p):
                total[entry] = 0
            for term in range(lane, terms, _WARP):
                for entry in range(p):
                    total[entry] += sums[warp, term] * directions[entry, term]
            for entry in range(p):
                partial[warp, entry, lane] = total[entry]
            cuda.syncthreads()

            if lane < p:
                whole = float32(0)
                for other in range(_WARP):
                    whole += partial[warp, lane, other]
                mean[warp, lane] = whole / (float32(n) * nu)
            cuda.syncthreads()

            # One warp finishes all the block's seeds, a lane for each.
            if warp == 0 and lane < seeds_in_a_block and first + lane < len(errors):
                errors[first + lane] = rank_one_error(mean[lane], theta)

    return trials
