"""The built package holds every file, and works away from the checkout."""

import subprocess
import sys
import zipfile

import pytest
from oracles import ROOT


def run(*arguments, cwd):
    return subprocess.run(
        list(map(str, arguments)), cwd=cwd, check=True, capture_output=True, text=True
    ).stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_is_whole_and_works_away_from_the_checkout(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    wanted = {
        p.relative_to(ROOT)
        for p in ROOT.glob("lpa_jax/**/*")
        if p.suffix in (".py", ".pyi", ".toml", ".typed")
    }
    assert {p.relative_to(tmp_path) for p in tmp_path.glob("lpa_jax/**/*.*")} == wanted
    assert "lpa = lpa_jax.cli:main" in next(tmp_path.glob("*.dist-info/entry_points.txt")).read_text()
    assert str(tmp_path) in run(sys.executable, "-m", "lpa_jax", "list", cwd=tmp_path)


@pytest.mark.full
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_the_recovery_study(source, wheel, tmp_path):
    run(sys.executable, "-m", "venv", "clean", cwd=tmp_path)
    tools = tmp_path / "clean/bin"
    run(tools / "pip", "install", wheel if source == "wheel" else f"git+{ROOT.as_uri()}", cwd=tmp_path)
    assert "clean" in run(
        tools / "python", "-c", "import lpa_jax; lpa_jax.fit; print(lpa_jax.__file__)", cwd=tmp_path
    )
    assert "Bmin-LPA" in run(tools / "lpa", "run", "recovery", cwd=tmp_path)
    assert run(tools / "lpa", "check", cwd=tmp_path).count(" ok ") == 9
