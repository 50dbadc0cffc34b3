"""`lpa run`, `lpa list` and `lpa report`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import cluster, runtime
from lpa_jax.cli.options import reads_files
from lpa_jax.cli.output import note, print_table
from lpa_jax.cli.study_tables import show, show_paired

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
    from lpa_jax.studies.study_files import locate, read_study_file

    file = read_study_file(locate(study))
    folder = out or Path("results", file.path.stem)
    own_code = any(part.own_code for part in file.studies())
    problems = [part.problem for part in file.studies() if part.problem]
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
    from lpa_jax.studies.study import Study

    reports: dict[Path, list[Report]] = {}

    def finished(folder: Path) -> None:
        reports[folder] = write_report(folder, reports)
        if reports[folder][0].folder == folder:  # A collection has nothing to add to its parts.
            show(reports[folder][0])

    request = runner.Request(seeds, data, Dialect(**reading), sys.stderr.isatty(), note, finished)
    runner.run(Study._of_file(file), folder, request)
    if reports:
        print(f"Results and figures are in {folder}")
    if any(not report.summary.seeds.any() for each in reports.values() for report in each):
        raise ValueError("Every seed of a study failed; check that its arms span, or set dtype = 'float64'.")


def list_studies() -> None:
    """List the built-in studies."""
    from lpa_jax.studies.study_files import BUILT_IN, built_in, locate, read_study_file

    studies = {name: read_study_file(locate(name)).description for name in built_in()}
    rows = [
        (name, s.title + " (needs --data)" * bool(s.problem and s.problem.needs_data))
        for name, s in studies.items()
    ]
    print_table(["study", "what it shows"], rows, 2)
    print(f"\nTo change one, copy its file from {BUILT_IN}")


def report(
    folder: Annotated[Path, Argument(help="The --out folder of a run.")],
    against: Annotated[str | None, Option(help="Give each method's paired difference from this one.")] = None,
    measure: Annotated[str | None, Option(help="Show this measure, which the study must record.")] = None,
    quantiles: Annotated[str | None, Option(help="Show these quantiles too, as in 0.05,0.5,0.95.")] = None,
) -> None:
    """Print the table and draw the figures again from stored results."""
    from lpa_jax.studies.report import write_report

    if against is not None and quantiles is not None:
        raise ValueError("--quantiles does not apply to the differences of --against; keep one of them.")
    levels, reports = None if quantiles is None else _levels(quantiles), write_report(folder)
    if against is not None:  # In a collection, keep the parts that have that method.
        reports = [r for r in reports if against in (m.name for m in r.record.study.methods)] or reports
    for each in reports:
        if against is None:
            show(each, measure, levels)
        else:
            show_paired(each, against, measure)
    print(f"Results and figures are in {folder}")


def _levels(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        levels = [float(part) for part in text.split(",")]
        if all(0 <= level <= 1 for level in levels):
            return levels
    raise ValueError(f"--quantiles must be numbers from 0 to 1, as in 0.05,0.5,0.95, not {text!r}.")
