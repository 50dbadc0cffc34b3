"""`lpa estimate`: the matrix, its rank and the best arms."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import (
    Force,
    Hermitian,
    Json,
    Lowest,
    Marks,
    Seed,
    Standardise,
    Subspace,
    Top,
    reads_files,
)
from lpa_jax.cli.output import DISAGREEMENT, check_output, note, number, print_table, write_csv

if TYPE_CHECKING:
    from lpa_jax.automatic.result import Estimation
    from lpa_jax.io import Measurements
    from lpa_jax.io.listing import Listing

_PRINTED = 12, 8
"""The most rows and columns of a matrix that is printed."""
_UNCONVERGED = "The estimator stopped before it converged, or at its highest rank; try --rank."


class Request(NamedTuple):
    arms: list[Path]
    marks: Marks
    estimator: str | None
    family: str
    options: dict[str, Any]
    noise: float | None
    seed: int

    @property
    def plain(self) -> bool:
        return not self.options and self.noise is None and self.family == "gaussian"

    def check(self) -> None:
        if self.family not in ("gaussian", "bernoulli", "poisson"):
            raise ValueError(f"--family must be gaussian, bernoulli or poisson, not {self.family!r}.")
        if self.estimator == "posterior" and not self.plain:
            raise ValueError(
                "--rank, --robust, --noise and --family do not apply to posterior; leave them out."
            )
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
        list[Path] | None, Option(help="An array file, or given twice, two feature tables.")
    ] = None,
    standardise: Standardise = False,
    subspace: Subspace = False,
    hermitian: Hermitian = False,
    estimator: Annotated[
        str | None,
        Option(help="A built-in estimator's name, or module:function. By default posterior or fit."),
    ] = None,
    family: Annotated[
        str, Option(help="gaussian, bernoulli for clicks, or poisson for counts.")
    ] = "gaussian",
    rank: Annotated[int | None, Option(min=1, help="The rank, if you know it.")] = None,
    robust: Annotated[bool, Option("--robust", help="Resist outliers and heavy tails.")] = False,
    noise: Annotated[
        float | None, Option(min=0, help="σ for the paper's estimators; by default from fit.")
    ] = None,
    lowest: Lowest = False,
    out: Annotated[Path | None, Option(help="Write the matrix here, as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the spectrum, a heat map and the residuals here.")] = None,
    seed: Seed = 0,
    top: Top = 10,
    as_json: Json = False,
    force: Force = False,
    reading: Any = None,
) -> None:
    """Estimate the matrix, its rank and the best arms from measurements."""
    arms = arms or []
    for path, flag in ((out, "--out"), (plot, "--plot")):
        check_output(path, force, flag, [*measurements, *arms], is_matrix=True)
    options = {name: value for name, value in (("rank", rank), ("robust", robust)) if value}
    request = Request(
        arms, Marks(standardise, subspace, hermitian), estimator, family.lower(), options, noise, seed
    )
    request.check()
    runtime.start_jax_for_float64()
    import numpy as np

    from lpa_jax.io import Dialect
    from lpa_jax.io.sheets import read_sheets

    with runtime.in_float64():
        listing = read_sheets(measurements, dialect := Dialect(**reading))
        read, found, remarks = _estimated(request, listing, dialect)
    note(*dict.fromkeys([*read.notes, *read.arms.notes, *remarks]))

    best = np.argsort(found.values if lowest else -found.values, kind="stable")[:top]
    rows, columns = read.arms.axes or tuple(tuple(map(str, range(d))) for d in found.matrix.shape)
    if plot is not None:
        from lpa_jax import plots

        own = read.arms.axes == read.arms.labels
        titles = (
            ["+".join(side.headers) for side in listing.sides] if own else ["row feature", "column feature"]
        )
        labels = plots.Labels((rows, columns), titles, listing.value_header if own else "value")
        fitted, measured = found.values[np.asarray(read.samples.index)], np.asarray(read.samples.response)
        plots.save(plots.diagnostics(found.matrix, labels, found.rank, fitted, measured), plot)
    if out is not None:
        write_csv(
            out, ["", *columns], [(row, *line) for row, line in zip(rows, found.matrix.tolist(), strict=True)]
        )
    if as_json:
        print(json.dumps(_as_json(found, read, best)))
    else:
        _show_matrix(found, read, rows, columns)
        _show_best(found, read, listing, best)


def _estimated(
    request: Request, listing: "Listing", dialect: Any
) -> tuple["Measurements", "Estimation", list[str]]:
    import jax
    import numpy as np

    from lpa_jax.automatic.estimate import estimate
    from lpa_jax.cli import inputs
    from lpa_jax.families import as_family
    from lpa_jax.io.measurements import in_family, measurements_in
    from lpa_jax.studies.own_code import load

    arms, marks, name, family, options, noise, seed = request
    if (
        family == "gaussian"
        and listing.trials is not None
        and (dialect.trials or listing.value_header.lower() == "successes")
    ):
        raise ValueError(f"{listing.name} holds successes out of trials; add --family bernoulli")
    is_table = name == "posterior" or (request.plain and not name and not arms)
    if is_table:
        screen = inputs.screen_from(listing, arms, dialect)
        read = measurements_in(listing, screen.arms)
        options = dict(zip(("row_features", "column_features"), screen.features, strict=True))
    elif arms:
        read = measurements_in(
            listing, inputs.arms_from(arms, dialect, marks, len(listing.values), must_span=False)
        )
    else:
        read = measurements_in(listing, None)
    if family != "gaussian":
        samples, trials = in_family(listing, read, as_family(family))
        read, options = dataclasses.replace(read, samples=samples), {**options, "trials": trials}

    estimator = load(name, "estimator", Path()) if name and ":" in name else name
    found = estimate(read.samples, estimator, noise=noise, key=jax.random.key(seed), **options)
    found, remarks = dataclasses.replace(found, estimator=name or found.estimator), list(found.notes)
    if not is_table and (found.estimator == "fit" or family != "gaussian"):
        measured = np.asarray(read.samples.response)
        residuals = measured - found.values[np.asarray(read.samples.index)]
        remarks += inputs.check_level(arms, read.arms, residuals, measured)
    if not found.converged:
        remarks.append(DISAGREEMENT if found.estimator == "posterior" else _UNCONVERGED)
    return read, found, remarks


def _as_json(found: "Estimation", read: "Measurements", best: Any) -> dict[str, Any]:
    result: dict[str, Any] = {"matrix": found.matrix.real.tolist(), "rank": found.rank}
    result |= {"imaginary": found.matrix.imag.tolist()} if found.matrix.dtype.kind == "c" else {}
    result |= dict(zip(("rows", "columns"), read.arms.axes or (), strict=False))
    result |= {"measurements": len(read.samples.index), "skipped": read.skipped}
    result |= {"estimator": found.estimator, "converged": found.converged, "family": read.samples.family}
    result |= {} if found.noise is None else {"noise": found.noise, "shrunk": found.shrunk}
    names = [dict(zip(read.arms.headers, read.arms.name(k), strict=True)) for k in best]
    return result | {"best": [name | _numbers(found, k) for name, k in zip(names, best, strict=True)]}


def _numbers(found: "Estimation", arm: int) -> dict[str, float]:
    ends = dict(zip(("low", "high"), found.interval or (), strict=False))
    return {name: float(numbers[arm]) for name, numbers in {"value": found.values, **ends}.items()}


def _show_matrix(
    found: "Estimation", read: "Measurements", rows: tuple[str, ...], columns: tuple[str, ...]
) -> None:
    index, skipped = read.samples.index.tolist(), f" ({read.skipped:,} blank, skipped)" * bool(read.skipped)
    print(
        f"{len(rows):,}×{len(columns):,} matrix from {len(index):,} measurements{skipped}, by "
        f"{found.estimator}."
    )
    if scale := {"bernoulli": "log-odds", "poisson": "log rates"}.get(read.samples.family):
        print(f"Rank {found.rank}. The matrix gives {scale}, and the arms below have their rates.")
    else:
        print(f"Rank {found.rank}" + ("." if found.noise is None else f", noise {number(found.noise)}."))
    if found.shrunk and found.estimator == "fit" and len(set(index)) < len(read.samples.arms):
        print("Few measurements for this size: the estimate is shrunk, and its intervals are approximate.")
    print()
    if len(rows) <= _PRINTED[0] and len(columns) <= _PRINTED[1]:
        lines = [(row, *map(number, line)) for row, line in zip(rows, found.matrix, strict=True)]
        print_table(["", *columns], lines, 1)
    else:
        print("The matrix is too large to print; --out MATRIX.csv saves it.")


def _show_best(found: "Estimation", read: "Measurements", listing: "Listing", best: Any) -> None:
    from lpa_jax.cli.inputs import sheet_lines

    if not found.matrix.any():
        print("\nThe estimate is zero: nothing stands out from the noise, so no arm is best.")
        return
    (*headers, _), lines = sheet_lines(listing, read.arms, best)
    intervals = [] if found.interval is None else ["95% interval for the mean"]
    rows = [
        [*line, number(arm["value"]), *(f"{number(arm['low'])} to {number(arm['high'])}" for _ in intervals)]
        for line, arm in zip(lines, (_numbers(found, k) for k in best), strict=True)
    ]
    print("\nBest arms" + ("" if intervals else " (intervals need fit or posterior, and spare measurements)"))
    print_table([*headers, "estimate", *intervals], rows, len(headers))
