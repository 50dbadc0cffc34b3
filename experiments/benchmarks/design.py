"""Designs against SCS and accbpg, and the cost of their derivatives. All in float64."""

import accbpg
import jax
import numpy as np
from design_cases import CASES, arm_sets, timed
from design_peer import design_program, solver_seconds
from harness import race, report, seconds

import lpa_jax as lpa


def scs(arms):
    """Seconds inside SCS, at the loosest eps whose weights are within 1e-4 of the optimum."""
    (problem, weights), optimum = (
        design_program(np.asarray(arms)),
        float(lpa.optimal_design(arms, tol=1e-8).value),
    )
    for eps in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6):
        problem.solve(solver="SCS", eps=eps, warm_start=False)
        found = np.maximum(weights.value, 0)
        if lpa.hardness(arms, found / found.sum()) <= optimum * (1 + 1e-4):
            return solver_seconds(problem)
    raise RuntimeError("SCS did not reach the accuracy")


def wolfe_atwood(arms, tol=1e-4):
    """Seconds for accbpg's D-optimal design, from its own start, until its weights prove the same gap."""
    vectors = np.ascontiguousarray(np.asarray(arms).reshape(len(arms), -1).T)

    def solve(steps):
        np.random.seed(0)
        return accbpg.D_opt_FW_away(vectors, accbpg.D_opt_KYinit(vectors), tol, steps, verbose=False)

    steps = 1 + int(np.argmax(solve(10**6)[2] <= tol))  # its own rule would go on, to tidy the unused arms
    weights = solve(steps)[0]
    leverages = np.sum(vectors * np.linalg.solve(vectors * weights @ vectors.T, vectors), axis=0)
    assert leverages.max() / len(vectors) - 1 < 2 * tol
    return race(lambda: solve(steps), repeats=3)[0]


def compare(work, ours, theirs, target):
    detail = f"{np.median(ours) * 1e3:.1f} ms against {np.median(theirs):.3g} s"
    report(work, np.median(np.divide(theirs, ours)), "×", at_least=target, detail=detail)


small, middle, bilinear, gaussian, sphere = CASES
for case, target in ((small, 75), (middle, 300), (bilinear, 250)):
    sets = jax.block_until_ready(arm_sets(case))
    first = seconds(lambda arms=sets[0]: lpa.optimal_design(arms))
    ours, theirs = zip(*((timed(arms), scs(arms)) for arms in sets), strict=True)
    compare(f"B, {case}, against SCS", ours, theirs, target)
    report("Its first call, which compiles", first, "s")

for case in (small, middle):
    ours, theirs = zip(*((timed(arms, "D"), wolfe_atwood(arms)) for arms in arm_sets(case)), strict=True)
    compare(f"D, {case}, against accbpg", ours, theirs, None)

tight, loose = np.transpose([(timed(arms, tol=1e-8), timed(arms)) for arms in arm_sets(middle)])
detail = f"{np.median(tight) * 1e3:.0f} ms"
report(f"B, {middle}, gap 1e-8 against 1e-4", np.median(tight / loose), "× the time", detail=detail)

# No solver can do with less than one evaluation of the criterion over all arms.
for case in (gaussian, sphere):
    equal = jax.numpy.full(100_000, 1e-5)
    ours, once = np.transpose(
        [
            (timed(arms, repeats=2), *race(lambda a=arms, w=equal: lpa.hardness(a, w)))
            for arms in arm_sets(case)
        ]
    )
    report(f"B, {case}", np.median(ours / once), "evaluations of B(Q)", detail=f"{np.median(ours):.2f} s")

solve = jax.jit(lambda arms: lpa.optimal_design(arms).weights)
of_value = jax.jit(jax.value_and_grad(lambda arms: lpa.optimal_design(arms).value))
of_weights = jax.jit(jax.value_and_grad(lambda arms: (lpa.optimal_design(arms).weights ** 2).sum()))
laps = np.array(
    [
        race(*(lambda f=f, a=arms: f(a) for f in (solve, of_value, of_weights)), repeats=20)
        for arms in arm_sets(small)
    ]
)
report("B_min with its gradient", np.median(laps[:, 1] / laps[:, 0]), "solves", at_most=1.5)
report("The weights with their derivative", np.median(laps[:, 2] / laps[:, 0]), "solves", at_most=2)
