"""LowPopArt at ten million samples and on large bilinear arms, and a user's estimator beside it."""

import functools
import runpy

import jax
from harness import ROOT, process, race, report

import lpa_jax as lpa

MANY = """
import jax, time, lpa_jax as lpa
key = jax.random.key(0)
arms, theta = lpa.arms.frobenius_sphere(key, 150, 3, 3), lpa.arms.random_theta(key, 3, 3)
weights = lpa.optimal_design(arms).weights
for n in (10**6, 10**7):
    samples, laps = lpa.sample(key, arms, weights, theta, n), []
    for _ in range(8):
        start = time.perf_counter()
        lpa.lowpopart(samples, 1.0, pilot_error=1.0).matrix.block_until_ready()
        laps.append(time.perf_counter() - start)
    print(min(laps))
"""
LARGE = """
import jax, lpa_jax as lpa
a, b, c = jax.random.split(jax.random.key(0), 3)
arms, theta = lpa.arms.random_bilinear(a, 2000, 2000, 50, 50), lpa.arms.random_theta(b, 50, 50)
design = lpa.optimal_design(arms)
found = lpa.lowpopart(lpa.sample(c, arms, design.weights, theta, 10**6, 0.1), 0.1, pilot_error=1.0, rank=1)
error = jax.numpy.linalg.norm(found.matrix - theta)
print(f"converged: {design.converged}, gap over all pairs {design.gap:.4f}, error {error:.2f}")
"""


def own_estimator(n=100_000):
    a, b, c = jax.random.split(jax.random.key(0), 3)
    arms = lpa.arms.frobenius_sphere(a, 150, 3, 3)
    samples = lpa.sample(c, arms, lpa.optimal_design(arms).weights, lpa.arms.random_theta(b, 3, 3), n)
    own = jax.jit(runpy.run_path(str(ROOT / "experiments/own_estimator.py"))["piloted_catoni"])
    built_in = jax.jit(lambda samples: lpa.warm_lowpopart(samples, 1.0, 1.0, rank=1))
    theirs, ours = race(lambda: own(samples, 1.0), lambda: built_in(samples), repeats=30)
    detail = f"{theirs * 1e3:.2f} ms against {ours * 1e3:.2f} ms"
    report("The example estimator, against warm_lowpopart", theirs / ours, "× the time", detail=detail)


def measured_constants(n=1_000_000):
    a, b, c = jax.random.split(jax.random.key(0), 3)
    arms = lpa.arms.frobenius_sphere(a, 150, 3, 3)
    samples = lpa.sample(c, arms, lpa.optimal_design(arms).weights, lpa.arms.random_theta(b, 3, 3), n)
    for estimator, constants in (
        (lpa.lowpopart, {"noise": 1.0, "pilot_error": 1.0}),
        (lpa.nuclear_least_squares, {"penalty": 1000.0}),
    ):
        calls = (functools.partial(estimator, samples, **given) for given in ({}, constants))
        measured, given = race(*calls, repeats=15)
        work = f"{estimator.__name__} that measures its constants, against given ones"
        report(work, measured / given, "× the time", detail=f"{measured * 1e3:.0f} ms")


own_estimator()
measured_constants()
_, memory, output = process("-c", MANY)
small, large = map(float, output.split())
report("LowPopArt, n = 10,000,000: memory", memory, "GB", at_most=1, detail=f"{large * 1e3:.0f} ms")
report("LowPopArt, ten times the samples", large / small, "× the time")
elapsed, memory, output = process("-c", LARGE)
report("2,000 × 2,000 arms, 50×50, n = 1,000,000", elapsed, "s", at_most=60, detail=output.strip())
report("The same: memory", memory, "GB", at_most=2)
