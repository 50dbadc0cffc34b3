"""The forms that hold nothing of the size (d1·d2)²: their time and memory, on one core in float32."""

import json
import sys
from pathlib import Path

from harness import ROOT, last_release, process, race, report

EXPLORATION = 5000


def played(name, d, rank, seeds, package=ROOT, **options):
    case = json.dumps([name, d, rank, seeds, options])
    _, memory, output = process(Path(__file__).with_stem("large_cases"), case, cores=1, package=package)
    return json.loads(output) | {"memory": memory}


def whole_runs():
    ours = played("lowrank_thompson", 32, 2, 8)
    with last_release() as release:
        theirs = played("lowrank_thompson", 32, 2, 1, release)
    detail = "{seconds:.2f} s a seed and {compile:.0f} s to compile".format
    work = "lowrank_thompson, d = 32, r = 2, against the last release"
    both = f"{detail(**ours)}, against {detail(**theirs)}"
    report(work, theirs["seconds"] / ours["seconds"], "×", at_least=50, detail=both)

    ours = played("lowrank_thompson", 64, 1, 32)
    report("lowrank_thompson, d = 64, r = 1", ours["seconds"], "s", at_most=2, detail=detail(**ours))
    regrets = "{regret:,.0f} against {uniform:,.0f}".format(**ours)
    report(
        "Its regret over uniform play's", ours["regret"] / ours["uniform"], "×", at_most=0.08, detail=regrets
    )

    # LPA-ESTR's default would explore to the horizon here, and never play its second stage.
    for name, options in (
        ("lowrank_thompson", {}),
        ("lpa_estr", {"complement": "drop", "exploration": 50_000}),
    ):
        ours = played(name, 128, 2, 1, **options)
        assert ours["regret"] > 0, "the run did not converge"
        report(f"{name}, d = 128, r = 2: peak memory", ours["memory"], "GB", at_most=2, detail=detail(**ours))


def rounds(d, rank):
    """A round of LPA-ESTR's second stage, with its fresh solves: a whole run less one that only explores."""
    import jax
    from large_cases import HORIZON, NOISE, instance
    from tangent_loop import plain_regret

    import lpa_jax as lpa

    key, count = jax.random.key(0), HORIZON - EXPLORATION
    bandit, policy = (
        instance(key, d, rank),
        lpa.policies.lpa_estr(rank, exploration=EXPLORATION, complement="drop"),
    )
    run = jax.jit(lambda bandit, horizon: lpa.simulate(key, policy, bandit, horizon).regret)
    (x, z), (u, _, vt) = bandit.arms.features, jax.numpy.linalg.svd(bandit.theta)
    inputs = key, x @ u, z @ vt.T, bandit.arms.values(bandit.theta), NOISE
    plain, whole, exploring = race(
        lambda: plain_regret(*inputs, rank, count),
        lambda: run(bandit, HORIZON),
        lambda: run(bandit, EXPLORATION),
        repeats=3,
    )
    detail = f"{(whole - exploring) / count * 1e6:.1f} µs against {plain / count * 1e6:.1f}"
    work = f"A round of LPA-ESTR without the complement against plain JAX, d = {d}, r = {rank}"
    report(work, plain / (whole - exploring), "×", at_least=1, detail=detail)


if "--one-core" in sys.argv:
    rounds(16, 1)
    rounds(32, 2)
else:
    whole_runs()
    print(process(__file__, "--one-core", cores=1)[2], end="")
