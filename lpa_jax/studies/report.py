"""Tables, figures and an index page from stored results. Failed seeds are listed, and never averaged in."""

import dataclasses
import html
import json
from pathlib import Path

import numpy as np
import pandas
import xarray

from lpa_jax import plots
from lpa_jax._files import atomic, write_text
from lpa_jax.io.writing import csv_text
from lpa_jax.studies.description import Study
from lpa_jax.studies.store import MANIFEST, load_results, part_names, read_manifest

_X_LABELS = {
    "samples": "samples n",
    "round": "round t",
    "horizon": "horizon T",
    "dimension": "dimension d",
    "noise": "noise σ",
}
_Y_LABELS = {"recovery": "nuclear-norm error", "bandit": "cumulative regret", "design": "optimal criterion"}


@dataclasses.dataclass(frozen=True)
class Report:
    """What there is to say of one study."""

    folder: Path
    panel: plots.Panel
    slopes: list[tuple[str, float, float]]
    """For each method that states one: the fitted slope on log-log axes, and the theory's."""
    warnings: list[str]


def write_report(folder: Path, fresh: dict[Path, Report] | None = None) -> list[Report]:
    """Write a folder's derived files, and return the report of each study in it. `fresh` ones are reused."""
    study = read_manifest(folder)[1]
    if not study.parts:
        return [(fresh or {}).get(folder) or _one_study(folder, study)]
    started = [name for name in part_names(study) if (folder / name / MANIFEST).exists()]
    reports = [report for name in started for report in write_report(folder / name, fresh)]
    if not reports:
        raise ValueError(f"{folder} is an unfinished run with no results yet; run the same command again.")
    if waiting := [name for name in part_names(study) if name not in started]:
        reports[-1].warnings.append(f"Unfinished run: {', '.join(waiting)} not started.")
    names = [report.folder.relative_to(folder).as_posix() for report in reports]
    summaries = [
        r.panel.summary.assign(method=f"{n}/" + r.panel.summary.method)
        for n, r in zip(names, reports, strict=True)
    ]
    _write_csv(folder / "summary.csv", pandas.concat([s.astype({"x": object}) for s in summaries]))
    _write_figure(folder, [report.panel for report in reports])
    write_text(folder / "index.html", _index(study.title, names, reports))
    return reports


def _one_study(folder: Path, study: Study) -> Report:
    results = load_results(folder)
    summary, stored, warnings = summarise(results), results.sizes["seed"], []
    if stored < study.seeds:
        damaged = f" {results.damaged} chunks are damaged." if results.damaged else ""
        warnings.append(
            f"Unfinished run: {stored:,} of {study.seeds:,} seeds.{damaged} Run it again to go on."
        )
    slopes = [(m.name, _slope(summary, m.name), m.slope) for m in study.methods if m.slope is not None]
    labels = {name: f"{name} (slope {fitted:.2f}, theory {theory:.2f})" for name, fitted, theory in slopes}
    title = study.title + (" (unfinished)" if warnings else "")
    panel = plots.Panel(summary, title, _X_LABELS[study.axis], _Y_LABELS[study.task], study.scale, labels)
    if stored:  # with nothing stored, files from an earlier report are all that is left
        warnings += _write_failures(folder, results)
        _write_csv(folder / "summary.csv", summary)
        with atomic(folder / "results.nc") as temporary:
            results.assign_attrs(study=json.dumps(study.model_dump(mode="json"))).to_netcdf(
                temporary, engine="scipy"
            )
        if slopes:
            write_text(folder / "slopes.csv", csv_text(["method", "fitted", "theory"], slopes))
        _write_figure(folder, [panel])
    return Report(folder, panel, slopes, warnings)


def summarise(results: xarray.Dataset) -> pandas.DataFrame:
    """`method,x,mean,sd,seeds` over the seeds that did not fail."""
    rows = []
    for i, method in enumerate(results.method.values):
        for j, x in enumerate(results.x.values):
            good = results.value.values[:, i, j][~results.failed.values[:, i, j]].astype(float)
            mean, sd = good.mean() if len(good) else np.nan, good.std(ddof=1) if len(good) > 1 else np.nan
            rows.append((str(method), x, mean, sd, len(good)))
    return pandas.DataFrame(rows, columns=["method", "x", "mean", "sd", "seeds"])


def _slope(summary: pandas.DataFrame, method: str) -> float:
    own = summary[(summary.method == method) & (summary["mean"] > 0) & (summary.x > 0)]
    return float(np.polyfit(np.log(own.x), np.log(own["mean"]), 1)[0]) if len(own) > 1 else np.nan


def _write_failures(folder: Path, results: xarray.Dataset) -> list[str]:
    failed, path = results.failed.values, folder / "failures.csv"
    if not failed.any():
        path.unlink(missing_ok=True)
        return []
    seeds, names, xs = (results[axis].values.tolist() for axis in ("seed", "method", "x"))
    finite = np.isfinite(results.value.values)
    rows = [
        (seeds[s], names[m], xs[x], "not converged" if finite[s, m, x] else "NaN")
        for s, m, x in np.argwhere(failed)
    ]
    write_text(path, csv_text(["seed", "method", "x", "cause"], rows))
    warnings = []
    for m, name in enumerate(names):
        if which := [str(seeds[s]) for s in np.flatnonzero(failed[:, m].any(axis=1))]:
            listed = ", ".join(which[:10]) + (", …" if len(which) > 10 else "")
            warnings.append(
                f"{name}: {len(which)} seeds failed and are left out of the means: {listed}. See {path}."
            )
    return warnings


def _write_csv(path: Path, table: pandas.DataFrame) -> None:
    rows = table.astype(object).where(table.notna(), "").itertuples(index=False)
    write_text(path, csv_text(list(table.columns), rows))


def _write_figure(folder: Path, panels: list[plots.Panel]) -> None:
    figure = plots.curves(panels)
    for suffix in ("png", "pdf"):
        plots.save(figure, folder / f"figure.{suffix}")


def _index(title: str, names: list[str], reports: list[Report]) -> str:
    page = [f'<!doctype html>\n<meta charset="utf-8">\n<title>{html.escape(title)}</title>']
    page.append('<body style="font-family: sans-serif; max-width: 48em; margin: 2em auto">')
    page.append(f"<h1>{html.escape(title)}</h1>")
    for name, report in zip(map(html.escape, names), reports, strict=True):
        heading = html.escape(report.panel.title) or name
        links = " · ".join(
            f'<a href="{name}/{f}">{f}</a>' for f in ("summary.csv", "figure.pdf", "study.json")
        )
        page += [f"<h2>{heading}</h2>", *(f"<p><b>{html.escape(w)}</b></p>" for w in report.warnings)]
        page += [f'<img src="{name}/figure.png" alt="{heading}" style="width: 100%">', f"<p>{links}</p>"]
    return "\n".join(page) + "\n"
