"""`lpa run`, `lpa list` and `lpa report`."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import cluster, runtime
from lpa_jax.cli.options import reads_files
from lpa_jax.cli.output import note, number, print_table

if TYPE_CHECKING:
    from lpa_jax.plots import Panel
    from lpa_jax.studies.report import Report

_MAX_COLUMNS, _MAX_ROWS, _MAX_PANELS = 8, 24, 12


@reads_files
def run(
    study: Annotated[str, Argument(help="A built-in study's name, or a TOML file.")],
    out: Annotated[Path | None, Option(help="The folder for the results; by default results/NAME.")] = None,
    seeds: Annotated[int | None, Option(min=1, max=10**9, help="How many seeds to run.")] = None,
    data: Annotated[Path | None, Option(help="Your table or ratings, for a study that needs them.")] = None,
    devices: Annotated[
        int | None, Option(min=1, max=1024, help="CPU devices; by default one for each core.")
    ] = None,
    distributed: Annotated[bool, Option("--distributed", help="Join the job that JAX detects.")] = False,
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0 of a distributed job.")] = None,
    processes: Annotated[int | None, Option(min=1, help="The number of processes in it.")] = None,
    process_id: Annotated[int | None, Option(min=0, help="This process's number in it.")] = None,
    reading: Any = None,
) -> None:
    """Run a Monte-Carlo study. The same command resumes it."""
    from rich import progress
    from rich.console import Console

    from lpa_jax.studies.study_files import locate, studies_in

    path = locate(study)
    folder = out or Path("results", path.stem)
    parts = studies_in(path)
    own_code, problems = (
        any(part.own_code for part in parts),
        [part.problem for part in parts if part.problem],
    )
    if data is not None and not any(problem.needs_data for problem in problems):
        raise ValueError("This study reads no --data; the study `table` does.")
    if reading and not any(problem.needs_data or problem.files for problem in problems):
        raise ValueError(
            f"--{next(iter(reading)).replace('_', '-')} does not apply, since this study reads no file."
        )
    if "trials" in reading:
        raise ValueError(
            "--trials does not apply, since studies take a table's values as they are; give the rates."
        )
    runtime.start_jax(devices, own_code, alone=not (distributed or coordinator))
    cluster.join_job(distributed, coordinator, processes, process_id)

    from lpa_jax.io.dialect import Dialect
    from lpa_jax.studies import runner
    from lpa_jax.studies.report import write_report

    console, tasks = Console(stderr=True), {}
    reports: dict[Path, list[Report]] = {}
    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), "seeds"
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_terminal,
    ) as bar:

        def advance(name: str, done: int, total: int) -> None:
            if name not in tasks:
                tasks[name] = bar.add_task(name)
            bar.update(tasks[name], completed=done, total=total)

        def finished(folder: Path) -> None:
            reports[folder] = write_report(folder, reports)
            if reports[folder][0].folder == folder:  # A collection has nothing to add to its parts.
                _show(reports[folder][0])

        runner.run(path, folder, runner.Request(seeds, data, Dialect(**reading), note, advance, finished))
    if reports:
        print(f"Results and figures are in {folder}")
    if any(not report.summary.seeds.any() for each in reports.values() for report in each):
        raise ValueError("Every seed of a study failed; check that its arms span, or set dtype = 'float64'.")


def list_studies() -> None:
    """List the built-in studies."""
    from lpa_jax.studies.study_files import BUILT_IN, built_in, locate, read_study

    studies = {name: read_study(locate(name)) for name in built_in()}
    rows = [
        (name, s.title + " (needs --data)" * bool(s.problem and s.problem.needs_data))
        for name, s in studies.items()
    ]
    print_table(["study", "what it shows"], rows, 2)
    print(f"\nTo change one, copy its file from {BUILT_IN}")


def report(
    folder: Annotated[Path, Argument(help="The --out folder of a run.")],
    against: Annotated[str | None, Option(help="Give each method's paired difference from this one.")] = None,
    measure: Annotated[
        str | None, Option(help="Show frobenius, operator or rank, if the study records it.")
    ] = None,
    quantiles: Annotated[str | None, Option(help="Show these quantiles too, as in 0.05,0.5,0.95.")] = None,
) -> None:
    """Print the table and draw the figures again from stored results."""
    from lpa_jax.studies.report import write_report

    if against is not None and quantiles is not None:
        raise ValueError("--quantiles does not apply to the differences of --against; keep one of them.")
    levels, reports = None if quantiles is None else _levels(quantiles), write_report(folder)
    if against is not None:  # In a collection, keep the parts that have that method.
        reports = [r for r in reports if against in (m.name for m in r.results.study.methods)] or reports
    for each in reports:
        if against is None:
            _show(each, measure, levels)
        else:
            _show_paired(each, against, measure)
    print(f"Results and figures are in {folder}")


def _levels(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        levels = [float(part) for part in text.split(",")]
        if all(0 <= level <= 1 for level in levels):
            return levels
    raise ValueError(f"--quantiles must be numbers from 0 to 1, as in 0.05,0.5,0.95, not {text!r}.")


def _show(report: "Report", measure: str | None = None, levels: Sequence[float] | None = None) -> None:
    from lpa_jax.studies.panels import panels_of
    from lpa_jax.studies.summaries import quantile_name, summarise

    levels = report.results.study.quantiles if levels is None else levels
    if report.standings is not None and measure is None and not levels:
        return _show_standings(report)
    names, summary = list(map(quantile_name, levels)), summarise(report.results, measure, levels)

    def cell(row: Any) -> str:
        deviation = f" ± {number(row['sd'])}" * (row["seeds"] > 1)
        return (
            number(row["mean"])
            + deviation
            + f" [{', '.join(number(row[name]) for name in names)}]" * bool(names)
        )

    meaning = "mean ± sd" + f" [{', '.join(names)}]" * bool(names)
    _print_panels(
        panels_of(report.results.study, summary, report.title or str(report.folder), measure), meaning, cell
    )
    if report.slopes and measure is None:
        print_table(
            ["log-log slope", "fitted", "theory"],
            [(n, f"{f:.2f}", f"{t:.2f}") for n, f, t in report.slopes],
            1,
        )
        print()
    print(*report.warnings, sep="\n", end="\n" * bool(report.warnings), flush=True)


def _show_standings(report: "Report") -> None:
    assert report.standings is not None
    study, rows = report.results.study, report.standings.to_dict("records")
    others = [name for name in study.measures if name != study.standings]

    def interval(row: Any, middle: str, low: str, high: str) -> str:
        return number(row[middle]) + f" ({number(row[low])} to {number(row[high])})" * (row["seeds"] > 1)

    columns = {"method": [row["method"] for row in rows]}
    if any(row["tuned"] for row in rows):
        columns["chosen by tuning"] = [row["tuned"] for row in rows]
    text_columns = len(columns)
    columns[str(study.standings)] = [interval(row, "mean", "low", "high") for row in rows]
    if study.against is not None:
        paired = "difference", "difference_low", "difference_high"
        columns[f"less {study.against}"] = [interval(row, *paired) for row in rows]
    columns |= {name: [number(row[name]) for row in rows] for name in others}
    columns["µs a round"] = [number(float(f"{1e6 * row['seconds_per_round']:.2g}")) for row in rows]

    print(report.title or report.folder)
    print(f"At the horizon: mean (95% interval) over {report.standings.seeds.max():,} seeds\n")
    print_table(list(columns), zip(*columns.values(), strict=True), text_columns)
    print("", *report.warnings, sep="\n", flush=True)


def _show_paired(report: "Report", against: str, measure: str | None) -> None:
    from lpa_jax.studies.panels import panels_of
    from lpa_jax.studies.report import write_csv
    from lpa_jax.studies.summaries import paired

    def cell(row: Any) -> str:
        return number(row["mean"]) + f" ({number(row['low'])} to {number(row['high'])})" * (row["seeds"] > 1)

    table = paired(report.results, against, measure)
    write_csv(
        report.folder / "paired.csv",
        table.assign(against=against, measure=measure or report.results.main_measure),
    )
    panels = panels_of(report.results.study, table, report.title or str(report.folder), measure)
    _print_panels(panels, f"mean difference from {against} on the same instances (95% interval)", cell)
    print(*report.warnings, f"The differences are in {report.folder / 'paired.csv'}", sep="\n")


def _print_panels(panels: list["Panel"], meaning: str, cell: Callable[[Any], str]) -> None:
    for panel in panels[:_MAX_PANELS]:
        print(f"{panel.title}\n{panel.y_label}: {meaning} over {panel.summary.seeds.max():,} seeds\n")
        _print_panel(panel, cell)
        print()
    if len(panels) > _MAX_PANELS:
        print(f"… and {len(panels) - _MAX_PANELS} more tables, which are in the folder's CSV files.\n")


def _print_panel(panel: "Panel", cell: Callable[[Any], str]) -> None:
    """Print a column for each method, or else a row for each.

    If neither fits, print only the lowest cells.
    """
    summary = panel.summary
    names, xs = list(summary.method.unique()), list(summary.x.unique())
    cells = {(row["x"], row["method"]): cell(row) for row in summary.to_dict("records") if row["seeds"]}
    if len(names) <= _MAX_COLUMNS:
        rows = [[_label(x), *(cells.get((x, name), "-") for name in names)] for x in xs]
        print_table([panel.x_label, *names], rows, 0)
    elif len(xs) <= _MAX_COLUMNS and len(names) <= _MAX_ROWS:
        rows = [[name, *(cells.get((x, name), "-") for x in xs)] for name in names]
        print_table([panel.x_label, *map(_label, xs)], rows, 1)
    else:
        lowest = summary.nsmallest(_MAX_COLUMNS, "mean").to_dict("records")
        header = [f"the lowest of {len(summary):,} cells", panel.x_label, panel.y_label]
        print_table(header, [(row["method"], _label(row["x"]), cell(row)) for row in lowest], 1)


def _label(x: Any) -> str:
    return x if isinstance(x, str) else number(x)
