"""`lpa run`, `lpa list` and `lpa report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import reads_files
from lpa_jax.cli.output import note, number, print_table

if TYPE_CHECKING:
    from lpa_jax.studies.report import Report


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

    from lpa_jax.studies.description import locate, studies_in

    path = locate(study)
    folder = out or Path("results", path.stem)
    own_code = any(method.own_code for part in studies_in(path) for method in part.methods)
    runtime.start_jax(devices or runtime.default_devices(), own_code)
    runtime.join_job(distributed, coordinator, processes, process_id)

    from lpa_jax.io.cells import Dialect
    from lpa_jax.studies import runner
    from lpa_jax.studies.report import write_report

    console, tasks = Console(stderr=True), {}
    reports: dict[Path, Report] = {}
    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), "seeds"
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:

        def advance(name: str, done: int, total: int) -> None:
            if name not in tasks:
                tasks[name] = bar.add_task(name)
            bar.update(tasks[name], completed=done, total=total)

        def finished(folder: Path) -> None:
            reports.update({report.folder: report for report in write_report(folder, reports)})

        runner.run(path, folder, runner.Request(seeds, data, Dialect(**reading), note, advance, finished))
    if reports:
        _show(list(reports.values()), folder)
    if any(not report.panel.summary.seeds.any() for report in reports.values()):
        raise ValueError("Every seed of a study failed; check that its arms span, or set dtype = 'float64'.")


def list_studies() -> None:
    """List the built-in studies."""
    from lpa_jax.studies.description import BUILT_IN, built_in, locate, read_study

    studies = {name: read_study(locate(name)) for name in built_in()}
    rows = [
        (name, s.title + " (needs --data)" * bool(s.problem and s.problem.needs_data))
        for name, s in studies.items()
    ]
    print_table(["study", "what it shows"], rows, 2)
    print(f"\nTo change one, copy its file from {BUILT_IN}")


def report(folder: Annotated[Path, Argument(help="The --out folder of a run.")]) -> None:
    """Print the table and draw the figures again from stored results."""
    from lpa_jax.studies.report import write_report

    _show(write_report(folder), folder)


def _show(reports: list["Report"], folder: Path) -> None:
    for report in reports:
        panel, summary = report.panel, report.panel.summary
        names = list(summary.method.unique())
        cells = {
            (row.x, row.method): "-"
            if not row.seeds
            else number(row.mean) + f" ± {number(row.sd)}" * (row.seeds > 1)
            for row in summary.itertuples()
        }
        print(
            f"{panel.title or report.folder}\n{panel.y_label}: mean ± sd over {summary.seeds.max():,} seeds\n"
        )
        rows = [[number(x), *(cells[x, name] for name in names)] for x in summary.x.unique()]
        print_table([panel.x_label, *names], rows, 0)
        if report.slopes:
            print()
            print_table(
                ["log-log slope", "fitted", "theory"],
                [(n, f"{f:.2f}", f"{t:.2f}") for n, f, t in report.slopes],
                1,
            )
        print("", *report.warnings, sep="\n")
    print(f"Results and figures are in {folder}")
