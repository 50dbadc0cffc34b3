"""Run the benchmarks, or the ones named, on the device that JAX finds. Results go to results/benchmarks."""

import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

from harness import RESULT, process

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
NAMES = [
    "design",
    "structured",
    "estimation",
    "trials",
    "bandits",
    "algorithms",
    "own_methods",
    "changing_arms",
    "large",
    "large_regret",
    "edits",
    "tricks",
    "cores",
    "sweeps",
    "studies",
    "reruns",
    "paper",
    "tables",
    "screens",
    "families",
]


def device_name():
    kind = process("-c", "import jax; print(jax.devices()[0].device_kind)")[2].strip()
    if kind != "cpu":
        return kind
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"No benchmark {unknown.pop()}; choose from {', '.join(NAMES)}.")
    device = device_name()
    folder = Path("results/benchmarks", re.sub(r"\W+", "-", device).lower())
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Device: {device}")
    for name in names:
        rows = []
        with subprocess.Popen(
            [sys.executable, Path(__file__).with_stem(name)], stdout=subprocess.PIPE, text=True
        ) as child:
            for line in child.stdout:
                if line.startswith(RESULT):
                    rows.append(row := json.loads(line.removeprefix(RESULT)))
                    verdict = (
                        f" [{row['target']}: {'met' if row['met'] else 'MISSED'}]" if row["target"] else ""
                    )
                    line = f"{row['work']}: {row['figure']:.4g} {row['unit']}{verdict}  {row['detail']}"
                print(line.rstrip(), flush=True)
        if child.returncode:
            sys.exit(f"The benchmark {name} failed.")
        (folder / f"{name}.json").write_text(
            json.dumps({"format": 1, "device": device, "results": rows}, indent=2)
        )


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
