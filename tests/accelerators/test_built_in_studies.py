"""Every program of every built-in study goes through the real compilers, as `lpa run` would build it."""

import itertools

import jax
import numpy as np
import pandas
import pytest
from targets import MEMORY, finished

import lpa_jax as lpa
from lpa_jax import _compiler
from lpa_jax.studies import batching, data, screen, study_files
from lpa_jax.studies.launcher import Launcher
from lpa_jax.studies.schedule import Schedule

STUDIES = {
    name: study_files.read_study_file(study_files.locate(name)).description for name in study_files.built_in()
}
COMPILED = {}


def invented_data(problem):
    rng = np.random.default_rng(0)
    if problem.arms == "screen":
        cells = pandas.DataFrame(
            itertools.product("abcde", "pqrs", "xyz"), columns=["amine", "base", "solvent"]
        )
        values = rng.normal(size=len(cells)).reshape(5, 12)
        return screen.Screen(values, [None, pandas.get_dummies(cells.iloc[:12, 1:]).to_numpy(float)], ())
    u, s, vt = np.linalg.svd(rng.normal(size=(60, 70)), full_matrices=False)
    return data.Source(u, s, vt.T, ()) if problem.needs_data else None


@pytest.mark.parametrize("name", [name for name, study in STUDIES.items() if not study.parts])
def test_a_built_in_study_compiles(name, chip, as_default_device, figures, tmp_path):
    study = STUDIES[name]
    # A TPU has no usable float64, and the manual says to run such a study in float32 there.
    study = study.model_copy(update={"dtype": "float32"}) if chip == "v5e" else study
    with jax.enable_x64(study.dtype == "float64"):
        load, origin = lpa.Study.read(name)._load, invented_data(study.problem)
        planned = batching.batching_of(
            Schedule(study, load, tmp_path, origin, Launcher(study.dtype)), study.seeds
        )
        width, programs = planned.width, {}
        for program in planned.efforts:
            for stage in program.stages(width, lambda _: {}):
                identity = chip, stage.lowered.as_text()
                if identity not in COMPILED:
                    options = _compiler.REPEATABLE_SUMS if chip == "H100" else {}
                    COMPILED[identity] = finished(chip, stage.lowered, options)
                    COMPILED[identity].text = ""
                programs[identity] = COMPILED[identity]
    seconds, memory = sum(p.seconds for p in programs.values()), max(p.memory for p in programs.values())
    figures(
        f"study {name}", programs=len(programs), width=width, seconds=seconds, kB_a_seed=memory / width / 1e3
    )
    assert memory < MEMORY[chip] / 2
