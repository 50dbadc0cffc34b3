"""The `numba.cuda` kernels: checked against a replay of their random numbers, and on a GPU timed.

On a CPU they run in Numba's simulator, where only the checks have a meaning.
"""

import functools
import importlib.metadata
import os
import warnings

import floors
import numpy as np
import problems
from ladders import BANDIT_WIDTHS, TRIAL_WIDTHS
from problems import NOISE, SAMPLES
from supervisor import Job
from timing import outcome, timed
from trial_tables import trial_tables

import lpa_jax as lpa

SEEDS_IN_A_BLOCK, _MOST_BLOCKS, _TOLERANCE = 8, 2048, 1e-3


def load_numba(simulated):
    """Make `numba.cuda` ready to import. Numba reads its settings then."""
    os.environ["NUMBA_ENABLE_CUDASIM"] = str(int(simulated))
    warnings.filterwarnings("ignore", "overflow encountered")  # The simulator's words wrap, as they must.
    warnings.filterwarnings("ignore", ".*under-utilization")
    # numba-cuda 0.30 compiles nothing without this name, which NumPy 2.5 has dropped.
    vars(np).setdefault("row_stack", np.vstack)


def _compiled(module, kernel):
    from numba import config, cuda

    limit = {} if config.ENABLE_CUDASIM else {"max_registers": module.REGISTERS}
    return cuda.jit(module.SIGNATURE, fastmath=True, **limit)(kernel)


def kernels(small):
    if not any(importlib.metadata.distributions(name="numba-cuda")):
        yield Job({"skipped": "numba-cuda is not installed"}, lambda: dict)
        return
    load_numba(simulated=small)
    in_a_block, rounds = 2 if small else SEEDS_IN_A_BLOCK, problems.horizon(small)

    labels = {"kind": "check", "name": "numba.cuda trial", "tolerance": _TOLERANCE}
    yield Job(labels, functools.partial(_check_trials, in_a_block))
    yield Job(
        labels | {"name": "numba.cuda OFUL"},
        functools.partial(_check_oful, in_a_block, 40 if small else 2000),
    )
    if small:
        return
    for width in TRIAL_WIDTHS[small]:
        labels = {"kind": "work", "name": "trial", "by": "numba.cuda", "width": width} | floors.trial(SAMPLES)
        yield Job(labels | {"bytes": 0}, functools.partial(_time, _trials, in_a_block, width))
    for width in BANDIT_WIDTHS[small]:
        labels = {"kind": "work", "name": "oful", "by": "numba.cuda", "width": width} | floors.oful(rounds)
        yield Job(labels | {"bytes": 0}, functools.partial(_time, _oful, in_a_block, width, rounds))


def _time(compile_kernel, *sizes):
    launch = compile_kernel(*sizes)

    def measure():
        results, seconds = timed(launch)
        return {"seconds": seconds, **outcome(results()[0])}

    return measure


def _trials(in_a_block, seeds, most_blocks=_MOST_BLOCKS):
    """Compile the kernel. The result runs it, and gives a function that fetches its results."""
    import cuda_trial
    from numba import cuda

    arms, weights, theta = problems.readme_problem()
    tables = trial_tables(arms, weights, theta, SAMPLES, NOISE)
    kernel = _compiled(cuda_trial, cuda_trial.trial_kernel(*arms.shape, in_a_block))
    arrays = np.vstack([tables.own, tables.alias, tables.means, tables.values.T]), tables.directions.T, theta
    given = [cuda.to_device(np.array(array, np.float32, order="C")) for array in arrays]
    errors = cuda.to_device(np.full(seeds, np.nan, np.float32))
    blocks = min(-(-seeds // in_a_block), most_blocks)

    def launch():
        kernel[blocks, (32, in_a_block)](*given, tables.nu, np.int32(SAMPLES), np.float32(NOISE), errors)
        cuda.synchronize()
        return lambda: [errors.copy_to_host()]

    return launch


def _oful(in_a_block, seeds, rounds, recorded=1):
    """As `_trials`. The results are the regrets, and the first `recorded` arms."""
    import cuda_oful
    from numba import cuda

    x, z, theta = problems.bandits(seeds)
    truth = (x @ theta @ z.mT).reshape(seeds, -1)
    kernel = _compiled(cuda_oful, cuda_oful.oful_kernel(in_a_block))
    outputs = np.full(seeds, np.nan, np.float32), np.full((seeds, recorded), -1, np.int32)
    *given, regrets, history = map(cuda.to_device, (x, z, truth, truth.max(axis=1), *outputs))

    def launch():
        kernel[seeds // in_a_block, (cuda_oful.THREADS, in_a_block)](
            *given, np.int32(rounds), regrets, history
        )
        cuda.synchronize()
        return lambda: [regrets.copy_to_host(), history.copy_to_host()]

    return launch


def _check_trials(in_a_block):
    """Compare each error with that of `lpa.lowpopart` on the same samples.

    One block plays all seeds, in two passes of which the second is not full.
    """
    from cuda_random import replayed

    arms, weights, theta = problems.readme_problem()
    tables, seeds = trial_tables(arms, weights, theta, SAMPLES, NOISE), in_a_block + 1
    launch, wanted = _trials(in_a_block, seeds, most_blocks=1), []
    for seed in range(seeds):
        uniform, normal = replayed(seed, SAMPLES)
        fraction, slot = np.modf(uniform * np.float32(len(arms)))
        slot = slot.astype(int)
        arm = np.where(fraction < tables.own[slot], slot, tables.alias[slot])
        samples = lpa.Samples(arms, arm, (tables.means[arm] + NOISE * normal).astype(np.float32), weights)
        wanted.append(np.linalg.norm(lpa.lowpopart(samples, NOISE, pilot_error=1.0, rank=1).matrix - theta))
    return lambda: {"error": np.abs(launch()()[0] / wanted - 1).max().item()}


def _check_oful(in_a_block, rounds):
    """A changed digit can change a later choice, so NumPy replays the kernel's choices and checks each."""
    from cuda_random import replayed

    seeds = 2 * in_a_block
    launch = _oful(in_a_block, seeds, rounds, recorded=rounds)

    def error_of(seed, x, z, theta, regret, chosen):
        arms = np.einsum("ri,cj->rcij", x, z, dtype=float).reshape(len(x) * len(z), -1)
        truth, precision, moments = arms @ theta.ravel(), np.eye(theta.size), np.zeros(theta.size)
        errors = [abs(regret / np.sum(truth.max() - truth[chosen]) - 1)]
        for arm, noise in zip(chosen, replayed(seed, rounds)[1], strict=True):
            solved = arms @ np.linalg.inv(precision)
            radius = np.sqrt(np.linalg.slogdet(precision)[1] + 2 * np.log(1 / 0.2)) + 1
            bounds = solved @ moments + radius * np.sqrt(np.sum(solved * arms, axis=1))
            errors.append(1 - bounds[arm] / bounds.max())
            precision += np.outer(arms[arm], arms[arm])
            moments += arms[arm] * (truth[arm] + noise)
        return np.max(errors)

    def measure():
        runs = list(zip(range(seeds), *problems.bandits(seeds), *launch()(), strict=True))
        # These are the first and the last seed of each block.
        checked = [run for run in runs if run[0] % in_a_block in (0, in_a_block - 1)]
        return {"error": np.max([error_of(*run) for run in checked]).item()}

    return measure
