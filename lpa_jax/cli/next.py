"""`lpa next`: which blank cells to measure next."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import FAMILIES, Force, Json, Lowest, Overlap, Seed, Top, checked_family, reads_files
from lpa_jax.cli.output import note, note_unused, number, print_table
from lpa_jax.cli.saving import checked_output
from lpa_jax.cli.sizes import refuse_oversized

if TYPE_CHECKING:
    import numpy as np

    from lpa_jax.cli.inputs import Screen
    from lpa_jax.io.listing import Listing
    from lpa_jax.tables.belief import Posterior

_TOP = 40
_DISAGREEMENT = "Its Markov chains disagree; measure more cells, or try another --seed."
_UNRESOLVED = "The values differ only in their last digits; subtract their common level."


@reads_files
def next_batch(
    table: Annotated[
        list[Path], Argument(help="The table, and then its sheets, whether filled in or still pending.")
    ],
    batch: Annotated[int, Option(min=1, help="How many cells to propose.")] = 10,
    goal: Annotated[
        str, Option(help="best, to find the best cells, or map, to learn the whole table.")
    ] = "best",
    lowest: Lowest = False,
    family: Annotated[str | None, Option(help=f"{FAMILIES} With trials, bernoulli is the default.")] = None,
    arms: Annotated[
        list[Path] | None, Option(help="Features of the rows, of the columns or of each.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the batch here, as a CSV to fill in.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the table, with what is measured and proposed.")] = None,
    seed: Seed = None,
    top: Top = None,
    as_json: Json = False,
    force: Force = False,
    overlap: Overlap = None,
    reading: Any = None,
) -> None:
    """Propose the next batch of cells to measure in a partly filled table."""
    if goal not in ("best", "map"):
        raise ValueError(f"--goal must be best or map, not {goal!r}.")
    sheet_file = checked_output(out, "--out", force, [*table, *(arms or [])])
    plot_file = checked_output(plot, "--plot", force, [*table, *(arms or [])])
    runtime.use_one_blas_thread()
    refuse_oversized(arms or [], reading)
    import numpy as np

    from lpa_jax.io.counts import family_of
    from lpa_jax.io.dialect import FamilyDialect
    from lpa_jax.io.sheets import read_sheets
    from lpa_jax.io.usage import honouring

    with honouring(dialect := FamilyDialect(**reading, family=family and checked_family(family)), note):
        listing = read_sheets(table, dialect, overlap)  # A bad file is refused before JAX is loaded.
        runtime.start_jax_on_the_cpu()
        import jax

        from lpa_jax.cli import inputs

        with jax.enable_x64():
            screen = inputs.screen_from(listing, arms or [], dialect)
    with jax.enable_x64():
        family = family_of(listing, dialect)
        measured, free, notes = _candidates(listing, screen, batch)
        if dialect.family is None and family != "gaussian":
            notes.append("The values were taken for clicks. For events in an exposure, add --family poisson.")
        belief, means = None, np.full(screen.arms.arms.shape[1:], np.nan)
        forecasts: list[dict[str, float]] = [{}] * batch
        if measured.any():
            belief, remarks = _posterior_and_notes(seed or 0, listing, screen, family)
            chosen, forecasts = _proposed(seed or 0, belief, family, batch, goal, free, lowest)
            notes, means = notes + remarks, np.asarray(belief.predict())
        else:
            chosen = _first_batch(seed or 0, screen, free, batch)
    note(*listing.notes, *screen.arms.notes, *notes)
    note_unused("--lowest", lowest and goal == "map", "with --goal map")
    note_unused("--top", bool(top) and as_json, "with --json")
    note_unused("--force", force and not (out or plot), "without --out or --plot")

    if sheet_file is not None:
        sheet_file.write_csv(*inputs.blank_sheet(listing, screen.arms, chosen))
    if plot_file is not None:
        from lpa_jax import plots

        titles = ["+".join(side.headers) for side in listing.sides]
        labels = plots.Labels(screen.arms.labels, titles, inputs.value_title(listing, family))
        plot_file.write_figure(plots.screen(means, labels, np.flatnonzero(measured), chosen))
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
    (*headers, _), lines = inputs.sheet_lines(listing, screen.arms, chosen)
    _show(headers, lines, forecasts, "a new measurement" if family == "gaussian" else "the rate", top or _TOP)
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
    lines = [at in listing.pending for at in zip(*listing.positions, strict=True)] if listing.pending else []
    is_pending = free & (np.bincount(cells[np.flatnonzero(lines)], minlength=k) > 0)
    if is_pending.any():
        free &= ~is_pending
        notes.append(
            f"{is_pending.sum():,} cells are blank in a later sheet, so they count as pending. To make one "
            "a candidate again, delete its line there."
        )
    if not free.any():
        state = "measured or pending on a sheet" if is_pending.any() else "measured"
        raise ValueError(
            f"Every cell of {listing.name} is {state}; add candidates as lines or cells with no value."
        )
    if batch > free.sum():
        raise ValueError(
            f"--batch is {batch:,}, but only {free.sum():,} cells are free; use --batch {free.sum()}"
        )
    return measured, free, notes


def _posterior_and_notes(
    seed: int, listing: "Listing", screen: "Screen", family: str
) -> tuple["Posterior", list[str]]:
    """The posterior of the table, and the notes for the user. One that did not converge is refused."""
    import jax
    import numpy as np

    from lpa_jax.automatic.remarks import remarks_on
    from lpa_jax.estimators.trials import with_trials
    from lpa_jax.io.measurements import as_rates, measurements_in
    from lpa_jax.status import Status, status_of
    from lpa_jax.tables.posterior import posterior_of_trials

    read = measurements_in(listing, screen.arms)
    samples, trials = with_trials(as_rates(read), family, read.trials)
    belief = posterior_of_trials(jax.random.key(seed), samples, trials, tuple(screen.features))
    if not belief.converged:
        cause = _UNRESOLVED if status_of(belief) == Status.UNRESOLVED else _DISAGREEMENT
        raise ValueError(f"The posterior did not converge, so no batch is proposed. {cause}")
    return belief, list(remarks_on(np.ravel(belief.predict()), samples, trials, rank=None))


def _proposed(
    seed: int, belief: "Posterior", family: str, batch: int, goal: str, free: "np.ndarray", lowest: bool
) -> tuple["np.ndarray", list[dict[str, float]]]:
    """The batch, and each of its cells' estimate and interval."""
    import jax
    import numpy as np

    from lpa_jax.tables.propose import propose

    chosen = np.asarray(propose(jax.random.key(seed), belief, batch, goal, free, lowest=lowest))
    tables = belief.predict(), *belief.interval(measurement=family == "gaussian")
    numbers = np.reshape(tables, (3, -1))[:, chosen].T.tolist()
    return chosen, [dict(zip(("value", "low", "high"), each, strict=True)) for each in numbers]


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


def _show(
    headers: list[str], lines: list[list[str]], forecasts: list[dict[str, float]], target: str, top: int
) -> None:
    more = ["estimate", f"95% interval for {target}"] if forecasts[0] else []
    rows = [
        [*line, *([number(f["value"]), f"{number(f['low'])} to {number(f['high'])}"] if f else [])]
        for line, f in zip(lines[:top], forecasts, strict=False)
    ]
    print_table([*headers, *more], rows, len(headers))
    if len(lines) > top:
        print(f"… and {len(lines) - top:,} more; --top shows more.")
