"""Seeded results, compared with those that were recorded.

An oracle cannot see a change to a solver's path, a prior or a tuning constant, since the answer stays
plausible. Users would still find that their key gives other numbers. So tests that have checked a result
against an oracle also compare it with `fixtures/recorded.json`. After a deliberate change, run
`pytest --record`, and say in the upgrade notes what changed.

Record only what rounding cannot turn another way: no ties, no basis of a repeated eigenvalue, and no whole
chain of the Gaussian `posterior`, which magnifies rounding errors even in float64.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from filelock import FileLock

PATH = Path(__file__).parents[1] / "fixtures/recorded.json"


def fingerprint(values):
    """The norm of an array, and its component along a fixed direction."""
    flat = np.ravel(values).astype(complex)
    flat = flat.real + flat.imag
    direction = np.cos(np.arange(flat.size) ** 2)
    return [float(np.linalg.norm(flat)), float(flat @ direction / np.linalg.norm(direction))]


def compare(test, arrays, rtol):
    stored = json.loads(PATH.read_text()).get(test)
    assert stored, "Nothing is recorded for this test; run it with --record."
    for i, (ours, theirs) in enumerate(zip(map(fingerprint, arrays), stored, strict=True)):
        message = f"Result {i} differs from the recorded one. If that is meant, run this test with --record."
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=rtol * theirs[0], err_msg=message)


def store(test, arrays):
    with FileLock(Path(tempfile.gettempdir(), "lpa-recorded.lock")):
        stored = json.loads(PATH.read_text())
        stored[test] = [[float(f"{number:.11g}") for number in fingerprint(each)] for each in arrays]
        lines = [f"{json.dumps(name)}: {json.dumps(stored[name])}" for name in sorted(stored)]
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
