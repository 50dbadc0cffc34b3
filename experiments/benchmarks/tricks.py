"""What each form that is written for XLA's CPU compiler gains. One stays only if it gains 15%.

Each work is compiled under `jit(vmap(...))` as it is, and again with one such form patched out. Both get
XLA's default options, or those that `sweep` gives a stage of middling work.
"""

import contextlib
import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
from harness import race, report

import lpa_jax as lpa
from lpa_jax._compiler import supported
from lpa_jax.bandits import offer
from lpa_jax.linalg import kernels
from lpa_jax.sweeps.effort import _QUICK

KEY = jax.random.key(0)


def pairs(key):
    return lpa.arms.random_bilinear(key, 24, 24, 6, 6)


def playing(policy):
    def regret(key):
        bandit = lpa.Bandit(pairs(key), lpa.arms.random_theta(key, 6, 6))
        return lpa.simulate(key, policy, bandit, 5000).regret[-1]

    return regret, 32


def estimating(estimator, shape=(150, 3, 3)):
    arms, theta = lpa.arms.frobenius_sphere(KEY, *shape), lpa.arms.random_theta(KEY, *shape[1:])
    weights = jnp.full(len(arms), 1 / len(arms))
    return lambda key: estimator(lpa.sample(key, arms, weights, theta, 20_000, 0.1)).matrix, 256


def lowpopart(samples):
    return lpa.lowpopart(samples, 0.1, pilot_error=1)


def small_matrix(key):
    return jnp.cos(jax.random.uniform(key) * jnp.arange(36.0).reshape(6, 6) ** 2)


WORK = {
    "OFUL": lambda: playing(lpa.policies.oful()),
    "a trial": lambda: estimating(lowpopart),
    "a trial of 6×6, as in sweep": lambda: estimating(lowpopart, (576, 6, 6)),
    "a trial with fit": lambda: estimating(lpa.fit),
    "designs": lambda: (lambda key: lpa.optimal_design(lpa.arms.frobenius_sphere(key, 100, 5, 5)).value, 256),
    "drawing arms": lambda: (lambda key: lpa.arms.frobenius_sphere(key, 576, 6, 6), 64),
    "SVDs of 6×6": lambda: (lambda key: kernels.svd(small_matrix(key)), 8192),
    "QR of 6×6": lambda: (lambda key: kernels.qr(small_matrix(key)), 8192),
}


def without_fences(module):
    return {f"lpa_jax.{module}.materialised": lambda values: values}


def all_at_once(*modules):
    return {f"lpa_jax.{name}.one_by_one": lambda f, *given, lanes=1: f(*given) for name in modules}


PLAIN_MAXIMUM = {"lpa_jax.bandits.offer._best_by_maxima": offer._best_by_argmax}
SQUARES = {"lpa_jax.design.models.dense._squares": lambda h: (h @ h.mT).reshape(len(h), -1)}
TRICKS = [
    ("The best arm by a plain maximum", "OFUL", PLAIN_MAXIMUM),
    ("A round's bilinear values as sums", "OFUL", {"lpa_jax.arms.pairs._MAX_UNROLLED_FEATURES": 0}),
    ("Rows padded to whole vectors", "OFUL", {"lpa_jax.parts.ridge._VECTOR_WIDTH": 1}),
    ("Fences on random words", "a trial", without_fences("_random")),
    ("Fences on normal numbers", "drawing arms", without_fences("_random")),
    ("A fence in Catoni's sum", "a trial of 6×6, as in sweep", without_fences("estimators.catoni")),
    ("Seeds in turn, in sampling", "a trial", all_at_once("estimators.sampling", "estimators.catoni")),
    ("Seeds in turn, in fit", "a trial with fit", all_at_once("fitting.driver", "fitting.evidence")),
    ("Seeds in turn, in the design", "designs", all_at_once("design.solver")),
    ("Small products written out", "designs", SQUARES),
    ("Short sums written out", "SVDs of 6×6", {"lpa_jax.linalg.sums._WRITTEN_OUT": 0}),
    ("A fence in Jacobi's rotations", "SVDs of 6×6", without_fences("linalg.jacobi")),
    ("Fences in the columnwise factors", "QR of 6×6", without_fences("linalg.columnwise")),
]


def compiled(work, patches):
    jax.clear_caches()  # They would give what was traced under other patches.
    with contextlib.ExitStack() as stack:
        for target, replacement in patches.items():
            stack.enter_context(mock.patch(target, replacement))
        trial, seeds = WORK[work]()
        keys = jax.random.split(KEY, seeds)
        program = jax.jit(jax.vmap(trial)).lower(keys).compile(supported(_QUICK) if "sweep" in work else None)
    return lambda: program(keys)


if jax.default_backend() != "cpu":
    sys.exit()
as_it_is = functools.cache(lambda work: compiled(work, {}))
for trick, work, patches in TRICKS:
    with_it, without = race(as_it_is(work), compiled(work, patches))
    report(f"{trick}: {work} without it", without / with_it, "× the time", at_least=1.15)
