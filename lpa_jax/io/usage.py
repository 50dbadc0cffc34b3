"""Record which fields of a `Dialect` were used, so that a command can report a flag that fits no file."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterable, Iterator

from lpa_jax.io.dialect import Dialect

_USED: contextvars.ContextVar[set[tuple[str, str]] | None] = contextvars.ContextVar("used", default=None)
_MISSING = {
    "sheet": "no file is a workbook",
    "variable": "no file holds named arrays",
    "columns": "no file has these headers",
    "labels": "no file is a wide table",
    "trials": "only next and estimate take trials",
}
"""The fields that name something, and why there may be nothing of that name. The others are mere hints."""
_LABELS = "ignore", "keep"


def used(*fields: str) -> None:
    if (record := _USED.get()) is not None:
        record.update((field, "") for field in fields)


def saw_labels(dialect: Dialect, labels: Iterable[str]) -> None:
    """Record that a file has rows or columns with these labels."""
    if (dialect.ignore or dialect.keep) and (record := _USED.get()) is not None:
        record.update(("label", _folded(label)) for label in labels)


def _folded(label: str) -> str:
    return " ".join(label.lstrip("'").casefold().split())


@contextlib.contextmanager
def honouring(dialect: Dialect, note: Callable[[str], None]) -> Iterator[None]:
    """A context for reading all of a command's files.

    At its end it refuses a flag that names something which no file has, and notes a hint that had no effect.
    """
    record: set[tuple[str, str]] = set()
    token = _USED.set(record)
    try:
        yield
    finally:
        _USED.reset(token)
    for field in dataclasses.fields(Dialect):
        value, flag = getattr(dialect, field.name), f"--{field.name.replace('_', '-')}"
        if value == field.default or (field.name, "") in record:
            continue
        if field.name in _MISSING:
            raise ValueError(f"{flag} does not apply, since {_MISSING[field.name]}; leave it out.")
        if field.name not in _LABELS:
            note(f"{flag} has no effect on these files.")
        elif absent := [label for label in value if ("label", _folded(label)) not in record]:
            raise ValueError(f"{flag} names {absent[0]!r}, but no file has such a row or column; mend it.")
