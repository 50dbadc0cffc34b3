"""Several files about one table, joined: the table itself, and the sheets that were filled in since."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.io.arrays import is_array_file
from lpa_jax.io.cells import JOINT, read_cells
from lpa_jax.io.counts import checked_counts
from lpa_jax.io.dialect import Dialect, FamilyDialect
from lpa_jax.io.labels import canonical_form
from lpa_jax.io.listing import Label, Listing, Side
from lpa_jax.io.long import long_listing
from lpa_jax.io.tables import read_listing
from lpa_jax.io.wide import span_of


def read_sheets(paths: Sequence[PathLike], dialect: Dialect | None, overlap: str | None = None) -> Listing:
    """Join the measurements of several files. The labels and headers are those of the first.

    A measurement that stands in several counts once. Where equal lines could as well be repeats, `overlap`
    must say whether they are the "same" measurements or "separate" ones.
    """
    if overlap not in (None, "same", "separate"):
        raise ValueError(f"--overlap must be same or separate, not {overlap!r}.")
    dialect = dialect or Dialect()
    joined = read_listing(paths[0], dialect)
    sizes = [int(np.sum(~np.isnan(joined.values)))]
    for number, path in enumerate(paths[1:], 1):
        later = _later_sheet(path, dialect)
        if any(os.path.samefile(path, earlier) for earlier in paths[:number]):
            raise ValueError(
                f"{path} is given twice, which would count its measurements twice; give it once."
            )
        joined = _joined(joined, later)
        sizes.append(int(np.sum(~np.isnan(later.values))))
    if len(paths) == 1 and overlap is None:
        return joined
    from lpa_jax.io.copies import counted_once  # It loads pandas, which one file can do without.

    return counted_once(joined, dict(zip(map(str, paths), sizes, strict=True)), overlap)


def _later_sheet(path: PathLike, dialect: Dialect) -> Listing:
    """Read a later file. The flags that locate the first table need not fit a sheet that `--out` wrote."""
    if not is_array_file(path) and (dialect.header_row is not None or dialect.delimiter or dialect.sheet):
        plain = dataclasses.replace(dialect, delimiter=None, sheet=None, header_row=None)
        with contextlib.suppress(ValueError):
            if found := long_listing(read_cells(path, plain)):
                return checked_counts(found, plain) if isinstance(plain, FamilyDialect) else found
    return read_listing(path, dialect)


def _joined(first: Listing, later: Listing) -> Listing:
    if len(first.sides) != len(later.sides):
        raise ValueError(
            f"{later.name} must name its cells as {first.name} does; give both the same headers."
        )
    trials = np.concatenate([_trials_of(first, later), _trials_of(later, first)])
    sides, positions, notes = [], [], [*first.notes, *later.notes]
    for side, own, other, theirs in zip(
        first.sides, first.positions, later.sides, later.positions, strict=True
    ):
        labels, numbers = _extended(side, other)
        if new := [JOINT.join(each) for each in labels[len(side.labels) :]]:
            notes.append(
                f"{later.name} adds {len(new):,} new labels under {'+'.join(side.headers)!r}: {span_of(new)}."
            )
        sides.append(Side(side.headers, labels))
        positions.append(np.r_[own, numbers[theirs]])
    values, n = np.r_[first.values, later.values], len(first.values)
    has_value = ~np.isnan(values)
    filled = np.flatnonzero(has_value[n:]) + n
    cells = np.asarray(np.ravel_multi_index(positions, [len(side.labels) for side in sides]))
    answered = np.r_[np.isin(cells[:n], cells[filled]), np.isin(cells[n:], cells[:n])]
    used = np.flatnonzero(has_value | ~answered)
    # A batch lists some of the earlier candidates. A wide table, or a list of all cells, is the table again.
    is_batch = not later.is_wide and not np.isin(cells[:n], cells[n:]).all()
    old_labels = np.all([p[n:] < len(side.labels) for p, side in zip(positions, first.sides, strict=True)], 0)
    were_candidates = answered[n:] if first.lists_candidates else old_labels
    waiting = n + np.flatnonzero(is_batch & were_candidates & ~has_value[n:])
    pending = set(zip(*(p[waiting].tolist() for p in positions), strict=True))

    def place(i: int) -> str:
        return first.place(used[i]) if used[i] < n else f"with {later.name}, {later.place(used[i] - n)}"

    return dataclasses.replace(
        first,
        sides=sides,
        positions=[p[used] for p in positions],
        values=values[used],
        place=place,
        trials=None if first.trials is None and later.trials is None else trials[used],
        trials_header=first.trials_header or later.trials_header,
        notes=tuple(notes),
        pending=first.pending | pending,
    )


def _trials_of(own: Listing, other: Listing) -> np.ndarray:
    """The trials of each value in `own`. If only the other file has trials, these must be single clicks."""
    if own.trials is None and other.trials is not None and np.any(own.values > 1):
        raise ValueError(
            f"{other.name} has a column {other.trials_header!r}, and {own.name} has none; add it."
        )
    return np.ones(len(own.values)) if own.trials is None else own.trials


def _extended(side: Side, other: Side) -> tuple[list[Label], np.ndarray]:
    """The labels of both, and the number of each of the other's. A spreadsheet may have rewritten those."""
    labels, exact = list(side.labels), {name: i for i, name in enumerate(side.names)}
    alike: dict[Label, list[int]] = {}
    for name, i in exact.items():
        alike.setdefault(tuple(map(canonical_form, name.split(JOINT))), []).append(i)
    numbers = []
    for parts, name in zip(other.labels, other.names, strict=True):
        matches = (
            [exact[name]] if name in exact else alike.get(tuple(map(canonical_form, name.split(JOINT))), [])
        )
        if len(matches) != 1:
            parts = (
                (name,) if len(side.headers) == 1 else parts if len(parts) > 1 else tuple(name.split(JOINT))
            )
            if len(parts) != len(side.headers):
                raise ValueError(
                    f"The label {name!r} must give a level of each of {', '.join(side.headers)}."
                )
            matches, labels = [len(labels)], [*labels, parts]
        numbers += matches
    return labels, np.array(numbers, int)
