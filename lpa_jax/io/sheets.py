"""Several files about one table, joined: the table itself, and the sheets that were filled in since."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.io.arrays import is_array_file
from lpa_jax.io.cells import JOINT, read_cells
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.listing import Label, Listing, Side, long_listing, usual_form
from lpa_jax.io.tables import read_listing
from lpa_jax.io.wide import span_of


def read_sheets(paths: Sequence[PathLike], dialect: Dialect | None) -> Listing:
    """Labels and headers are those of the first file."""
    dialect = dialect or Dialect()
    joined = read_listing(paths[0], dialect)
    for number, path in enumerate(paths[1:], 1):
        later = _later_sheet(path, dialect)
        if any(os.path.samefile(path, earlier) for earlier in paths[:number]):
            raise ValueError(
                f"{path} is given twice, which would count its measurements twice; give it once."
            )
        joined = _joined(joined, later)
    return joined


def _later_sheet(path: PathLike, dialect: Dialect) -> Listing:
    """The flags that find the first table in its file need not fit a sheet that `--out` wrote."""
    if not is_array_file(path) and (dialect.header_row is not None or dialect.delimiter or dialect.sheet):
        plain = dataclasses.replace(dialect, delimiter=None, sheet=None, header_row=None)
        with contextlib.suppress(ValueError):
            if found := long_listing(read_cells(path, plain)):
                return found
    return read_listing(path, dialect)


def _joined(first: Listing, later: Listing) -> Listing:
    if len(first.sides) != len(later.sides):
        raise ValueError(
            f"{later.name} must name its cells as {first.name} does; give both the same headers."
        )
    trials = [np.ones(len(each.values)) if each.trials is None else each.trials for each in (first, later)]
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
    lines = list(zip(*positions, values.tolist(), strict=True))
    earlier, filled = set(lines[:n]), np.flatnonzero(~np.isnan(later.values)) + n
    kept = np.ones(len(values), bool)
    if len(filled) > 1 and len(set(values[filled])) > 1 and all(lines[i] in earlier for i in filled):
        notes.append(f"{later.name}: all its values stand in an earlier file too, and count once.")
        kept[n:] = False
    cells = np.asarray(np.ravel_multi_index(positions, [len(side.labels) for side in sides]))
    answered = np.r_[np.isin(cells[:n], cells[filled]), np.isin(cells[n:], cells[:n])]
    used = np.flatnonzero(kept & ~(np.isnan(values) & answered))

    def place(i: int) -> str:
        return first.place(used[i]) if used[i] < n else f"with {later.name}, {later.place(used[i] - n)}"

    return dataclasses.replace(
        first,
        sides=sides,
        positions=[p[used] for p in positions],
        values=values[used],
        place=place,
        trials=None if first.trials is None and later.trials is None else np.concatenate(trials)[used],
        notes=tuple(notes),
    )


def _extended(side: Side, other: Side) -> tuple[list[Label], np.ndarray]:
    """The labels of both, and the number of each of the other's. A spreadsheet may have rewritten those."""
    labels, exact = list(side.labels), {name: i for i, name in enumerate(side.names)}
    alike: dict[Label, list[int]] = {}
    for name, i in exact.items():
        alike.setdefault(tuple(map(usual_form, name.split(JOINT))), []).append(i)
    numbers = []
    for parts, name in zip(other.labels, other.names, strict=True):
        matches = [exact[name]] if name in exact else alike.get(tuple(map(usual_form, name.split(JOINT))), [])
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
