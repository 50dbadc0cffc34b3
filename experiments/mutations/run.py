"""Count how many random changes to the numerical code the tests of `make test` catch.

To run all tests on each change would take a working day. So each change first meets the tests of its own
module, in a clone of the committed code. Those that pass are then made all at once, and meet all tests. At
each failure, bisection finds a change that fails that test by itself. That change is caught and taken back,
and the tests go on from there. The changes that are left at the end survive.

The tests must pass on the committed code. A change can hide another, so the count may be too low.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from draw import Mutation, apply, draw

ROOT = Path(__file__).resolve().parents[2]
SECONDS_TO_HANG = 120  # A single test that takes this long has been sent into an endless loop.


class Clone:
    """A copy of the committed code. All clones in a folder share a compilation cache."""

    def __init__(self, folder: Path, commit: str) -> None:
        self.path = Path(tempfile.mkdtemp(dir=folder))
        subprocess.run(["git", "clone", "--quiet", ROOT, self.path], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=self.path, check=True)
        cache = os.environ.get("LPA_TEST_CACHE", str(folder / "cache"))
        self.environment = os.environ | {"PYTHONPATH": str(self.path), "LPA_TEST_CACHE": cache}

    def pytest(self, *arguments: str) -> str:
        command = [sys.executable, "-m", "pytest", *arguments]
        return subprocess.run(
            command, cwd=self.path, env=self.environment, capture_output=True, text=True
        ).stdout

    def not_passed(self, tests: list[str], mutations: list[Mutation]) -> list[str]:
        """Run the tests on the changed code. Returns the first that fails, and all that come after it."""
        subprocess.run(["git", "checkout", "--quiet", "lpa_jax"], cwd=self.path, check=True)
        apply(self.path, mutations)
        limit = "-o", f"faulthandler_timeout={SECONDS_TO_HANG}", "-o", "faulthandler_exit_on_timeout=true"
        output = self.pytest("-xv", "--tb=no", *limit, *tests)
        passed = set(re.findall(r"^(tests/.*) (?:PASSED|SKIPPED)", output, re.MULTILINE))
        rest = [test for test in tests if test not in passed]
        # A module that fails on import stops pytest before any test. Then its tests are the ones that fail.
        broken = re.findall(r"^ERROR (tests/\S*\.py)(?: |$)", output, re.MULTILINE)
        return sorted(rest, key=lambda test: test.partition("::")[0] not in broken)


def folder_of(path: str) -> str:
    """The part of the package that a source file or a test belongs to."""
    return Path(path.partition("::")[0]).parts[1]


def own_tests(mutation: Mutation, tests: list[str]) -> list[str]:
    """The tests in the file that is named after the changed module."""
    source = Path(mutation.path).relative_to("lpa_jax")
    file = Path("tests", source.parent, f"test_{source.name.lstrip('_')}").as_posix()
    return [test for test in tests if test.startswith(f"{file}::")]


def catch_alone(clone: Clone, tests: list[str], mutation: Mutation, left: list[Mutation]) -> None:
    """Make one change, and remove it from `left` if these tests catch it."""
    if tests and (failed := clone.not_passed(tests, [mutation])):
        left.remove(mutation)
        print(f"{mutation}\n    is caught by {failed[0]}", flush=True)


def culprit(clone: Clone, test: str, suspects: list[Mutation]) -> Mutation | None:
    """A change that fails the test by itself. Those in the test's own part of the package are tried first."""
    near = [each for each in suspects if folder_of(each.path) == folder_of(test)]
    known_to_fail = bool(near and clone.not_passed([test], near))
    suspects = near if known_to_fail else [each for each in suspects if each not in near]
    while len(suspects) > 1:
        half = len(suspects) // 2
        known_to_fail = bool(clone.not_passed([test], suspects[:half]))
        suspects = suspects[:half] if known_to_fail else suspects[half:]
    return suspects[0] if suspects and (known_to_fail or clone.not_passed([test], suspects)) else None


def catch(clone: Clone, tests: list[str], left: list[Mutation]) -> None:
    """Run the tests, and remove from `left` the changes that they catch. Other threads do the same."""
    while tests and left and (tests := clone.not_passed(tests, applied := left.copy())):
        if applied != left and not clone.not_passed(tests[:1], left.copy()):
            found = None  # Another thread has caught the cause meanwhile.
        elif (found := culprit(clone, tests[0], left.copy())) is None:
            print(f"No single change fails {tests[0]}", flush=True)
        if found is None:
            tests = tests[1:]
        elif found in left:
            left.remove(found)
            print(f"{found}\n    is caught by {tests[0]}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--commit", default="HEAD")
    options = parser.parse_args()
    commit = subprocess.check_output(["git", "rev-parse", options.commit], cwd=ROOT, text=True).strip()
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(os.cpu_count()) as threads:
        first = Clone(Path(name), commit)
        left = draw(first.path, options.count, options.seed)
        tests = re.findall(r"^tests/.*::.*", first.pytest("--collect-only", "-q"), re.MULTILINE)
        if not tests:
            sys.exit("pytest collected no tests.")

        def try_alone(mutation: Mutation) -> None:
            catch_alone(Clone(Path(name), commit), own_tests(mutation, tests), mutation, left)

        list(threads.map(try_alone, left.copy()))

        parts: dict[str, list[str]] = {}
        for test in tests:
            parts.setdefault(folder_of(test), []).append(test)
        # The tests of the changed parts go first, since there the cause of a failure is found soonest.
        changed = {folder_of(each.path) for each in left}
        order = sorted(parts, key=lambda part: part not in changed)
        list(threads.map(lambda part: catch(Clone(Path(name), commit), parts[part], left), order))
    print(f"The tests caught {options.count - len(left)} of {options.count}. These survive:", *left, sep="\n")


if __name__ == "__main__":
    main()
