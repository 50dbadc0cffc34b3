"""Check and time lpa_jax on the device that JAX finds, beside its peers. A CPU runs it at small sizes.

It needs no installation, only JAX, NumPy, SciPy and optax. The piece `numba` also needs numba-cuda, and
`recovery` the package's other dependencies.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from summary import faults, line, markdown
from supervisor import rows_of

ROOT = Path(__file__).resolve().parents[2]
sys.path[1:1] = [str(ROOT), str(ROOT / "experiments/benchmarks")]

# The pieces are timed in this order, so the most needed come first.
PIECES = {
    "card": "card:rates",
    "check": "main_job:check",
    "million": "main_job:million_seeds",
    "trial": "ladders:trial",
    "oful": "ladders:oful",
    "numba": "cuda_peers:kernels",
    "design": "ladders:design",
    "design_on_one_core": "ladders:design_on_one_core",
    "fit": "ladders:fit",
    "lowrank_thompson": "ladders:lowrank_thompson",
    "lpa_estr": "ladders:lpa_estr",
    "large": "ladders:large",
    "repeatable": "choices:repeatable_sums",
    "strides": "choices:strides",
    "round": "choices:forms_of_a_round",
    "jacobi": "choices:jacobi_or_library",
    "columnwise": "choices:columnwise_or_library",
    "sums": "choices:sums_by_index",
    "recovery": "main_job:recovery",
}
WITH_A_FLOOR = {"million", "trial", "oful", "numba", "design", "fit", "lowrank_thompson", "lpa_estr"}
SECONDS_ON_AN_ACCELERATOR, SECONDS_ON_A_CPU, SECONDS_FOR_THE_SETTING = 450, 3600, 240


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pieces", nargs="*", help=f"by default all: {', '.join(PIECES)}")
    parser.add_argument(
        "--out", type=Path, default=Path("results/gpu-report"), help="the folder for the files"
    )
    parser.add_argument("--seconds", type=float, help="the limit for the whole report")
    parser.add_argument(
        "--jobs", type=int, help="how many pieces compile at once; by default about one for each core"
    )
    given = parser.parse_args()
    if unknown := [name for name in given.pieces if name not in PIECES]:
        parser.error(f"there is no piece {unknown[0]}; choose from {', '.join(PIECES)}")
    if any(number is not None and not number > 0 for number in (given.seconds, given.jobs)):
        parser.error("--seconds and --jobs must be positive")
    if given.out.is_file():
        parser.error(f"{given.out} is a file; give --out a folder")
    return given


def share_one_card():
    """The pieces' processes all use the first GPU, so none may take most of its memory at the start."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # A cache would hide the compile times.
    os.environ["JAX_ENABLE_X64"] = "false"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"


def main():
    given, start = arguments(), time.monotonic()
    # A scheduler's SIGTERM then ends the pieces and writes the summary, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    share_one_card()
    (setting,) = rows_of({"setting": "card:setting"}, small=False, jobs=1, seconds=SECONDS_FOR_THE_SETTING)
    if "failure" in setting:
        sys.exit(f"JAX did not start: {setting['failure']}")
    setting["commit"] = subprocess.getoutput(f"git -C '{ROOT}' describe --always --dirty 2>/dev/null")
    small = setting["platform"] == "cpu"
    limit = given.seconds or (SECONDS_ON_A_CPU if small else SECONDS_ON_AN_ACCELERATOR)
    # A fifth of the pieces have next to nothing to compile.
    jobs = given.jobs or setting["cores"] * 5 // 4

    names = set(given.pieces or PIECES)
    names |= {"card"} if names & WITH_A_FLOOR else set()
    pieces = {name: source for name, source in PIECES.items() if name in names}
    given.out.mkdir(parents=True, exist_ok=True)
    path, rows = given.out / time.strftime("%Y%m%d-%H%M%S.jsonl"), []
    with open(path, "x", encoding="utf-8") as file:

        def record(row):
            rows.append(row)
            print(json.dumps(row), file=file, flush=True)
            print(f"{time.monotonic() - start:4.0f} s  {line(row)}", flush=True)

        try:
            record(setting)
            for row in rows_of(pieces, small, jobs, limit - (time.monotonic() - start)):
                record(row)
        except KeyboardInterrupt:
            record({"piece": "report", "failure": "interrupted"})
    summary = markdown(rows)
    path.with_suffix(".md").write_text(summary, encoding="utf-8")
    print(f"\n{summary}\nThe results are in {path} and {path.with_suffix('.md')}.")
    return 1 if faults(rows) else 0


if __name__ == "__main__":
    sys.exit(main())
