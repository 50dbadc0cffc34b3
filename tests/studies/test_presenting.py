"""Figures and LaTeX tables, and names that stay text in every output."""

import re
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.studies import latex

NAMES = ["_mine $\\bad{ 50% & #1", "[δ = 0.5] <b> ~^|\n\x1b"]


@pytest.fixture(scope="module")
def results():
    def means(samples, keep):
        counts, sums = samples.tally()
        return keep * samples.arms.combine(sums / jnp.maximum(counts, 1))

    methods = [
        {"name": name, "design": "uniform", "estimator": means, "options": {"keep": keep}}
        for name, keep in zip(NAMES, (1.0, 0.5), strict=True)
    ]
    grid = {"samples": [200, 400], "noise": [0.5, 1.0]}
    problem = {"arms": "entries", "shape": [2, 3]}
    return lpa.Study(title="A $title", problem=problem, grid=grid, methods=methods, seeds=4).run()


@pytest.mark.parametrize(("more", "divisor"), [({}, 2), ({"error": "sd"}, 1)])
def test_a_plot_on_the_users_axes_has_standard_errors_and_one_legend(more, divisor, results):
    axes = (figure := Figure()).subplots(1, 2)
    assert results.plot(axes, **more) is figure
    values = results.dataset.value.sel(noise=1.0)[:, 1].values
    assert_allclose(axes[1].lines[1].get_ydata(), values.mean(0), rtol=1e-6)
    band = axes[1].collections[1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 400, 1]) == pytest.approx(
        2 * values[:, 1].std(ddof=1) / divisor, rel=1e-4
    )
    assert [each.get_title() for each in axes] == ["noise = 0.5", "noise = 1"]
    assert len(axes[0].get_legend().texts) == 2 and axes[1].get_legend() is None
    assert not notes_of(axes)


def notes_of(axes):
    return [text for each in axes for text in each.texts]


def test_a_figure_of_its_own_has_one_title_and_one_legend_and_draws_any_name(results):
    figure = results.plot()
    figure.canvas.draw()
    pyplot.close(figure)
    assert len(figure.legends) == 1 and not any(axes.get_legend() for axes in figure.axes)
    assert figure.legends[0].texts[0].get_text().startswith("_mine")
    assert figure.get_suptitle() == r"A \$title"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: results.plot(Figure().subplots()), "must be 2 Matplotlib axes"),
        (lambda results: results.plot(error="ci"), '"se" or "sd"'),
        (lambda results: results.to_latex("rank"), "did not record 'rank'"),
        (lambda results: results.summary(quantiles=[50]), "from 0 to 1"),
        (lambda results: results.standings(), "no standings"),
    ],
)
def test_a_slip_is_named(call, message, results):
    with pytest.raises(ValueError, match=message):
        call(results)


def test_a_latex_table_has_each_mean_and_standard_error(results):
    table, values = results.to_latex(), results.dataset.value.transpose("seed", "noise", "x", "method").values
    means, errors = np.array(re.findall(r"\$([\d.]+) \\pm ([\d.]+)\$", table), float).T
    assert_allclose(errors, values.std(0, ddof=1).ravel() / 2, rtol=0.05)
    assert (np.abs(means - values.mean(0).ravel()) <= 0.051 * errors).all()
    assert r"\_mine \$\textbackslash{}bad\{ 50\% \& \#1 & {[}$\delta$ = 0.5] \textless{}b" in table
    assert results.to_latex(against=NAMES[0]).count(r"\pm ") == 4


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (16534.2, 123.0, r"16{,}530 \pm 120"),
        (-0.0004, 0.031, r"0.000 \pm 0.031"),
        (18.0, 0.0, "18.00"),
        (0.0, np.nan, "0"),
        (2.5e-7, 1.2e-8, r"(2.50 \pm 0.12) \cdot 10^{-7}"),
    ],
)
def test_a_mean_is_rounded_to_its_error(mean, error, text):
    assert latex._rounded(mean, error) == text


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_the_table(results, tmp_path):
    greek = latex.text("αβγδεζηθικλμνξπρστυφχψω ΓΔΘΛΞΠΣΦΨΩ")
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    source += greek + results.to_latex() + r"\end{document}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    assert (
        subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, capture_output=True).returncode == 0
    )


def test_the_names_of_parts_stay_text_in_links_and_on_the_terminal(command):
    names = ["run#2.toml", "javascript:void(0);.toml"]
    for name in names:
        Path(name).write_text(
            'seeds = 2\ntitle = "<script>\\u001b[2J"\n'
            'problem = {arms = "entries", shape = [2, 2]}\nmethods = [{name = "B"}]'
        )
    Path("all.toml").write_text(f"parts = {names}")
    assert "\x1b" not in command("run", "all.toml", "--out", "out")
    page = Path("out/index.html").read_text()
    assert re.findall(r'src="(.*?)/', page) == ["run%232", "javascript%3Avoid%280%29%3B"]
    assert "<script>" not in page and "javascript:" not in page


@pytest.mark.parametrize("name", ["low", "high", "against", "q50", "cause"])
def test_an_option_keeps_its_values_beside_a_column_of_its_name(name, command):
    def constant(samples, **options):
        return jnp.full((2, 3), jnp.log(options.get(name, 1.0)))

    values = [-1.0, 1.0, 1.0000001]
    methods = [
        {"name": "varied", "design": "uniform", "estimator": constant, "grid": {name: values}},
        {"name": "zero", "design": "uniform", "estimator": constant},
    ]
    study = lpa.Study(problem={"arms": "entries", "shape": [2, 3], "samples": 20}, methods=methods, seeds=3)
    with pytest.warns(RuntimeWarning, match="failed"):
        results = study.run("out")
    command("report", "out", "--against", "zero")

    def column(table):
        return table.get(f"grid_{name}", table.get(name)).tolist()[:3]

    assert column(results.summary(quantiles=[0.5])) == column(pandas.read_csv("out/paired.csv")) == values
    assert column(pandas.read_csv("out/failures.csv")) == [-1.0] * 3
    assert re.findall(rf"{name} = (\S+) &", results.to_latex(against="zero")) == ["-1", "1", "1.0000001"]
