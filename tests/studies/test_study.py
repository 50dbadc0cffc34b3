"""Studies from Python: what they are told, and what a rerun computes."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from planning import watch_runs

import lpa_jax as lpa

PROBLEM = {"arms": "entries", "shape": [2, 3]}


def cell_means(samples, keep=1.0):
    counts, sums = samples.tally()
    return keep * samples.arms.combine(sums / jnp.maximum(counts, 1))


def method(name, estimator, **more):
    return {"name": name, "design": "uniform", "estimator": estimator, **more}


MEANS, PLAIN = method("means", cell_means), method("plain", "least_squares")


def study(*methods, **more):
    return lpa.Study(
        **{"problem": PROBLEM, "grid": {"samples": [200, 400]}, "seeds": 4, **more}, methods=methods
    )


@pytest.fixture
def runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return watch_runs(monkeypatch)


def cells_run(runs):
    total = sum(map(len, runs)) / 4
    runs.clear()
    return total


def test_a_study_in_python_is_the_study_in_a_file(command, runs):
    Path("mine.py").write_text(
        "import lpa_jax as lpa\ndef fitted(samples):\n  return lpa.lowpopart(samples, 1.0)"
    )
    Path("s.toml").write_text(
        'seeds = 4\nproblem = {arms = "entries", shape = [2, 3]}\ngrid = {samples = [200, 400]}\n'
        'methods = [{name = "m", design = "uniform", estimator = "mine:fitted"}]'
    )
    command("run", "s.toml", "--out", "out")
    assert cells_run(runs) == 2
    own = study(
        method("m", lambda samples: lpa.lowpopart(samples, 1.0)), grid={"samples": np.array([200, 400])}
    )
    pandas.testing.assert_frame_equal(
        own.run().summary(), pandas.read_csv("out/summary.csv"), check_dtype=False
    )
    assert cells_run(runs) == 2
    assert own.run("out").dataset.equals(lpa.Study.read("s.toml").run("out").dataset)
    assert cells_run(runs) == 0


@pytest.mark.parametrize(
    ("methods", "more", "new_cells"),
    [
        ([PLAIN, MEANS], {}, 4),
        ([{**MEANS, "name": "renamed"}], {"title": "A title", "record": ["frobenius"]}, 0),
        ([MEANS], {"grid": {"samples": [100, 200, 300, 400, 900], "noise": [0.5, 1.0]}}, 6),
        ([MEANS], {"grid": {"samples": [200, 400], "noise": [0.1, 0.5, 1.0]}}, 2),
        ([MEANS], {"grid": {"noise": [0.5, 1.0], "samples": [400]}}, 0),
        ([MEANS], {"grid": {"samples": [200, 400], "noise": [0.5, 1.0], "rank": [1, 2]}}, 4),
        ([MEANS], {"seeds": 8}, 4),
    ],
    ids=["a method", "names", "sizes", "a lower noise", "the axes turned", "an axis", "seeds"],
)
def test_a_rerun_computes_only_what_is_new(methods, more, new_cells, runs):
    grid = {"grid": {"samples": [200, 400], "noise": [0.5, 1.0]}}
    study(MEANS, **grid).run("out")
    assert cells_run(runs) == 4
    grown = study(*methods, **grid | more)
    found = grown.run("out").dataset
    assert cells_run(runs) == new_cells
    assert_allclose(found.value, grown.run().dataset.value, rtol=1e-4)
    assert found.equals(lpa.load_results("out"))


def test_an_edited_helper_is_computed_again_and_its_old_curve_is_set_aside(runs, caplog):
    helper = {"keep": 0.0}
    mine = study(method("mine", lambda samples: cell_means(samples, **helper)), PLAIN)
    assert_allclose(mine.run("out").summary()["mean"][:2], 1, rtol=1e-5)
    cells_run(runs)

    helper["keep"] = 1.0
    found = mine.run("out").dataset.value
    assert cells_run(runs) == 2
    assert_allclose(found[:, 0], found[:, 1], rtol=1e-4)
    assert "Cells of 'mine' have changed" in caplog.text
    assert_allclose(lpa.load_results("out/earlier/1").value[:, 0], 1, rtol=1e-5)
    assert_allclose(pandas.read_csv("out/earlier/1/summary.csv")["mean"][:2], 1, rtol=1e-5)
    with pytest.raises(ValueError, match="set aside"):
        mine.run("out/earlier/1")

    helper["keep"] = 0.0
    assert_allclose(mine.run("out").dataset.value[:, 0], 1, rtol=1e-5)
    assert cells_run(runs) == 0


def test_a_new_version_computes_every_curve_again(runs, monkeypatch):
    study(PLAIN).run("out")
    monkeypatch.setattr("lpa_jax._fingerprint.__version__", "9.0")
    assert study(PLAIN, seeds=2).run("out").dataset.sizes["seed"] == 2
    assert cells_run(runs) == 2 + 1
    assert lpa.load_results("out/earlier/1").sizes["seed"] == 4


def test_an_edit_compiles_only_the_estimator(runs, compilations):
    study(MEANS, PLAIN).run("out")
    edited = study(method("means", lambda samples: jnp.tanh(cell_means(samples))), PLAIN)
    assert compilations(lambda: edited.run("out")).count("jit(trial)") == 1


def cut_means(samples, rank=1):
    return lpa.threshold_singular_values(cell_means(samples), rank=rank)


def test_an_estimator_is_told_the_rank_if_it_is_the_users_or_asks():
    methods = [
        method("own", cut_means),
        method("own, fixed", cut_means, options={"rank": 1}),
        method("own, bound", functools.partial(cut_means, rank=1)),
        method("built in, asking", "least_squares", options={"rank": "rank"}),
        method("built in", "least_squares"),
    ]
    results = study(
        *methods, problem=PROBLEM | {"samples": 200}, grid={"rank": [1, 2]}, record=["rank"]
    ).run()
    assert_array_equal(results.dataset.estimated_rank[0], [[1, 2], [1, 1], [1, 1], [1, 2], [2, 2]])


def test_arms_options_and_namesakes_may_be_any_objects(runs):
    """The two tables differ only in the middle, where their text does not show it."""

    def constant(samples, table):
        return jnp.full((2, 3), table[2500])

    tables = np.zeros((2, 5000))
    tables[1, 2500] = 1
    methods = [method(str(i), constant, options={"table": table}) for i, table in enumerate(tables)]
    methods += [method(str(i), lambda samples, i=i: jnp.full((2, 3), float(i))) for i in (2, 3)]
    problem = {"arms": (np.eye(6).reshape(6, 2, 3), np.zeros((2, 3))), "samples": 9}
    study(*methods, problem=problem, grid={}).run("out")
    assert_allclose(lpa.Results.load("out").summary()["mean"], np.arange(4) * 6**0.5, rtol=1e-5)


def test_a_policy_may_be_a_factory_or_ready_made():
    fixed = lpa.Policy(lambda *_: 0.0, lambda key, state, mask: 1, lambda state, arm, reward: state)
    methods = [{"name": "a", "policy": fixed}, {"name": "b", "policy": lpa.policies.uniform}]
    bandit = lpa.Bandit(lpa.arms.entries(1, 2), np.array([[3.0, 1.0]]))
    results = lpa.Study(
        problem={"arms": bandit, "horizon": 4000, "checkpoints": 1}, methods=methods, seeds=2
    ).run()
    assert_allclose(results.summary()["mean"], [8000, 4000], rtol=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: study(PLAIN, titel=""), "nearest valid one is 'title'"),
        (lambda: study(method("m", 3)), "estimator must be a name or a function"),
        (lambda: study(PLAIN, parts=["a"]), "parts are for"),
        (lambda: study(PLAIN).run(data="t.csv"), "data is for"),
        (lambda: study(PLAIN).run(seeds=0), "seeds"),
        (lambda: lpa.Study.read("paper"), "read one of recovery"),
        (
            lambda: study({**PLAIN, "grid": {"rank": [1]}}, grid={"samples": [9], "rank": [1]}),
            'rank = "rank"',
        ),
    ],
)
def test_a_slip_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_array_that_is_changed_in_place_is_read_again(no_garbage_collection):
    guess = np.zeros((2, 3))

    def needs_its_size(samples):
        return jnp.ones((2, 3)) * guess * int(samples.size is None)

    def total(estimate, bandit):
        return estimate.sum()

    own = study(method("guess", needs_its_size), record=[total])
    assert own.run().summary("total")["mean"].tolist() == [0, 0]
    guess += 1
    assert own.run().summary("total")["mean"].tolist() == [6, 6]


def test_a_rerun_leaves_no_table_of_other_results(runs, command):
    study(MEANS, PLAIN, record=["frobenius"]).run("out")
    command("report", "out", "--against", "plain")
    study(MEANS, PLAIN, record=["frobenius"]).run("out")
    assert Path("out/paired.csv").exists() and Path("out/measures.csv").exists()
    study(MEANS | {"name": "plain"}, PLAIN | {"name": "means"}).run("out")
    assert sorted(path.name for path in Path("out").glob("*.csv")) == ["summary.csv"]
