"""Measurements from files: one to a line, or a wide table with blanks."""

import dataclasses
import difflib
from collections.abc import Callable, Sequence

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.arms.sets import entries
from lpa_jax.estimators.samples import Samples
from lpa_jax.io.arms import LabelledArms, read_matrix
from lpa_jax.io.arrays import is_array_file
from lpa_jax.io.cells import Cells, Dialect, key, label, read_cells
from lpa_jax.io.numbers import parse_numbers
from lpa_jax.io.wide import Table, check_cells, wide_table

_LAYOUTS = [
    ("row", "column", "value"),
    ("arm", "value"),
    ("row", "column", "cost"),
    ("arm", "cost"),
    ("userid", "movieid", "rating"),
    ("user_id:token", "item_id:token", "rating:float"),
]


@dataclasses.dataclass(frozen=True)
class Measurements:
    """What a file of measurements holds.

    Attributes:
        samples: The measurements that are not blank.
        arms: Their arms with labels: those given, or else the entries of the table.
        skipped: How many were blank.
        notes: What the reader assumed or left out.
    """

    samples: Samples
    arms: LabelledArms
    skipped: int
    notes: tuple[str, ...]


def read_measurements(
    path: PathLike, arms: LabelledArms | None = None, dialect: Dialect | None = None
) -> Measurements:
    """A table of `arm,value` or `row,column,value`, a wide table with blanks, or MovieLens ratings.

    Without `arms`, the rows and columns are those of the matrix itself, in order of first appearance.
    """
    if is_array_file(path):
        names, values, place, notes = _melt(read_matrix(path, dialect, blanks=True))
    else:
        cells = read_cells(path, dialect)
        layout = _long_layout(cells)
        names, values, place, notes = (
            _long(cells, *layout) if layout else _melt(wide_table(cells, blanks=True))
        )
    if arms is None:
        if len(names) == 1:
            raise ValueError(f"{path} lists arms by number; give their file with --arms.")
        rows, columns = (tuple(filter(None, dict.fromkeys(side))) for side in names)
        check_cells(str(path), len(rows), len(columns))
        if rows and columns:
            arms = LabelledArms(entries(len(rows), len(columns)), (rows, columns), (rows, columns))
    measured = np.flatnonzero(~np.isnan(values))
    if arms is None or not len(measured):
        raise ValueError(f"{path} holds no measurements; fill in its values first.")
    if len(names) != len(arms.labels):
        raise ValueError(f"{path} needs the headers {','.join(arms.headers)},value to match these arms.")

    index = np.zeros(len(measured), np.int64)
    for kind, side, known in zip(arms.headers, names, arms.labels, strict=True):
        position = {name: i for i, name in enumerate(known)}
        found = np.fromiter((position.get(name, -1) for name in side), np.int64, len(side))[measured]
        if found.min() < 0:
            at = int(measured[found.argmin()])
            raise ValueError(f"{path}, {place(at)}: {_unknown(kind, side[at], known)}")
        index = index * len(known) + found
    return Measurements(Samples(arms.arms, index, values[measured]), arms, len(values) - len(measured), notes)


def _unknown(kind: str, name: str, known: Sequence[str]) -> str:
    if not name:
        return f"the {kind} is blank; fill it in."
    if kind == "arm":
        return f"there is no arm {name!r}; arms are numbered 0 to {len(known) - 1}."
    near = [k for k in known if key(k).lstrip("0") == key(name).lstrip("0")] or difflib.get_close_matches(
        name, known
    )
    return f"the {kind} {name!r} is not among the arms" + (f"; the nearest is {near[0]!r}." if near else ".")


_Listed = tuple[list[list[str]], np.ndarray, Callable[[int], str], tuple[str, ...]]


def _long_layout(cells: Cells) -> tuple[int, list[int]] | None:
    """Where the measurements start and which columns hold them, if there is one to a line."""
    asked = tuple(map(key, cells.dialect.columns))
    for at, row in enumerate(cells.rows[: 1 if cells.dialect.header_row else 50]):
        headers = [key(cell) for cell in row]
        if at == 0 and headers[0].startswith("#"):
            headers[0] = headers[0].lstrip("# ")
        for layout in [asked] if asked else _LAYOUTS:
            if set(layout) <= set(headers):
                if twice := [name for name in layout if headers.count(name) > 1]:
                    raise ValueError(f"{cells.name} has two columns named {twice[0]!r}; rename one.")
                _check_width(cells, at)
                return at + 1, [headers.index(name) for name in layout]
        known = {"row", "column", "arm", "value"} & set(headers)
        if not asked and (len(known) > 1 or (known & {"value"} and len(headers) <= 3)):
            raise ValueError(
                f"{cells.name}, line {cells.lines[at]}: expected the headers arm,value or row,column,value; "
                "rename them, or name them with --columns."
            )
    if asked:
        raise ValueError(f"{cells.name} has no header with the columns {', '.join(cells.dialect.columns)}.")
    first = [label(cell) for cell in cells.rows[0]]
    if len(first) == 4 and all(map(str.isdigit, first)) and len(first[2]) == 1 and len(first[3]) >= 9:
        return 0, [0, 1, 2]  # GroupLens's u.data: user, film, rating, time
    return None


def _check_width(cells: Cells, header: int) -> None:
    """A stray delimiter, such as an unquoted decimal comma, shifts the cells after it."""
    width = len(cells.rows[header])
    for row, line in zip(cells.rows, cells.lines, strict=True):
        if len(row) > width and line > cells.lines[header] and cells.delimiter is not None:
            raise ValueError(
                f"{cells.name}, line {line}: there are {len(row)} cells under {width} headers; "
                f"quote cells that contain {cells.delimiter!r}, or add a header."
            )


def _long(cells: Cells, start: int, positions: list[int]) -> _Listed:
    def place(i: int) -> str:
        return f"line {cells.lines[start + i]}"

    name = label(cells.rows[start - 1][positions[-1]]) if start else "rating"
    values = parse_numbers(
        cells, cells.column(positions[-1], start), lambda i: f"{place(i)}, column {name!r}"
    )
    names = [list(map(label, cells.column(j, start))) for j in positions[:-1]]
    return names, values, place, tuple(cells.notes)


def _melt(table: Table) -> _Listed:
    names = [[row for row in table.rows for _ in table.columns], list(table.columns) * len(table.rows)]
    return names, table.values.ravel(), lambda i: f"row {names[0][i]!r}, column {names[1][i]!r}", table.notes
