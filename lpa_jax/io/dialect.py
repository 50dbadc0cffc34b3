"""What to assume where a file is ambiguous, and refusals that say which flags settle it."""

import contextlib
import csv
import dataclasses
import io
import shlex
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")
_CUMULATIVE_FIELDS = ("ignore", "keep", "blank")
"""Advice adds to these fields of a dialect, and replaces the others."""
_MAX_FLAGS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dialect:
    r"""What to assume where a file is ambiguous. Each field is the command's flag of the same name.

    Attributes:
        encoding: A Python codec name, such as "cp1251".
        delimiter: One character, or "tab".
        decimal: "." or ",".
        sheet: The name of a workbook's sheet.
        header_row: The line of the header, counting from 1. With 0 there is none, and the columns
            are named by their numbers from 0.
        columns: The headers that stand for `arm,value` or `row,column,value`. A side made of
            several factors joins their headers with "+".
        labels: Headers that may name a wide table's label column, or "first" or "none". Several
            join with "+".
        ignore: Labels of columns or rows to leave out.
        keep: Labels of columns or rows that are data, though they look like a total or like identifiers.
        blank: Further texts that stand for a missing value, such as "nd".
        skip_unlabelled: Leave out lines on which a label is blank, such as controls.
        trials: The header of a column that says over how many trials each value was counted.
        variable: The array to take from an `.npz` or `.mat` file.

    Examples:
        >>> _ = Path("t.csv").write_text("seed,north,south\npea,1.5,2\noat,4,\n")
        >>> lpa.io.read_table("t.csv", lpa.io.Dialect(ignore=("south",))).columns
        ('north',)
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    variable: str | None = None
    keep: tuple[str, ...] = ()
    blank: tuple[str, ...] = ()
    skip_unlabelled: bool = False
    trials: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'--decimal must be "." or ",", not {self.decimal!r}.')
        if self.delimiter not in (None, "tab", "\\t") and len(self.delimiter or "") != 1:
            raise ValueError(f'--delimiter must be one character or "tab", not {self.delimiter!r}.')
        if len(self.columns) not in (0, 2, 3):
            raise ValueError("--columns takes two headers (arm,value) or three (row,column,value).")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FamilyDialect(Dialect):
    """The dialect of a command that takes `--family`.

    Its advice must lead to values that the family can give.
    """

    family: str | None = None
    """`None` leaves it to the file: clicks if it has trials, and Gaussian values if not."""


def expects_counts(dialect: Dialect) -> bool:
    return isinstance(dialect, FamilyDialect) and dialect.family in ("bernoulli", "poisson")


class AmbiguousFile(ValueError):
    """A refusal of an ambiguous file, with the flags that would settle it.

    `readings` maps the words that introduce each piece of advice to the fields of `Dialect` that it sets.

    If no reading works and `explain` is true, the message says why the first one fails.
    """

    def __init__(self, cause: str, readings: Mapping[str, dict[str, Any]], explain: bool = True) -> None:
        advice = [f"{words} {_flags(fields)}" for words, fields in readings.items()]
        super().__init__(f"{cause} {' — '.join(advice)}".strip())
        self.cause, self.readings, self.explain = cause, readings, explain


def _flags(fields: dict[str, Any]) -> str:
    return " ".join(
        f"--{name.replace('_', '-')}" + ("" if value is True else f" {shlex.quote(_typed(value))}")
        for name, value in fields.items()
    )


def _typed(value: Any) -> str:
    if not isinstance(value, tuple):
        return str(value)
    csv.writer(text := io.StringIO(), lineterminator="").writerow(value)
    return text.getvalue()


def with_tried_advice(read: Callable[[Dialect], T], dialect: Dialect | None) -> T:
    """`read(dialect)`, where a refusal offers only advice that has been tried.

    Each reading is completed with any further flags that it needs.

    A reading that still fails is not offered.
    """
    dialect = dialect or Dialect()
    try:
        return read(dialect)
    except AmbiguousFile as ambiguity:
        working: dict[str, dict[str, Any]] = {}
        obstacles = []
        for words, fields in ambiguity.readings.items():
            try:
                if (complete := _completed(read, dialect, fields, _MAX_FLAGS)) not in working.values():
                    working[words] = complete
            except ValueError as error:
                obstacles.append(f" With {_flags(fields)} it fails too: {getattr(error, 'cause', error)}")
        cause = ambiguity.cause + (obstacles[0] if obstacles and ambiguity.explain and not working else "")
        raise AmbiguousFile(cause, _consistent(working)) from None


def _consistent(readings: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Drop the readings that take a table for both wide and long, or for wide when it has trials."""
    has_trials = any("trials" in fields for fields in readings.values())
    return {
        words: fields
        for words, fields in readings.items()
        if "labels" not in fields or not (has_trials or "columns" in fields)
    }


def _completed(
    read: Callable[[Dialect], Any], dialect: Dialect, more: dict[str, Any], most: int
) -> dict[str, Any]:
    """`more`, and the fields of up to `most − 1` further readings that it takes to read the file."""
    fields: dict[str, Any] = {
        k: (*getattr(dialect, k), *v) if k in _CUMULATIVE_FIELDS else v for k, v in more.items()
    }
    dialect = dataclasses.replace(dialect, **fields)
    try:
        read(dialect)
    except AmbiguousFile as ambiguity:
        for further in list(ambiguity.readings.values())[: 2 * (most > 1)]:
            with contextlib.suppress(ValueError):
                return fields | _completed(read, dialect, further, most - 1)
        raise
    return fields
