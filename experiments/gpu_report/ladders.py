"""Each work by lpa_jax and by plain JAX, over a ladder of batch widths."""

import functools
import os

import floors
import jax
import jax.numpy as jnp
import plain_bandits
import plain_estimation
import problems
from problems import NOISE, SAMPLES
from supervisor import Job
from timing import over_seeds
from trial_tables import trial_tables

from lpa_jax._jax import precise

TRIAL_WIDTHS = {False: (256, 16_384, 262_144), True: (16, 512)}
"""The widths at full size and at small size, by `small`."""
FIT_WIDTHS = {False: (256, 4096, 65_536), True: (16, 256)}
DESIGN_WIDTHS = {False: (1, 64, 1024), True: (1, 16)}
BANDIT_WIDTHS = {False: (256, 2048, 8192), True: (4, 16)}
LARGE_WIDTHS = {False: (16, 256), True: (2,)}


def _ladder(name, solutions, inputs, widths, floor):
    """The narrow batches come first, so that a piece that runs out of time has every solution on some."""
    for width in widths:
        batch = inputs(width)
        for by, solution in solutions.items():
            solution = solution if by.startswith("lpa_jax") else precise(solution)
            labels = {"kind": "work", "name": name, "by": by, "width": width} | floor
            yield Job(labels, functools.partial(over_seeds, solution, batch))


def trial(small):
    tables = trial_tables(*problems.readme_problem(), SAMPLES, NOISE)
    solutions = {
        "lpa_jax": problems.lowpopart_trial(),
        "plain JAX, scatter": plain_estimation.lowpopart_trial(tables, SAMPLES, NOISE, scatter=True),
        "plain JAX, gather": plain_estimation.lowpopart_trial(tables, SAMPLES, NOISE, scatter=False),
    }
    return _ladder("trial", solutions, problems.no_inputs, TRIAL_WIDTHS[small], floors.trial(SAMPLES))


def fit(small):
    arms, weights, theta = problems.readme_problem()
    plain = plain_estimation.fit_trial(
        trial_tables(arms, weights, theta, SAMPLES, NOISE), arms, SAMPLES, NOISE
    )
    solutions = {"lpa_jax": problems.fit_trial(), "plain JAX": plain}
    return _ladder("fit", solutions, problems.no_inputs, FIT_WIDTHS[small], floors.fit(SAMPLES))


def design(small):
    plain = functools.partial(plain_estimation.b_min, gap=problems.DESIGN_GAP)
    solutions = {"lpa_jax": problems.b_min, "plain JAX": plain}
    return _ladder("B design", solutions, problems.arm_sets, DESIGN_WIDTHS[small], floors.design())


def design_on_one_core(small):
    """The widest batch of designs on the host. JAX has not started yet in this process."""
    jax.config.update("jax_platforms", "cpu")
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    solutions, unit = {"lpa_jax, one CPU core": problems.b_min}, {"amount": 1, "unit": "design"}
    return _ladder("B design", solutions, problems.arm_sets, DESIGN_WIDTHS[small][-1:], unit)


def _bandit(policy, small, peers):
    rounds = problems.horizon(small)
    solutions = {"lpa_jax": problems.regret_of(policy, rounds)}
    solutions |= {by: functools.partial(peer, horizon=rounds) for by, peer in peers.items()}
    return _ladder(policy, solutions, problems.bandits, BANDIT_WIDTHS[small], getattr(floors, policy)(rounds))


def oful(small):
    products = {"plain JAX, products": jnp.matmul, "plain JAX, fused sums": plain_estimation.fused_product}
    peers = {by: functools.partial(plain_bandits.oful, product=product) for by, product in products.items()}
    return _bandit("oful", small, peers)


def lpa_estr(small):
    return _bandit("lpa_estr", small, {"plain JAX": plain_bandits.lpa_estr})


def lowrank_thompson(small):
    return _bandit("lowrank_thompson", small, {"plain JAX": plain_bandits.lowrank_thompson})


def large(small):
    """Both policies that stay in Kronecker form, at d = 64. LPA-ESTR explores for half of the rounds."""
    rounds, noise = problems.horizon(small), problems.LARGE_NOISE
    works = {
        "lowrank_thompson": {},
        "lpa_estr": {"complement": "drop", "exploration": rounds / 2},
    }
    for policy, options in works.items():
        name, unit = f"{policy}, d = {problems.LARGE_SIDE}", {"amount": rounds, "unit": "round"}
        solutions = {"lpa_jax": problems.regret_of(policy, rounds, noise, **options)}
        yield from _ladder(name, solutions, problems.large_bandits, LARGE_WIDTHS[small], unit)
