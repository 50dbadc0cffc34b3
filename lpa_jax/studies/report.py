"""Tables, figures and an index page from stored results. Failed seeds are listed, and never averaged in."""

import dataclasses
import html
import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas

from lpa_jax import plots
from lpa_jax._files import atomic, write_text
from lpa_jax.io.writing import csv_text
from lpa_jax.studies import failures, figures, standings
from lpa_jax.studies.dataset import as_dataset, fits_a_dataset
from lpa_jax.studies.folder import MANIFEST, as_json, part_names, read_manifest
from lpa_jax.studies.layout import described
from lpa_jax.studies.panels import Panel, Ranking, panels_of, time_panels
from lpa_jax.studies.record import Record, read_record
from lpa_jax.studies.summaries import summarise


@dataclasses.dataclass(frozen=True)
class Report:
    """The tables, panels and warnings of one study."""

    folder: Path
    record: Record
    summary: pandas.DataFrame
    title: str
    panels: list[Panel | Ranking]
    standings: pandas.DataFrame | None
    slopes: list[tuple[str, float, float, int]]
    """For each curve that states one: the fitted log-log slope, the theory's, and the fewest seeds."""
    warnings: list[str]


def write_report(folder: Path, fresh: dict[Path, list[Report]] | None = None) -> list[Report]:
    """Write a folder's derived files, and return the report of each study in it. `fresh` ones are reused."""
    if fresh and folder in fresh:
        return fresh[folder]
    study = read_manifest(folder).study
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
    write_csv(folder / "summary.csv", _stacked(summaries))
    _write_figure(folder, [report.panels for report in reports])
    write_text(folder / "index.html", _index(study.title, names, reports))
    return reports


def write_tables(folder: Path) -> None:
    """The report of one study. Drawing may take longer than a rerun, so it only updates a figure."""
    _one_study(folder, draws=(folder / "figure.png").exists())


def _one_study(folder: Path, draws: bool = True) -> Report:
    record = read_record(folder)
    study, summary, warnings = record.study, summarise(record), []
    if (whole := record.whole_seeds) < study.seeds:
        damaged = f" {record.damaged} chunks are damaged." if record.damaged else ""
        warnings.append(
            f"Unfinished run: {whole:,} of {study.seeds:,} seeds.{damaged} Run it again to go on."
        )
    title, slopes = study.title + (" (unfinished)" if warnings else ""), _slopes(record, summary)
    labels = {name: f"{name} (slope {fitted:.2f}, theory {theory:.2f})" for name, fitted, theory, _ in slopes}
    drawn = panels_of(study, summary, title) + time_panels(study, summary, title)
    panels: list[Any] = [dataclasses.replace(panel, labels=labels) for panel in drawn]
    table = standings.table(record) if study.standings and len(record.seed) else None
    if table is not None:
        write_csv(folder / "standings.csv", table)
        panels = [standings.ranking(study, table, title)]
    # With no stored seeds, keep the files of an earlier report, which may be all that is left.
    if len(record.seed):
        warnings += _write_failures(folder, record) + _write_dataset(folder, record)
        write_csv(folder / "summary.csv", summary)
        if study.measures or study.quantiles:
            tables = [
                summarise(record, name, study.quantiles).assign(measure=name) for name in record.measures
            ]
            write_csv(folder / "measures.csv", _stacked(tables))
        if slopes:
            write_text(folder / "slopes.csv", csv_text(["method", "fitted", "theory", "seeds"], slopes))
        if len(panels) > figures.MAX_PANELS:
            warnings.append(
                f"The figure shows {figures.MAX_PANELS} of {len(panels)} panels; summary.csv has all."
            )
        if draws:
            _write_figure(folder, [panels])
    return Report(folder, record, summary, title, panels, table, slopes, warnings)


def _write_dataset(folder: Path, record: Record) -> list[str]:
    if not fits_a_dataset(record):
        (folder / "results.nc").unlink(missing_ok=True)
        return [
            "There is no results.nc, since the methods vary too many options of their own for one dataset."
        ]
    with atomic(folder / "results.nc") as temporary:
        dataset = as_dataset(record).assign_attrs(study=json.dumps(as_json(record.study)))
        dataset.to_netcdf(temporary, engine="scipy")
    return []


def _slopes(record: Record, summary: pandas.DataFrame) -> list[tuple[str, float, float, int]]:
    if isinstance(record.xs[0], str):
        return []
    slopes, ends = [], np.cumsum(record.reaches)[:-1]
    means, counts = (np.split(summary[name].to_numpy(), ends) for name in ("mean", "seeds"))
    for curve, mean, seeds in zip(record.curves, means, counts, strict=True):
        if curve.method.slope is not None:
            x = np.array(record.xs[: len(mean)], float)
            used, name = (mean > 0) & (x > 0), ", ".join([curve.method.name, *described(curve.point)])
            fitted = np.polyfit(np.log(x[used]), np.log(mean[used]), 1)[0] if used.sum() > 1 else np.nan
            slopes.append((name, float(fitted), curve.method.slope, int(seeds.min())))
    return slopes


def _write_failures(folder: Path, record: Record) -> list[str]:
    path, remarks = folder / "failures.csv", failures.remarks(record)
    if not remarks:
        path.unlink(missing_ok=True)
        return []
    write_text(path, csv_text(failures.header(record), failures.rows(record)))
    return [*remarks, f"See {path}."]


def _stacked(tables: list[pandas.DataFrame]) -> pandas.DataFrame:
    """With the dtype object, one table's floats or blanks do not turn another's whole numbers into floats."""
    return pandas.concat([table.astype(object) for table in tables])


def write_csv(path: Path, table: pandas.DataFrame) -> None:
    rows = table.astype(object).where(table.notna(), "").itertuples(index=False)
    write_text(path, csv_text(list(table.columns), rows))


def _write_figure(folder: Path, studies: list[list[Panel | Ranking]]) -> None:
    figure = figures.figure_of(studies)
    for suffix in ("png", "pdf"):
        plots.save(figure, folder / f"figure.{suffix}")


def _index(title: str, names: list[str], reports: list[Report]) -> str:
    page = [f'<!doctype html>\n<meta charset="utf-8">\n<title>{html.escape(title)}</title>']
    page.append('<body style="font-family: sans-serif; max-width: 48em; margin: 2em auto">')
    page.append(f"<h1>{html.escape(title)}</h1>")
    for name, report in zip(names, reports, strict=True):
        # Once it is quoted, a folder's name can be no scheme, query or fragment of an address.
        heading, address = html.escape(report.title or name), quote(name)
        links = " · ".join(
            f'<a href="{address}/{f}">{f}</a>' for f in ("summary.csv", "figure.pdf", "study.json")
        )
        page += [f"<h2>{heading}</h2>", *(f"<p><b>{html.escape(w)}</b></p>" for w in report.warnings)]
        page += [f'<img src="{address}/figure.png" alt="{heading}" style="width: 100%">', f"<p>{links}</p>"]
    return "\n".join(page) + "\n"
