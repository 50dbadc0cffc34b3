"""`lpa next`: which blank cells to measure next."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import Force, Json, Lowest, Seed, Top, reads_files
from lpa_jax.cli.output import DISAGREEMENT, check_output, note, number, print_table, write_csv

if TYPE_CHECKING:
    import numpy as np

    from lpa_jax.cli.inputs import Screen
    from lpa_jax.io.listing import Listing


@reads_files
def next_batch(
    table: Annotated[list[Path], Argument(help="The table, and then any sheets that you have filled in.")],
    batch: Annotated[int, Option(min=1, help="How many cells to propose.")] = 10,
    goal: Annotated[
        str, Option(help="best, to find the best cells, or map, to learn the whole table.")
    ] = "best",
    lowest: Lowest = False,
    arms: Annotated[
        list[Path] | None, Option(help="Given twice: features of the rows and of the columns.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the batch here, as a CSV to fill in.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the table, with what is measured and proposed.")] = None,
    seed: Seed = 0,
    top: Top = 40,
    as_json: Json = False,
    force: Force = False,
    reading: Any = None,
) -> None:
    """Propose the next batch of cells to measure in a partly filled table."""
    if goal not in ("best", "map"):
        raise ValueError(f"--goal must be best or map, not {goal!r}.")
    for path, flag in ((out, "--out"), (plot, "--plot")):
        check_output(path, force, flag, [*table, *(arms or [])])
    runtime.start_jax_for_float64()
    import jax
    import numpy as np

    import lpa_jax as lpa
    from lpa_jax.cli import inputs
    from lpa_jax.io.measurements import measurements_in
    from lpa_jax.io.sheets import read_sheets

    dialect = lpa.io.Dialect(**reading)
    with runtime.in_float64():
        listing = read_sheets(table, dialect)
        screen = inputs.screen_from(listing, arms or [], dialect)
        measured, free, notes = _candidates(listing, screen, batch)
        belief = None
        forecasts: list[dict[str, float]] = [{}] * batch
        if measured.any():
            belief = screen.believe(seed, measurements_in(listing, screen.arms).samples)
            chosen = np.asarray(lpa.propose(jax.random.key(seed), belief, batch, goal, free, lowest=lowest))
            columns = (
                np.ravel(np.asarray(x))[chosen].tolist()
                for x in (belief.matrix, *belief.interval(measurement=True))
            )
            forecasts = [
                dict(zip(("value", "low", "high"), each, strict=True)) for each in zip(*columns, strict=True)
            ]
        else:
            chosen = _first_batch(seed, screen, free, batch)
    note(
        *listing.notes,
        *screen.arms.notes,
        *notes,
        *[DISAGREEMENT] * (belief is not None and not belief.converged),
    )

    headers, lines = inputs.sheet_lines(listing, screen.arms, chosen)
    if out is not None:
        write_csv(out, headers, [[*line, ""] for line in lines])
    if plot is not None:
        from lpa_jax import plots

        matrix = np.full(screen.arms.arms.shape[1:], np.nan) if belief is None else np.asarray(belief.matrix)
        titles = ["+".join(side.headers) for side in listing.sides]
        labels = plots.Labels(screen.arms.labels, titles, listing.value_header)
        plots.save(plots.screen(matrix, labels, np.flatnonzero(measured), chosen), plot)
    if as_json:
        cells = [dict(zip(screen.arms.headers, screen.arms.name(k), strict=True)) for k in chosen]
        result = {
            "goal": goal if belief else "first",
            "measured": int(measured.sum()),
            "candidates": int(free.sum()),
        }
        result |= {"converged": bool(belief.converged)} if belief else {}
        print(json.dumps({**result, "batch": [a | b for a, b in zip(cells, forecasts, strict=True)]}))
        return
    aim = "to map the table" if goal == "map" else f"to find the {'lowest' if lowest else 'highest'} cells"
    kind = f"The next batch, {aim}" if belief else "Nothing is measured yet. A balanced first batch"
    print(f"{kind}: {batch:,} of {free.sum():,} candidates, with {measured.sum():,} cells measured.\n")
    _show(headers[:-1], lines, forecasts, top)
    print(
        f"\nFill in {out}, and give it to lpa next or lpa estimate after the other files."
        if out
        else "\n--out SHEET.csv saves it."
    )


def _candidates(
    listing: "Listing", screen: "Screen", batch: int
) -> tuple["np.ndarray", "np.ndarray", list[str]]:
    """Which cells are measured, and which may be proposed."""
    import numpy as np

    from lpa_jax.io.measurements import arm_numbers

    cells, k = arm_numbers(listing, screen.arms, np.arange(len(listing.values))), len(screen.arms.arms)
    measured = np.bincount(cells, ~np.isnan(listing.values), k) > 0
    free, notes = (np.bincount(cells, minlength=k) > 0) & ~measured, []
    if not listing.lists_candidates and not measured.all():
        free, notes = (
            ~measured,
            ["The table has no line without a value, so every pair of its labels is a candidate."],
        )
    if not free.any():
        raise ValueError(
            f"Every cell of {listing.name} is measured; add candidates as lines or cells with no value."
        )
    if batch > free.sum():
        raise ValueError(
            f"--batch is {batch:,}, but only {free.sum():,} cells are blank; use --batch {free.sum()}"
        )
    return measured, free, notes


def _first_batch(seed: int, screen: "Screen", free: "np.ndarray", batch: int) -> "np.ndarray":
    import numpy as np

    from lpa_jax.io.descriptors import levels_of
    from lpa_jax.io.listing import Side
    from lpa_jax.tables.first_batch import balanced_batch

    cells = np.flatnonzero(free)
    lines = np.unravel_index(cells, screen.arms.arms.shape[1:])
    factors = [
        np.unique(levels, return_inverse=True)[1][line]
        for names, line in zip(screen.arms.labels, lines, strict=True)
        for levels in levels_of(Side(("",), [(name,) for name in names]))
    ]
    return np.sort(cells[balanced_batch(seed, factors, batch)])


def _show(headers: list[str], lines: list[list[str]], forecasts: list[dict[str, float]], top: int) -> None:
    more = ["estimate", "95% interval for a new measurement"] if forecasts[0] else []
    rows = [
        [*line, *([number(f["value"]), f"{number(f['low'])} to {number(f['high'])}"] if f else [])]
        for line, f in zip(lines[:top], forecasts, strict=False)
    ]
    print_table([*headers, *more], rows, len(headers))
    if len(lines) > top:
        print(f"… and {len(lines) - top:,} more; --top shows more.")
