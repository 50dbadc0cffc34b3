"""`lpa estimate`: the matrix, its rank and the best arms."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import Force, Json, Top, reads_files
from lpa_jax.cli.output import check_output, note, number, print_table

if TYPE_CHECKING:
    import numpy as np

    from lpa_jax.io import Measurements

_Z95 = 1.959964
_PRINTED = 12, 8
"""The most rows and columns of a matrix that is printed."""


@reads_files
def estimate(
    measurements: Annotated[Path, Argument(help="A table of arm,value or row,column,value, or a wide one.")],
    arms: Annotated[
        list[Path] | None, Option(help="An array file, or given twice, two feature tables.")
    ] = None,
    estimator: Annotated[str, Option(help="A built-in estimator's name, or module:function.")] = "fit",
    rank: Annotated[int | None, Option(min=1, help="The rank, if you know it.")] = None,
    robust: Annotated[bool, Option("--robust", help="Resist outliers and heavy tails.")] = False,
    noise: Annotated[
        float | None, Option(min=0, help="σ for the paper's estimators; by default from fit.")
    ] = None,
    lowest: Annotated[
        bool, Option("--lowest", help="The best arms are those with the lowest values.")
    ] = False,
    out: Annotated[Path | None, Option(help="Write the matrix here, as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the spectrum, a heat map and the residuals here.")] = None,
    top: Top = 10,
    as_json: Json = False,
    force: Force = False,
    reading: Any = None,
) -> None:
    """Estimate the matrix, its rank and the best arms from measurements."""
    check_output(out, force, "--out", (".csv",))
    check_output(plot, force, "--plot", (".png", ".pdf", ".svg"))
    runtime.start_jax()
    import jax
    import numpy as np

    import lpa_jax as lpa

    dialect = lpa.io.Dialect(**reading)
    with runtime.in_float64():
        known = lpa.io.read_arms(*arms, dialect=dialect) if arms else None
        read = lpa.io.read_measurements(measurements, known, dialect)
        options = {name: value for name, value in (("rank", rank), ("robust", robust)) if value}
        found, matrix = _estimate(read, estimator, options, noise)
        own_arms = read.samples.arms
        values = np.asarray(
            found.predict(own_arms)
            if isinstance(found, lpa.Fit)
            else own_arms.values(jax.numpy.asarray(matrix))
        )
        errors = np.asarray(found.standard_error(read.samples.arms)) if isinstance(found, lpa.Fit) else None
    note(*(known.notes if known else ()), *read.notes)
    if not getattr(found, "converged", True):
        note("The estimator stopped before it converged, or at its highest rank; try --rank.")

    result: dict[str, Any] = {
        "rank": int(found.rank if hasattr(found, "rank") else np.linalg.matrix_rank(matrix))
    }
    result |= {"measurements": len(read.samples.index), "skipped": read.skipped}
    if errors is not None and np.isfinite(found.noise):
        result |= {"noise": float(found.noise), "shrunk": bool(found.shrunk)}
    result["best"] = []
    for k in np.argsort(values if lowest else -values, kind="stable")[:top]:
        entry = {**dict(zip(read.arms.headers, read.arms.name(k), strict=True)), "value": float(values[k])}
        if errors is not None and "noise" in result:
            entry |= {"low": float(values[k] - _Z95 * errors[k]), "high": float(values[k] + _Z95 * errors[k])}
        result["best"].append(entry)
    rows, columns = read.arms.axes or tuple(tuple(map(str, range(d))) for d in matrix.shape)
    if plot is not None:
        from lpa_jax import plots

        fitted, measured = values[np.asarray(read.samples.index)], np.asarray(read.samples.response)
        plots.save(plots.diagnostics(matrix, result["rank"], fitted, measured), plot)
    if out is not None:
        from lpa_jax._files import write_text
        from lpa_jax.io.writing import csv_text

        lines = [(row, *line) for row, line in zip(rows, matrix.tolist(), strict=True)]
        write_text(out, csv_text(["", *columns], lines), "utf-8-sig")
    if as_json:
        labels = {"rows": rows, "columns": columns} if read.arms.axes else {}
        print(json.dumps({"matrix": matrix.tolist(), **labels, **result}))
    else:
        _show(result, matrix, rows, columns, read.arms.headers)


def _estimate(
    read: "Measurements", name: str, options: dict[str, Any], noise: float | None
) -> tuple[Any, "np.ndarray"]:
    import inspect

    import numpy as np

    from lpa_jax.fitting.fit import fit
    from lpa_jax.studies import methods

    estimator, samples = methods.resolve(name, "estimator", Path()), read.samples
    takes = inspect.signature(estimator).parameters
    if unused := [option for option in options if option not in takes]:
        raise ValueError(f"--{unused[0]} does not apply to {name}; leave it out.")
    if estimator is fit:
        if noise is not None:
            raise ValueError("--noise does not apply to fit, which estimates it; leave it out.")
        found = fit(samples, **options)
    else:
        first = fit(samples)  # tells the others what the paper assumes known
        bound = (
            float(np.abs(first.predict(samples.arms)).max()) or float(np.abs(samples.response).max()) or 1.0
        )
        known = methods.Known(float(first.noise) if noise is None else noise, bound)
        found = methods.estimate(estimator, options, samples, known)
    matrix = np.asarray(methods.matrix_of(found, samples.arms.shape[1:]))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} returned NaN or infinite values; try the default estimator.")
    return found, matrix


def _show(
    result: dict[str, Any],
    matrix: "np.ndarray",
    rows: tuple[str, ...],
    columns: tuple[str, ...],
    headers: tuple[str, ...],
) -> None:
    skipped = f" ({result['skipped']:,} blank, skipped)" if result["skipped"] else ""
    print(f"{len(rows):,}×{len(columns):,} matrix from {result['measurements']:,} measurements{skipped}.")
    print(f"Rank {result['rank']}" + (f", noise {number(result['noise'])}." if "noise" in result else "."))
    if result.get("shrunk"):
        print("Few measurements for this size: the estimate is shrunk, and its intervals are approximate.")
    print()
    if len(rows) <= _PRINTED[0] and len(columns) <= _PRINTED[1]:
        print_table(
            ["", *columns], [(row, *map(number, line)) for row, line in zip(rows, matrix, strict=True)], 1
        )
    else:
        print("The matrix is too large to print; --out MATRIX.csv saves it.")
    if result["rank"] == 0:
        print("\nThe estimate is zero: nothing stands out from the noise, so no arm is best.")
        return
    intervals = ["95% interval"] if "noise" in result else []
    lines = [
        [
            *(arm[h] for h in headers),
            number(arm["value"]),
            *(f"{number(arm['low'])} to {number(arm['high'])}" for _ in intervals),
        ]
        for arm in result["best"]
    ]
    print(
        "\nBest arms" + ("" if intervals else " (intervals need the estimator fit, and spare measurements)")
    )
    print_table([*headers, "estimate", *intervals], lines, len(headers))
