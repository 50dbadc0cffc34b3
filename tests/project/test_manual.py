"""The manual's code, the notebooks and the examples, run as a reader would."""

import doctest
import inspect
import itertools
import json
import operator
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from oracles import ROOT

import lpa_jax as lpa

BLOCK = re.compile(r'^```(python|console|toml|csv)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
SLOW_PAGES = "index", "clicks", "command", "extending", "gradients", "walkthrough"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.full] * (p.stem in SLOW_PAGES)) for p in PAGES],
    ids=lambda page: page.name,
)
def test_the_code_in_the_manual_runs(page, command, monkeypatch):
    """Python blocks and `$ lpa` lines run, and titled blocks become files. `sh` blocks are full-size."""
    rng, names, sweep = np.random.default_rng(0), {}, lpa.sweep
    # The benchmarks run the README's sweep at its full size.
    monkeypatch.setattr(lpa, "sweep", lambda f, key, seeds, **more: sweep(f, key, min(seeds, 1000), **more))
    monkeypatch.syspath_prepend(Path.cwd())
    levels = itertools.product("abcde", "pqr", "xy", "uv")
    screen = pandas.DataFrame(levels, columns=["amine", "activator", "base", "solvent"])
    screen.assign(**{"yield": rng.uniform(0, 100, len(screen))}).to_csv("screen.csv", index=False)
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            for line in re.findall(r"^\$ lpa (.*)", code, re.MULTILINE):
                assert command(*shlex.split(line))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_small_and_stored_with_its_outputs_and_a_figure(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" or output.get("name") == "stderr" for output in outputs)
    assert path.stat().st_size < 100_000


@pytest.mark.full
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert notebook.cells[-1].outputs


@pytest.mark.full
@pytest.mark.parametrize(("name", "lines"), [("own_estimator", 15), ("own_policy", 30)])
def test_a_users_method_is_short_and_beats_its_baseline(name, lines, command):
    assert len((ROOT / f"experiments/{name}.py").read_text().splitlines()) <= lines
    command("run", ROOT / f"experiments/{name}.toml", "--out", "out")
    own, baseline = lpa.load_results("out").value.isel(x=-1).mean("seed")
    assert own < baseline


@pytest.mark.full
def test_shaping_the_arms_nears_the_least_possible_hardness():
    shape = runpy.run_path(str(ROOT / "experiments/shape_arms.py"))["shape"]
    arms, values = shape(lpa.arms.frobenius_sphere(jax.random.key(0), 10, 2, 3), steps=80)
    assert np.linalg.norm(arms, axis=(1, 2)).max() <= 1 + 1e-9
    assert 18 <= values[-1] < 19 < values[0]


def test_the_manual_builds_with_every_public_name_and_formula(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-q", "-d", tmp_path], cwd=ROOT, check=True
    )
    page = (tmp_path / "api/index.html").read_text()
    assert [name for name in PUBLIC if f'id="lpa_jax.{name}"' not in page] == []
    formulas = (tmp_path / "mathematics/index.html").read_text().partition('role="main"')[2]
    assert "<math" in formulas and "$" not in formulas and "\\" not in formulas


PUBLIC = [
    f"{module}.{name}"
    for module in ("arms", "io", "parts", "policies", "testing", "theory")
    for name in getattr(lpa, module).__all__
]
PUBLIC += [name for name in lpa.__all__ if not inspect.ismodule(getattr(lpa, name))]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_a_docstring_gives_its_output(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "np": np, "lpa": lpa, "key": jax.random.key(0), "Path": Path}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(operator.attrgetter(name)(lpa)), names, name, None, 0
    )
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
