"""`lpa estimate`: the matrix, its rank and the best arms."""

import dataclasses
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import (
    FAMILIES,
    ArmFlags,
    Force,
    Hermitian,
    Json,
    Lowest,
    Overlap,
    Seed,
    Standardise,
    Subspace,
    Top,
    checked_family,
    reads_files,
)
from lpa_jax.cli.output import in_terms_of_flags, note, note_unused, number, print_table
from lpa_jax.cli.saving import Output, checked_output
from lpa_jax.cli.sizes import refuse_oversized

if TYPE_CHECKING:
    from lpa_jax.automatic.result import Estimation
    from lpa_jax.io import Measurements
    from lpa_jax.io.listing import Listing

_TOP, _SCALES = 10, {"bernoulli": "log-odds", "poisson": "log rates"}
_MAX_PRINTED_SHAPE = 12, 8
"""The most rows and columns of a matrix that is printed."""


class Request(NamedTuple):
    arms: list[Path]
    marks: ArmFlags
    estimator: str | None
    family: str
    options: dict[str, Any]
    noise: float | None
    seed: int | None

    @property
    def plain(self) -> bool:
        return not self.options and self.noise is None

    def check(self) -> None:
        if self.estimator == "posterior" and not self.plain:
            raise ValueError("--rank, --robust and --noise do not apply to posterior; leave them out.")
        if self.family != "gaussian" and ("robust" in self.options or self.noise is not None):
            raise ValueError(f"--robust and --noise do not apply to --family {self.family}; leave them out.")
        if self.marks.standardise and not self.arms:
            raise ValueError("--standardise needs the feature tables; give each with --arms.")
        if (self.marks.subspace or self.marks.hermitian) and (not self.arms or self.estimator == "posterior"):
            raise ValueError("--subspace and --hermitian need --arms, and an estimator other than posterior.")


@reads_files
def estimate(
    measurements: Annotated[list[Path], Argument(help="One or more tables, long or wide.")],
    arms: Annotated[
        list[Path] | None, Option(help="An array file, or a feature table for the rows, the columns or each.")
    ] = None,
    standardise: Standardise = False,
    subspace: Subspace = False,
    hermitian: Hermitian = False,
    estimator: Annotated[
        str | None,
        Option(help="A built-in estimator's name, or module:function. By default posterior or fit."),
    ] = None,
    family: Annotated[str, Option(help=FAMILIES)] = "gaussian",
    rank: Annotated[int | None, Option(min=1, help="The rank, if you know it.")] = None,
    robust: Annotated[bool, Option("--robust", help="Resist outliers and heavy tails.")] = False,
    noise: Annotated[
        float | None, Option(min=0, help="σ for the paper's estimators; by default from fit.")
    ] = None,
    lowest: Lowest = False,
    out: Annotated[Path | None, Option(help="Write the matrix here, as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the spectrum, a heat map and the residuals here.")] = None,
    seed: Seed = None,
    top: Top = None,
    as_json: Json = False,
    force: Force = False,
    overlap: Overlap = None,
    reading: Any = None,
) -> None:
    """Estimate the matrix, its rank and the best arms from measurements."""
    arms = arms or []
    matrix_file = checked_output(out, "--out", force, [*measurements, *arms])
    plot_file = checked_output(plot, "--plot", force, [*measurements, *arms])
    options = {name: value for name, value in (("rank", rank), ("robust", robust)) if value}
    request = Request(
        arms,
        ArmFlags(standardise, subspace, hermitian),
        estimator,
        checked_family(family),
        options,
        noise,
        seed,
    )
    request.check()
    runtime.use_one_blas_thread()
    refuse_oversized(arms, reading)
    import numpy as np

    from lpa_jax.io.dialect import FamilyDialect
    from lpa_jax.io.sheets import read_sheets
    from lpa_jax.io.usage import honouring

    with honouring(dialect := FamilyDialect(**reading, family=request.family), note):
        listing = read_sheets(measurements, dialect, overlap)  # A bad file is refused before JAX is loaded.
        runtime.start_jax_on_the_cpu()
        import jax

        with jax.enable_x64():
            read, features = _read(request, listing, dialect)
    with jax.enable_x64():
        found = _estimated(request, read, features)
    note(*dict.fromkeys([*read.notes, *read.arms.notes, *found.notes]))
    note_unused("--force", force and not (out or plot), "without --out or --plot")

    best = np.argsort(found.values if lowest else -found.values, kind="stable")[: top or _TOP]
    rows, columns = _axes(found, read)
    if plot_file is not None:
        _plot(plot_file, found, read, listing, request.family)
    if matrix_file is not None:
        matrix_file.write_csv(
            ["", *columns], [(row, *line) for row, line in zip(rows, found.matrix.tolist(), strict=True)]
        )
    if as_json:
        print(json.dumps(_as_json(found, read, request.family, best)))
    else:
        _show_matrix(found, read, request.family)
        _show_best(found, read, listing, best)


def _read(request: Request, listing: "Listing", dialect: Any) -> tuple["Measurements", list[Any] | None]:
    """The measurements on their arms and, if those are a table's cells, the side information."""
    from lpa_jax.cli import inputs
    from lpa_jax.io.measurements import measurements_in

    arms, marks = request.arms, request.marks
    may_be_table = not arms or (inputs.is_one_side(arms, dialect, marks) and not marks.subspace)
    is_default = request.plain and not request.estimator and len(listing.sides) == 2
    if request.estimator == "posterior" or (is_default and may_be_table):
        note_unused("--standardise", marks.standardise, "on posterior, which takes raw features")
        screen = inputs.screen_from(listing, arms, dialect)
        return measurements_in(listing, screen.arms), screen.features
    return measurements_in(
        listing, inputs.measured_arms(arms, dialect, marks, listing) if arms else None
    ), None


def _estimated(request: Request, read: "Measurements", features: list[Any] | None) -> "Estimation":
    import jax

    from lpa_jax.automatic.estimate import estimate
    from lpa_jax.io.measurements import as_rates
    from lpa_jax.studies.own_code import load

    name, samples = request.estimator, as_rates(read)
    found = estimate(
        samples,
        load(name, "estimator", Path()) if name and ":" in name else name,
        noise=request.noise,
        family=request.family,
        trials=read.trials,
        key=jax.random.key(request.seed or 0),
        **request.options,
        **dict(zip(("row_features", "column_features"), features or (), strict=False)),
    )
    found = dataclasses.replace(found, estimator=name or found.estimator)
    is_random = found.estimator in ("posterior", "gl_lowpopart")
    note_unused("--seed", request.seed is not None and not is_random, f"on {found.estimator}")
    return dataclasses.replace(found, notes=tuple(map(in_terms_of_flags, found.notes)))


def _plot(file: Output, found: "Estimation", read: "Measurements", listing: "Listing", family: str) -> None:
    """Draw the diagnostics.

    The heat map of clicks or counts shows rates, and the spectrum is that of the matrix.
    """
    import numpy as np

    from lpa_jax import plots
    from lpa_jax.cli.inputs import value_title

    if read.arms.axes == read.arms.labels:
        titles = ["+".join(side.headers) for side in listing.sides]
        shown, title = found.values.reshape(found.matrix.shape), value_title(listing, family)
    else:
        titles, shown, title = ["row feature", "column feature"], found.matrix, _SCALES.get(family, "value")
    fitted = found.values[np.asarray(read.samples.index)]
    measured = np.asarray(read.samples.response) / (1 if read.trials is None else read.trials)
    labels = plots.Labels(_axes(found, read), titles, title)
    file.write_figure(plots.diagnostics(shown, labels, found.matrix, found.rank, fitted, measured))


def _axes(found: "Estimation", read: "Measurements") -> tuple[tuple[str, ...], ...]:
    return read.arms.axes or tuple(tuple(map(str, range(d))) for d in found.matrix.shape)


def _as_json(found: "Estimation", read: "Measurements", family: str, best: Any) -> dict[str, Any]:
    result: dict[str, Any] = {"matrix": found.matrix.real.tolist(), "rank": found.rank}
    result |= {"imaginary": found.matrix.imag.tolist()} if found.matrix.dtype.kind == "c" else {}
    result |= dict(zip(("rows", "columns"), read.arms.axes or (), strict=False))
    result |= {"measurements": len(read.samples.index), "skipped": read.skipped}
    result |= {"estimator": found.estimator, "converged": found.converged, "family": family}
    result |= {} if found.noise is None else {"noise": found.noise, "shrunk": found.shrunk}
    names = [dict(zip(read.arms.headers, read.arms.name(k), strict=True)) for k in best]
    # JSON has no infinity, so an unbounded end is null.
    numbers = [{key: x if math.isfinite(x) else None for key, x in _numbers(found, k).items()} for k in best]
    return result | {"best": [name | each for name, each in zip(names, numbers, strict=True)]}


def _numbers(found: "Estimation", arm: int) -> dict[str, float]:
    ends = dict(zip(("low", "high"), found.interval or (), strict=False))
    return {name: float(numbers[arm]) for name, numbers in {"value": found.values, **ends}.items()}


def _show_matrix(found: "Estimation", read: "Measurements", family: str) -> None:
    rows, columns = _axes(found, read)
    index, skipped = read.samples.index, f" ({read.skipped:,} blank, skipped)" * bool(read.skipped)
    print(
        f"{len(rows):,}×{len(columns):,} matrix from {len(index):,} measurements{skipped}, by "
        f"{found.estimator}."
    )
    if scale := _SCALES.get(family):
        print(f"Rank {found.rank}. The matrix gives {scale}, and the arms below have their rates.")
    else:
        print(f"Rank {found.rank}" + ("." if found.noise is None else f", noise {number(found.noise)}."))
    print()
    if len(rows) <= _MAX_PRINTED_SHAPE[0] and len(columns) <= _MAX_PRINTED_SHAPE[1]:
        lines = [(row, *map(number, line)) for row, line in zip(rows, found.matrix, strict=True)]
        print_table(["", *columns], lines, 1)
    else:
        print("The matrix is too large to print; --out MATRIX.csv saves it.")


def _show_best(found: "Estimation", read: "Measurements", listing: "Listing", best: Any) -> None:
    from lpa_jax.cli.inputs import sheet_lines

    if len(found.values) > 1 and found.values.min() == found.values.max():
        level = number(found.values[0]) if found.values[0] else "zero"
        print(f"\nThe estimate is {level} for every arm: nothing stands out, so no arm is best.")
        if found.interval is not None and (ends := found.interval)[0].min() < ends[1].max():
            print(f"The arms' 95% intervals lie within {number(ends[0].min())} to {number(ends[1].max())}.")
        return
    (*headers, _), lines = sheet_lines(listing, read.arms, best)
    intervals = [] if found.interval is None else ["95% interval for the mean"]
    rows = [
        [*line, number(arm["value"]), *(f"{number(arm['low'])} to {number(arm['high'])}" for _ in intervals)]
        for line, arm in zip(lines, (_numbers(found, k) for k in best), strict=True)
    ]
    print("\nBest arms" + ("" if intervals else " (intervals need fit or posterior)"))
    print_table([*headers, "estimate", *intervals], rows, len(headers))
