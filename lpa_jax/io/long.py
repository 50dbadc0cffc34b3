"""Long tables: one measurement to a line, under the usual headers or those of `--columns`."""

import dataclasses
import itertools

import numpy as np

from lpa_jax.io import layout, usage
from lpa_jax.io.cells import Cells, key, label
from lpa_jax.io.dialect import AmbiguousFile, expects_counts
from lpa_jax.io.header import is_units
from lpa_jax.io.labels import lookalikes
from lpa_jax.io.listing import Label, Listing, Side, pivoted
from lpa_jax.io.margins import checked_margins
from lpa_jax.io.numbers import is_blank, parse_numbers, truths_as_numbers
from lpa_jax.io.wide import span_of

_LAYOUTS = [
    ("row", "column", "value"),
    ("arm", "value"),
    ("row", "column", "successes"),
    ("arm", "successes"),
    ("row", "column", "cost"),
    ("arm", "cost"),
    ("userid", "movieid", "rating"),
    ("user_id:token", "item_id:token", "rating:float"),
]
_MAX_CELLS_FOR_MARGINS = 10**5


def long_listing(cells: Cells) -> Listing | None:
    """`None` unless the headers, those of `--columns` or the usual ones, say that the table is long."""
    if (found := _long_layout(cells)) is None:
        return None
    start, (*sides, (value,)) = found
    headers = list(map(label, cells.rows[start - 1])) if start else ["user", "film", "rating", "time"]
    factors = [j for side in sides for j in side]
    rows = _without_notes_below(cells, _measured_rows(cells, start, headers, factors, value), factors, value)

    def place(i: int) -> str:
        return f"line {cells.lines[rows[i]]}"

    def column(j: int) -> list:
        return [row[j] if j < len(row) else "" for row in map(cells.rows.__getitem__, rows)]

    def numbers_under(j: int, texts: list) -> np.ndarray:
        return parse_numbers(cells, texts, lambda i: f"{place(i)}, column {headers[j]!r}")

    values = numbers_under(value, truths_as_numbers(cells, column(value)))
    counted = _trials_column(cells, start, headers, value, factors)
    trials = None if counted is None else numbers_under(counted, column(counted))
    made, positions = [], []
    for side in sides:
        numbers: dict[Label, int] = {}
        parts = zip(*(map(label, column(j)) for j in side), strict=True)
        positions.append(
            np.fromiter((numbers.setdefault(each, len(numbers)) for each in parts), int, len(rows))
        )
        made.append(Side(tuple(headers[j] for j in side), list(numbers)))
    unused = [name for j, name in enumerate(headers) if name and j not in (value, counted, *factors)]
    levels = (label(row[j]) for row in cells.rows[start:] for j in factors if j < len(row))
    usage.saw_labels(cells.dialect, itertools.chain(unused, levels, *(side.names for side in made)))
    source = repr(headers[value]) + ("" if counted is None else f" out of {headers[counted]!r}")
    notes = _reading(cells.name, made, source, unused), *cells.notes, *_lookalikes(cells.name, made)
    listing = Listing(
        cells.name,
        made,
        positions,
        values,
        headers[value],
        place,
        notes,
        bool(np.isnan(values).any()),
        trials,
        None if counted is None else headers[counted],
        tuple(unused),
    )
    if len(made) == 2 and 0 < len(made[0].labels) * len(made[1].labels) <= _MAX_CELLS_FOR_MARGINS:
        remarks = checked_margins(cells.name, pivoted(listing), [side.names for side in made], cells.dialect)
        return dataclasses.replace(listing, notes=(*notes, *remarks))
    return listing


def _trials_column(
    cells: Cells, start: int, headers: list[str], value: int, factors: list[int]
) -> int | None:
    """The position of the trials, if any.

    Without `--trials`, a column `trials` is used only beside `successes`, or where counts are expected.
    """
    keys, named = list(map(key, headers)), cells.dialect.trials
    at = keys.index(wanted) if (wanted := key(named or "trials")) in keys else None
    if named is None:
        is_meant = keys[value] == "successes" or expects_counts(cells.dialect)
        if at is None or at in (value, *factors) or not is_meant:
            return None
        return None if layout.described("", cells.column(at, start)).text else at
    if at is None:
        raise ValueError(
            f"{cells.name} has no column {named!r} for --trials; it has {', '.join(headers[:12])}."
        )
    if at in (value, *factors):
        raise ValueError(
            f"--trials and --columns both name {named!r}; the trials need a column of their own."
        )
    return at


def _reading(name: str, sides: list[Side], value: str, unused: list[str]) -> str:
    kinds = ("rows", "columns") if len(sides) == 2 else ("arms",)
    parts = [
        f"{len(side.labels):,} {kind} from {'+'.join(side.headers)!r} ({span_of(side.names)})"
        for kind, side in zip(kinds, sides, strict=True)
    ]
    rest = f" Not used: {', '.join(unused)}." * bool(unused)
    return f"{name} was read as one measurement to a line: {', '.join(parts)}, and values from {value}.{rest}"


def _lookalikes(name: str, sides: list[Side]) -> list[str]:
    return [
        note
        for side in sides
        for header, levels in zip(side.headers, zip(*side.labels, strict=True), strict=False)
        for note in lookalikes(name, repr(header), levels)
    ]


def _long_layout(cells: Cells) -> tuple[int, list[list[int]]] | None:
    """Where the measurements start, and the columns of each side and of the value."""
    asked, searched = cells.dialect.columns, cells.rows[: 50 if cells.dialect.header_row is None else 1]
    for wanted in [asked] * bool(asked) + _LAYOUTS:
        for at, row in enumerate(searched):
            headers = list(map(label, row))
            headers[0] = headers[0].lstrip("# ") if at == 0 and headers[0] not in wanted else headers[0]
            columns = [found for name in wanted if (found := layout.positions_of(name, headers))]
            if len(columns) == len(wanted):
                _check_header(cells, at, headers, columns)
                usage.used(*["columns"] * (wanted is asked))
                return at + 1, columns
    if asked:
        header = ", ".join(map(label, max(searched[:5], key=len)[:12]))
        raise ValueError(f"{cells.name} has no header with the columns {', '.join(asked)}; it has {header}.")
    first = list(map(label, cells.rows[0]))
    if len(first) == 4 and all(map(str.isdigit, first)) and len(first[2]) == 1 and len(first[3]) >= 9:
        return 0, [[0], [1], [2]]  # GroupLens's u.data has user, film, rating and time.
    _refuse_half_a_header(cells, first)
    return None


def _refuse_half_a_header(cells: Cells, headers: list[str]) -> None:
    known = {"row", "column", "arm", "value"} & set(map(key, headers))
    if cells.dialect.labels or not (len(known) > 1 or ("value" in known and len(headers) <= 3)):
        return
    columns = [layout.described(name, cells.column(j, 1)) for j, name in enumerate(headers)]
    cause = f"{cells.name}, line {cells.lines[0]}: expected the headers arm,value or row,column,value."
    readings = layout.long_readings(columns, cells.dialect)
    raise AmbiguousFile(cause, readings or {"To use yours, add": {"columns": tuple(headers[-2:])}})


def _check_header(cells: Cells, at: int, headers: list[str], columns: list[list[int]]) -> None:
    used, keys = [j for side in columns for j in side], list(map(key, headers))
    if len(columns[-1]) > 1 or len(set(used)) < len(used):
        raise ValueError("--columns must name each header once, and end with the one that holds the values.")
    if twice := [keys[j] for j in used if keys.count(keys[j]) > 1]:
        raise ValueError(f"{cells.name} has two columns named {twice[0]!r}; rename one.")
    beyond = [i for i in range(at + 1, len(cells.rows)) if len(cells.rows[i]) > len(headers)]
    for i in beyond if cells.delimiter else ():
        if len(cells.rows[i]) > cells.widths[at]:  # A stray delimiter shifts the cells after it.
            raise ValueError(
                f"{cells.name}, line {cells.lines[i]}: there are {len(cells.rows[i])} cells under "
                f"{len(headers)} headers; quote cells that contain {cells.delimiter!r}, or add a header."
            )
    if beyond:
        cells.notes.append(f"{cells.name}: the notes beside the table were left out.")


def _measured_rows(cells: Cells, start: int, headers: list[str], factors: list[int], value: int) -> list[int]:
    """The positions in `cells.rows` of the lines that have all their labels."""
    ignored, rows, unlabelled, last = set(map(key, cells.dialect.ignore)), [], [], max(factors)
    for i in range(start, len(cells.rows)):
        row = cells.rows[i]
        if ignored and any(key(row[j]) in ignored for j in factors if j < len(row)):
            continue
        if i == start and is_units(["", *row[value : value + 1]], strictly=row[0] != ""):
            cells.notes.append(f"{cells.name}: line {cells.lines[i]} was taken for units, and left out.")
        elif len(row) > last and "" not in map(row.__getitem__, factors):
            rows.append(i)
        elif len(row) > value and not is_blank(row[value]):
            unlabelled.append(i)
    if unlabelled and not cells.dialect.skip_unlabelled:
        row = cells.rows[unlabelled[0]]
        missing = next(headers[j] for j in factors if j >= len(row) or row[j] == "")
        raise AmbiguousFile(
            f"{cells.name}, line {cells.lines[unlabelled[0]]}: the {missing} is blank; fill it in.",
            {f"To leave out the {len(unlabelled):,} such lines, add": {"skip_unlabelled": True}},
        )
    if unlabelled:
        cells.notes.append(f"{cells.name}: {len(unlabelled):,} lines with a blank label were left out.")
    return rows


def _without_notes_below(cells: Cells, rows: list[int], factors: list[int], value: int) -> list[int]:
    """Drop notes below the table, such as `End time,10:42`.

    They follow an empty line, and have no value and only new labels.
    """
    lines = np.array(cells.lines)[rows]
    gaps = np.flatnonzero(np.diff(lines) > 1) + 1
    if len(gaps) != 1 or len(rows) - gaps[0] >= gaps[0]:
        return rows
    table, below = ([cells.rows[i] for i in part] for part in (rows[: gaps[0]], rows[gaps[0] :]))
    known = {(j, row[j]) for row in table for j in factors}
    if any(len(row) > value or any((j, row[j]) in known for j in factors) for row in below):
        return rows
    cells.notes.append(f"{cells.name}: the notes from line {lines[gaps[0]]} on were left out.")
    return rows[: gaps[0]]
