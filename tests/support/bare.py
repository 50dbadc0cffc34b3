"""A checkout that is not installed, in a Python that has only the JAX stack."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
from pathlib import Path

from oracles import ROOT
from packaging.requirements import Requirement

STACK = "jax", "numpy", "scipy", "optax"


def _with_requirements(name):
    distribution = importlib.metadata.distribution(name)
    yield distribution
    for required in map(Requirement, distribution.requires or ()):
        if required.marker is None or required.marker.evaluate({"extra": ""}):
            yield from _with_requirements(required.name)


def bare_checkout(folder):
    """Copies the source into `folder`. Returns a function that runs Python there, and gives its process."""
    for name in ("lpa_jax", "experiments"):
        shutil.copytree(ROOT / name, folder / name)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "stack"], check=True)
    (site,) = folder.glob("stack/lib/*/site-packages")
    distributions = {each.name: each for name in STACK for each in _with_requirements(name)}
    for distribution in distributions.values():
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(Path(distribution.locate_file(top)))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*arguments):
        line = [folder / "stack/bin/python", *arguments]
        return subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)

    return run
