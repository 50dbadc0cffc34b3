"""A file of either layout, or an array, as a labelled matrix or as a list of cells."""

import functools
from pathlib import Path

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.io.arrays import is_array_file, numbers_in
from lpa_jax.io.cells import read_cells
from lpa_jax.io.counts import checked_counts
from lpa_jax.io.dialect import Dialect, FamilyDialect, with_tried_advice
from lpa_jax.io.limits import check_cells
from lpa_jax.io.listing import Listing, melted, pivoted
from lpa_jax.io.long import long_listing
from lpa_jax.io.wide import Table, wide_table


def read_table(path: PathLike, dialect: Dialect | None = None, *, blanks: bool = True) -> Table:
    r"""A wide CSV, TSV or xlsx table. Columns without any number are left out, with a note.

    With `Dialect(columns=...)`, a table of one measurement to a line, in which repeats are averaged.
    With `blanks=False`, a blank cell is an error.

    Examples:
        >>> _ = Path("t.csv").write_text("seed,north,south\npea,1.5,2\noat,4,\n")
        >>> lpa.io.read_table("t.csv").rows
        ('pea', 'oat')
    """
    return with_tried_advice(functools.partial(_table, path, blanks), dialect)


def _table(path: PathLike, blanks: bool, dialect: Dialect) -> Table:
    if is_array_file(path):
        return _array_table(path, dialect, blanks)
    cells = read_cells(path, dialect)
    if len(dialect.columns) != 3 or (listing := long_listing(cells)) is None:
        return wide_table(cells, blanks)
    rows, columns = (side.names for side in listing.sides)
    check_cells(listing.name, len(rows), len(columns))
    values = pivoted(listing)
    if not blanks and len(missing := np.argwhere(np.isnan(values))):
        i, j = missing[0]
        raise ValueError(f"{path} has no value for {rows[i]!r} with {columns[j]!r}; every pair needs one.")
    repeats = np.sum(~np.isnan(listing.values)) - np.sum(~np.isnan(values))
    return Table(
        values, rows, columns, listing.notes + (f"{path}: repeats were averaged.",) * int(repeats > 0)
    )


def read_features(path: PathLike, dialect: Dialect | None, blanks: bool = False) -> Table:
    def read(tried: Dialect) -> Table:
        if is_array_file(path):
            return _array_table(path, tried, blanks)
        return wide_table(read_cells(path, tried), blanks, features=True)

    return with_tried_advice(read, dialect)


def read_listing(path: PathLike, dialect: Dialect | None) -> Listing:
    return with_tried_advice(functools.partial(_listing, path), dialect)


def _listing(path: PathLike, dialect: Dialect) -> Listing:
    if not is_array_file(path):
        cells = read_cells(path, dialect)
        listing = long_listing(cells) or melted(cells.name, wide_table(cells, blanks=True))
    elif dialect.trials:
        raise ValueError(f"{path} is an array, which has no column for --trials; leave that out.")
    else:
        listing = melted(str(path), _array_table(path, dialect, blanks=True))
    return checked_counts(listing, dialect) if isinstance(dialect, FamilyDialect) else listing


def _array_table(path: PathLike, dialect: Dialect, blanks: bool) -> Table:
    def check_shape(shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"{path} has shape {shape}; a table needs rows and columns.")
        check_cells(str(path), *shape)

    array = numbers_in(Path(path), dialect, allow_complex=False, check_shape=check_shape)
    bad = np.argwhere(np.isinf(array) if blanks else ~np.isfinite(array))
    if len(bad):
        raise ValueError(f"{path}, row {bad[0][0]}, column {bad[0][1]}: not a finite number; mend it.")
    reading = f"{path} was read as a {array.shape[0]:,} × {array.shape[1]:,} array, numbered from 0."
    return Table(array, numbered(array.shape[0]), numbered(array.shape[1]), (reading,))


def numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
