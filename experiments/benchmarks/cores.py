"""The clock time of sweeps on all cores after `lpa.configure()`, beside three other settings."""

import sys
from pathlib import Path

from harness import ROOT, process, race, report

WORK = [("oful", 32), ("oful", 256), ("lpa_estr", 256), ("design", 512), ("trial", 32_768)]
OTHERS = {
    "unconfigured": "without configure",
    "splitting": "if XLA may split each operation over threads",
    "no spares": "without the spare threads",
}


def time_the_sweeps(setting):
    sys.path.append(str(ROOT / "experiments/gpu_report"))
    import edit_cases

    import lpa_jax as lpa
    from lpa_jax.sweeps import effort

    if setting != "unconfigured":
        lpa.configure(cache=False)
    if setting == "splitting":
        effort._ONE_THREAD.clear()
    print(*race(*(edit_cases.runner(case, "package", "first", seeds) for case, seeds in WORK)))


def seconds_with(setting):
    from lpa_jax._machine import cores

    environment = {"PJRT_NPROC": cores()} if setting == "no spares" else {}
    return list(map(float, process(Path(__file__), setting, **environment)[2].split()))


def main():
    configured = seconds_with("configured")
    for setting, words in OTHERS.items():
        for (case, seeds), ours, other in zip(WORK, configured, seconds_with(setting), strict=True):
            report(f"{case}, {seeds:,} seeds, {words}", other / ours, "× the time", detail=f"of {ours:.2f} s")


if __name__ == "__main__":
    time_the_sweeps(sys.argv[1]) if sys.argv[1:] else main()
