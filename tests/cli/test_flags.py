"""Every flag of every command changes what the command does, or the command says that it cannot.

The solvers are replaced by stand-ins that record their arguments, so nothing here is compiled.
"""

import contextlib
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import openpyxl
import pytest
import typer.main
from oracles import ROOT

import lpa_jax as lpa
from lpa_jax import cli
from lpa_jax.device_check.run import Finding

WIDE = "seed,x,y\na,1.5,2.25\nb,4.5,{}\nc,7.25,3.5\n"
FILES = {
    "t.csv": "seed,x,y,z\na,1,,3\nb,4,5,\nc,,8,2\n",
    "zero.csv": "seed,x,y\na,,\nb,,\nc,,\nd,,\n",
    "full.csv": WIDE.format(9),
    "rows.csv": "seed,f\na,1.5\nb,4.5\nc,2.25\n",
    "columns.csv": "site,g\nx,1.5\ny,0.25\nz,3.5\n",
    "clicks.csv": "row,column,value,views\na,x,1,9\na,y,0,7\nb,x,1,5\nb,y,,\n",
    "numbered.csv": "arm,value\n0,1\n1,2\n2,4\n3,3\n",
    "cost.csv": "arm,cost\n0,1\n1,2\n2,1\n3,2\n",
    "again.csv": "row,column,value\na,x,1\n",
    "first.csv": "arm,value\n0,1\n",
    "old.csv": "",
    "comma.csv": "seed;x;y\na;1.500;2\nb;4;9\nc;7;3\n",
    "colon.csv": WIDE.format(9).replace(",", ":"),
    "titled.csv": "one,two,three\n" + WIDE.format(9),
    "nd.csv": WIDE.format(9) + "d,nd,8\n",
    "dosed.csv": "dose,x,y\n1,1.5,2.25\n2,4.5,9\n3,7.25,3.5\n",
    "total.csv": WIDE.format(9) + "Total,13.25,14.75\n",
    "unlabelled.csv": WIDE.format(9) + ",3,8\n",
    "long.csv": "seed,site,mass\na,x,1\na,y,2\nb,x,4\nb,y,9\n",
}
READING = {
    "encoding": "russian.csv --encoding cp1251",
    "delimiter": "colon.csv --delimiter :",
    "decimal": "comma.csv --decimal .",
    "sheet": "book.xlsx --sheet two",
    "header-row": "titled.csv --header-row 2",
    "columns": "long.csv --columns seed,site,mass",
    "labels": "dosed.csv --labels dose",
    "ignore": "full.csv --ignore y",
    "variable": "two.npz --variable second",
    "keep": "total.csv --keep total",
    "blank": "nd.csv --blank nd",
    "skip-unlabelled": "unlabelled.csv --skip-unlabelled",
}
HONOURED = {
    "next t.csv --batch 2": "--batch 1|--goal map|--lowest|--family poisson|--arms rows.csv|"
    "--arms columns.csv|--out s.csv|--plot p.png|--seed 1|--top 1|--json",
    "next zero.csv --batch 3": "--seed 1",
    "next t.csv --batch 2 --out old.csv": "--force",
    "next clicks.csv --batch 1": "--trials views",
    "next t.csv again.csv --batch 1": "--overlap same|--overlap separate",
    "estimate t.csv again.csv": "--overlap same|--overlap separate",
    "design arms.npy --budget 20 --taken numbered.csv --taken first.csv": "--overlap same|--overlap separate",
    "estimate t.csv": "--arms rows.csv|--estimator fit|--family poisson|--rank 1|--robust|--noise 2|--lowest|"
    "--out m.csv|--plot p.png|--seed 1|--top 1|--json",
    "estimate t.csv --rank 1": "--arms columns.csv",
    "estimate t.csv --out old.csv": "--force",
    "estimate t.csv --arms rows.csv --arms columns.csv": "--standardise",
    "estimate numbered.csv --arms arms.npy": "--subspace|--hermitian",
    "estimate clicks.csv --family bernoulli": "--trials views",
    "design arms.npy": "--budget 9|--criterion A|--tol 0.1|--out p.csv|--subspace|--hermitian|--top 1|--json",
    "design arms.npy --budget 20": "--taken numbered.csv|--cost cost.csv",
    "design arms.npy --criterion G": "--targets arms.npy",
    "design arms.npy --out old.csv": "--force",
    "design rows.csv columns.csv": "--standardise",
    "run screen --data full.csv": "--out o|--seeds 3|--data t.csv|--devices 1|--distributed|"
    "--coordinator h:1|--processes 2|--process-id 1",
    "report results": "--against {method}|--measure operator|--quantiles 0.3",
    "check": "--json",
}
REFUSED = {
    "next t.csv --batch 1": "--sheet one|--variable v|--ignore q|--keep q|--trials x|--family binomial",
    "next clicks.csv --batch 1": "--labels row|--columns a,b,c|--trials value|"
    "--trials views --family gaussian",
    "estimate full.npy": "--trials x|--ignore x|--columns a,b,c|--variable v|--labels x",
    "estimate t.csv": "--standardise|--subspace|--hermitian|--robust --family poisson|--overlap maybe",
    "design arms.npy": "--trials views|--targets arms.npy|--cost cost.csv|--standardise|--sheet one",
    "run recovery": "--columns a,b,c|--data t.csv|--skip-unlabelled",
    "run screen --data clicks.csv": "--trials views|--sheet one|--ignore q",
    "report results --against {method}": "--quantiles 0.5",
}
HARMLESS = {
    "next t.csv --batch 1 --goal map --json": "--lowest|--top 1|--force|--overlap same",
    "estimate full.npy --estimator fit": "--seed 1|--force|--decimal ,|--encoding cp1251|"
    "--header-row 2|--blank nd",
    "estimate t.csv --arms rows.csv": "--standardise",
    "design arms.npy --json": "--top 1|--force|--delimiter ;|--overlap same",
}


def cases(table):
    return [(line, flags) for line, several in table.items() for flags in several.split("|")]


def fingerprint(given):
    leaves, structure = jax.tree.flatten(given)
    plain = (jax.random.key_data(x) if "key" in str(getattr(x, "dtype", "")) else x for x in leaves)
    return str(structure), [np.asarray(x).tolist() if hasattr(x, "shape") else repr(x) for x in plain]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("flags")):
        write_files()
    return folder


def write_files():
    for name, text in FILES.items():
        Path(name).write_text(text)
    Path("russian.csv").write_text(WIDE.format(9).replace("a,", "Москва,"), "cp1251")
    np.save(
        "arms.npy", np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [1, 1]]], float)
    )
    np.save("full.npy", np.eye(2))
    np.savez("two.npz", first=np.eye(2), second=np.eye(3))
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("two")):
        for line in WIDE.format(9).splitlines():
            sheet.append(line.split(","))
    book.save("book.xlsx")


@pytest.fixture
def effect(files, command, monkeypatch, capsys):
    """Runs a line, and gives its status, its output and its calls. Its notes do not count as an effect."""
    shutil.copytree(files, ".", dirs_exist_ok=True)
    calls = []

    def stand_in(target, result=lambda *given, **more: None):
        def record(*given, **more):
            calls.append((target, fingerprint((given, more))))
            return result(*given, **more)

        monkeypatch.setattr(target, record)

    def estimation(samples, name, **more):
        matrix, values = np.ones(samples.arms.shape[1:]), np.arange(len(samples.arms)) + 1.0
        return lpa.Estimation(
            estimator=name or "posterior", matrix=matrix, rank=1, values=values, status=lpa.Status(0)
        )

    def belief(key, samples, *more):
        table = np.full(samples.arms.shape[1:], 0.5)
        return SimpleNamespace(
            predict=lambda: table, interval=lambda **_: (table, table), converged=True, status=0
        )

    def design(arms, *given, **more):
        weights = np.full(len(arms), 1 / len(arms))
        return SimpleNamespace(weights=weights, value=1.0, gap=0.0, converged=True, optimal_overall=True)

    def study(study, folder, request):
        calls.append((folder, request.seeds))
        runner.Plan(study, None, request, is_part=False)

    def stop(described, load, beside, origin, *rest):
        calls.append(fingerprint((described, origin)))
        raise typer.Exit

    from lpa_jax.studies import runner

    stand_in("lpa_jax.automatic.estimate.estimate", estimation)
    stand_in("lpa_jax.tables.posterior.posterior_of_trials", belief)
    stand_in(
        "lpa_jax.tables.propose.propose", lambda key, belief, n, goal, free, **_: np.flatnonzero(free)[:n]
    )
    stand_in("lpa_jax.optimal_design", design)
    stand_in(
        "lpa_jax.plan",
        lambda arms, *_, **more: SimpleNamespace(
            design=design(arms), counts=np.ones(len(arms), int), efficiency=1
        ),
    )
    stand_in("lpa_jax.cli.runtime.start_jax")
    stand_in("lpa_jax.cli.cluster.join_job")
    monkeypatch.setattr("lpa_jax.studies.plan.Schedule", stop)
    monkeypatch.setattr("lpa_jax.configuration.default_devices", lambda: 2)
    monkeypatch.setattr("lpa_jax.design.posing.uniform_value", lambda *given: 1.0)
    monkeypatch.setattr("lpa_jax.plots.save", lambda figure, path: calls.append(path))
    monkeypatch.setattr(runner, "run", study)
    finding = Finding(**dict.fromkeys(Finding._fields, 1))._replace(name="work", unit="draws")
    monkeypatch.setattr("lpa_jax.device_check.run.findings", lambda: [finding])

    def run(line):
        if line.startswith("report"):
            shutil.copytree(ROOT / "tests/fixtures/results-2", "results", dirs_exist_ok=True)
            line = line.format(method=shlex.quote(str(lpa.load_results("results").method.values[0])))
        calls.clear()
        status = cli.main(shlex.split(line))
        out, run.notes = capsys.readouterr()
        assert "LPA_TRACEBACK" not in run.notes
        return status, out, list(calls), sorted(map(str, Path().iterdir()))

    return run


def test_every_flag_has_a_case():
    tried = {(line.split()[0], flags.split()[0]) for line, flags in cases(HONOURED) + cases(REFUSED)}
    tried |= {(name, f"--{flag}") for name in ("next", "estimate", "design", "run") for flag in READING}
    commands = typer.main.get_command(cli._app).commands
    flags = {(name, each.opts[0]) for name, command in commands.items() for each in command.params}
    assert {(name, flag) for name, flag in flags if flag.startswith("--")} == tried


@pytest.mark.parametrize(("line", "flags"), cases(HONOURED))
def test_a_flag_is_honoured(line, flags, effect):
    without, given = effect(line), effect(f"{line} {flags}")
    assert given[0] == 0 and given != without, effect.notes


@pytest.mark.parametrize("flag", READING)
@pytest.mark.parametrize(
    "line",
    ["next t.csv --batch 1 {}", "estimate {}", "design", "run screen --data {}"],
)
def test_every_command_honours_a_flag_for_reading(line, flag, effect):
    file = READING[flag].split()[0]
    if line.startswith("next"):  # the table is first, and a later sheet has the candidate
        Path("more.csv").write_text("row,column,value\nnew,x,\n")
        line = "next {} more.csv --batch 1"
    elif line == "design" and flag in ("columns", "keep", "blank"):  # no feature table needs these
        line = f"design {'' if flag == 'columns' else 'many.csv columns.csv --budget 99 --taken'} {{}}"
        Path("many.csv").write_text("seed,f\na,1.5\nb,4.5\nc,2.25\nd,3.5\nTotal,1.25\n")
    elif line == "design":
        line = f"design {file} {{}}"
    without, given = effect(line.format(file)), effect(line.format(READING[flag]))
    assert given[0] == 0 and given != without, effect.notes


@pytest.mark.parametrize(("line", "flags"), cases(REFUSED))
def test_a_flag_that_cannot_apply_is_refused(line, flags, effect):
    assert effect(f"{line} {flags}")[0] != 0
    assert any(flag in effect.notes for flag in flags.split() if flag.startswith("--"))


@pytest.mark.parametrize(("line", "flags"), cases(HARMLESS))
def test_a_flag_that_cannot_make_the_answer_wrong_is_noted(line, flags, effect):
    assert effect(f"{line} {flags}")[0] == 0
    assert f"{flags.split()[0]} has no effect" in effect.notes
