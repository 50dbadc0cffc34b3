"""Tables, figures and an index page from stored results. Failed seeds are listed, and never averaged in."""

import dataclasses
import html
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from lpa_jax import plots
from lpa_jax._files import atomic, write_text
from lpa_jax.io.writing import csv_text
from lpa_jax.studies import standings
from lpa_jax.studies.layout import described
from lpa_jax.studies.panels import panels_of
from lpa_jax.studies.results import Results, as_dataset, read_results
from lpa_jax.studies.store import MANIFEST, part_names, read_manifest
from lpa_jax.studies.summaries import summarise

_MAX_PANELS = 24


@dataclasses.dataclass(frozen=True)
class Report:
    """The tables, panels and warnings of one study."""

    folder: Path
    results: Results
    summary: pandas.DataFrame
    title: str
    panels: list[plots.Panel | plots.Ranking]
    standings: pandas.DataFrame | None
    slopes: list[tuple[str, float, float]]
    """For each curve of a method that states one: the fitted slope on log-log axes, and the theory's."""
    warnings: list[str]


def write_report(folder: Path, fresh: dict[Path, list[Report]] | None = None) -> list[Report]:
    """Write a folder's derived files, and return the report of each study in it. `fresh` ones are reused."""
    if fresh and folder in fresh:
        return fresh[folder]
    study = read_manifest(folder)[1]
    if not study.parts:
        return [_one_study(folder)]
    started = [name for name in part_names(study) if (folder / name / MANIFEST).exists()]
    reports = [report for name in started for report in write_report(folder / name, fresh)]
    if not reports:
        raise ValueError(f"{folder} is an unfinished run with no results yet; run the same command again.")
    if waiting := [name for name in part_names(study) if name not in started]:
        reports[-1].warnings.append(f"Unfinished run: {', '.join(waiting)} not started.")
    names = [report.folder.relative_to(folder).as_posix() for report in reports]
    summaries = [
        r.summary.assign(method=f"{n}/" + r.summary.method) for n, r in zip(names, reports, strict=True)
    ]
    write_csv(folder / "summary.csv", pandas.concat(summaries))
    _write_figure(folder, [panel for report in reports for panel in report.panels])
    write_text(folder / "index.html", _index(study.title, names, reports))
    return reports


def _one_study(folder: Path) -> Report:
    results = read_results(folder)
    study, summary, stored, warnings = results.study, summarise(results), len(results.found.seed), []
    if stored < study.seeds:
        damaged = f" {results.damaged} chunks are damaged." if results.damaged else ""
        warnings.append(
            f"Unfinished run: {stored:,} of {study.seeds:,} seeds.{damaged} Run it again to go on."
        )
    title, slopes = study.title + (" (unfinished)" if warnings else ""), _slopes(results, summary)
    labels = {name: f"{name} (slope {fitted:.2f}, theory {theory:.2f})" for name, fitted, theory in slopes}
    panels: list[Any] = [dataclasses.replace(p, labels=labels) for p in panels_of(study, summary, title)]
    table = standings.table(results) if study.standings and stored else None
    if table is not None:
        write_csv(folder / "standings.csv", table)
        panels = [standings.ranking(study, table, title)]
    if stored:  # With no stored seeds, keep the files of an earlier report, which may be all that is left.
        warnings += _write_failures(folder, results) + standings.warnings(results)
        write_csv(folder / "summary.csv", summary)
        with atomic(folder / "results.nc") as temporary:
            dataset = as_dataset(results).assign_attrs(study=json.dumps(study.model_dump(mode="json")))
            dataset.to_netcdf(temporary, engine="scipy")
        if study.measures or study.quantiles:
            _write_measures(folder, results)
        if slopes:
            write_text(folder / "slopes.csv", csv_text(["method", "fitted", "theory"], slopes))
        if len(panels) > _MAX_PANELS:
            warnings.append(f"The figure shows {_MAX_PANELS} of {len(panels)} panels; summary.csv has all.")
        _write_figure(folder, panels)
    return Report(folder, results, summary, title, panels, table, slopes, warnings)


def _write_measures(folder: Path, results: Results) -> None:
    names = [results.main_measure, *results.study.measures]
    tables = [summarise(results, name, results.study.quantiles).assign(measure=name) for name in names]
    write_csv(folder / "measures.csv", pandas.concat(tables))


def _slopes(results: Results, summary: pandas.DataFrame) -> list[tuple[str, float, float]]:
    if isinstance(results.xs[0], str):
        return []
    slopes, x = [], np.array(results.xs, float)
    for curve, mean in zip(results.curves, summary["mean"].to_numpy().reshape(-1, len(x)), strict=True):
        if curve.method.slope is not None:
            used = (mean > 0) & (x > 0)
            fitted = np.polyfit(np.log(x[used]), np.log(mean[used]), 1)[0] if used.sum() > 1 else np.nan
            slopes.append(
                (", ".join([curve.method.name, *described(curve.point)]), float(fitted), curve.method.slope)
            )
    return slopes


def _write_failures(folder: Path, results: Results) -> list[str]:
    failed, path, seeds = results.failed, folder / "failures.csv", results.found.seed.tolist()
    if not failed.any():
        path.unlink(missing_ok=True)
        return []
    finite, curves = np.isfinite(results.found.value), results.curves
    rows = []
    for s, c, x in np.argwhere(failed):
        cause, point = "not converged" if finite[s, c, x] else "NaN", curves[c].point
        further = (point.get(axis, "") for axis in results.axes)
        rows.append((seeds[s], curves[c].method.name, results.xs[x], cause, *further))
    write_text(path, csv_text(["seed", "method", "x", "cause", *results.axes], rows))
    warnings = []
    for method in results.study.methods:
        own = [curve.method is method for curve in curves]
        if which := [str(seeds[s]) for s in np.flatnonzero(failed[:, own].any(axis=(1, 2)))]:
            listed = ", ".join(which[:10]) + (", …" if len(which) > 10 else "")
            warnings.append(
                f"{method.name}: {len(which)} seeds failed and are left out of the means: {listed}. "
                f"See {path}."
            )
    return warnings


def write_csv(path: Path, table: pandas.DataFrame) -> None:
    rows = table.astype(object).where(table.notna(), "").itertuples(index=False)
    write_text(path, csv_text(list(table.columns), rows))


def _write_figure(folder: Path, panels: list[plots.Panel | plots.Ranking]) -> None:
    figure = plots.curves(panels[:_MAX_PANELS])
    for suffix in ("png", "pdf"):
        plots.save(figure, folder / f"figure.{suffix}")


def _index(title: str, names: list[str], reports: list[Report]) -> str:
    page = [f'<!doctype html>\n<meta charset="utf-8">\n<title>{html.escape(title)}</title>']
    page.append('<body style="font-family: sans-serif; max-width: 48em; margin: 2em auto">')
    page.append(f"<h1>{html.escape(title)}</h1>")
    for name, report in zip(map(html.escape, names), reports, strict=True):
        heading = html.escape(report.title) or name
        links = " · ".join(
            f'<a href="{name}/{f}">{f}</a>' for f in ("summary.csv", "figure.pdf", "study.json")
        )
        page += [f"<h2>{heading}</h2>", *(f"<p><b>{html.escape(w)}</b></p>" for w in report.warnings)]
        page += [f'<img src="{name}/figure.png" alt="{heading}" style="width: 100%">', f"<p>{links}</p>"]
    return "\n".join(page) + "\n"
