"""Count how many random changes to the numerical code the tests of `make test` catch.

The committed code is cloned, and the tests run once to record which lines each of them executes. Each
change then meets the tests that reach its line, for a limited time. The changes that are left are made all at
once, and meet every test. A test that fails there is tried on each of them alone.
"""

import argparse
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import coverage
from draw import Mutation, apply, draw

ROOT = Path(__file__).resolve().parents[2]
SECONDS_ALONE = 60  # How long one change meets the tests that reach its line.
SECONDS_TO_HANG = 240  # A single test that takes this long has been sent into an endless loop.
PARALLEL = "-n", "auto", "--dist", "loadfile"


def pytest(clone: Path, *arguments: str, timeout: float | None = None) -> str:
    """The output of pytest on the clone. All runs share one compilation cache."""
    environment = os.environ | {"PYTHONPATH": str(clone), "LPA_TEST_CACHE": str(clone.parent / "cache")}
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", f"--timeout={SECONDS_TO_HANG}", *arguments]
    try:
        return subprocess.run(
            command, cwd=clone, env=environment, timeout=timeout, capture_output=True, text=True
        ).stdout
    except subprocess.TimeoutExpired:
        return ""


def failures(output: str) -> list[str]:
    return re.findall(r"^(?:FAILED|ERROR) (tests/.*?)(?: - .*)?$", output, re.MULTILINE)


def failures_with(
    mutations: list[Mutation], clone: Path, *arguments: str, timeout: float | None = None
) -> list[str]:
    apply(clone, mutations)
    try:
        return failures(pytest(clone, *arguments, timeout=timeout))
    finally:
        subprocess.run(["git", "checkout", "--quiet", "lpa_jax"], cwd=clone, check=True)


def record_coverage(clone: Path) -> None:
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    output = pytest(clone, *PARALLEL, "--cov=lpa_jax", "--cov-context=test", "--cov-report=")
    if failed := failures(output):
        sys.exit(f"These tests fail without any change: {failed}")


def tests_that_reach(mutation: Mutation, clone: Path) -> list[str]:
    """The test functions that execute the line, those that execute most of its file first."""
    data = coverage.CoverageData(clone / ".coverage")
    data.read()
    functions = {
        line: {re.split(r"[\[|]", context)[0] for context in contexts if context}
        for line, contexts in data.contexts_by_lineno(str(clone / mutation.path)).items()
    }
    lines_executed = Counter(function for each in functions.values() for function in each)
    reaching = functions.get(mutation.span[0]) or functions.get(mutation.line, set())
    folder = f"tests/{Path(mutation.path).parts[1].removesuffix('.py')}"
    return sorted(reaching, key=lambda test: (not test.startswith(folder), -lines_executed[test], test))


def caught_by(tests: list[str], mutation: Mutation, clone: Path, timeout: float | None = None) -> str | None:
    failed = failures_with([mutation], clone, "-x", *tests, timeout=timeout) if tests else []
    print(f"caught by {failed[0]}" if failed else "not caught", f"\n    {mutation}", flush=True)
    return failed[0] if failed else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument(
        "--clone", type=Path, required=True, help="a new folder, or the clone of an earlier run"
    )
    options = parser.parse_args()
    clone = options.clone.resolve()
    if not clone.exists():
        record_coverage(clone)

    drawn = draw(clone, options.count, options.seed)
    left = [
        each for each in drawn if not caught_by(tests_that_reach(each, clone), each, clone, SECONDS_ALONE)
    ]
    while left:
        print(f"Running every test on the {len(left)} changes that are left.", flush=True)
        failed = failures_with(left, clone, *PARALLEL)
        still_left = [each for each in left if not caught_by(failed, each, clone)]
        if still_left == left:
            break
        left = still_left
    print(f"The tests caught {len(drawn) - len(left)} of {len(drawn)}. These survive:", *left, sep="\n")


if __name__ == "__main__":
    main()
