"""Whether a table that could be read as wide has one measurement to a line, and under which headers."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from lpa_jax.io.cells import Cell, key, label, looks_numeric
from lpa_jax.io.dialect import Dialect, FamilyDialect, expects_counts
from lpa_jax.io.numbers import is_blank, lenient_numbers, stands_for_a_value

_REPLICATE = "rep|replicate|repeat|block|run|trial|plot|plate|well"
_IDENTIFIER = "id|cid|no|nr|number|code|index|entry"
_SETTING = "year|dose|conc|concentration|time|day|week|temp|temperature|level|treatment|trt|user|item|row|col"
_VALUE = "y|value|yield|score|rating|response|result|viability|conversion|outcome"
_TRIALS = "n|trials|views|impressions|exposure|attempts"
_MAX_FACTORS, _FEW_COLUMNS = 12, 6


class Column(NamedTuple):
    name: str
    codes: np.ndarray
    """The number of each cell's level."""
    levels: int
    text: bool
    whole: bool
    cells: list[Cell]

    @property
    def repeats(self) -> bool:
        return 1 < self.levels <= (len(self.codes) - 1 if self.text or self.named else 0.75 * len(self.codes))

    @property
    def named(self) -> bool:
        return names_a_factor(self.name)


def _has_word(name: str, words: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return re.search(rf"(^|[\W_])({words})\W*($|[(\[]|_[a-zµμ]+$)", spaced) is not None


def names_a_factor(name: str) -> bool:
    return _has_word(name, f"{_REPLICATE}|{_IDENTIFIER}|{_SETTING}")


def names_trials(name: str) -> bool:
    return _has_word(name, _TRIALS)


def names_an_identifier(name: str) -> bool:
    return _has_word(name, _IDENTIFIER)


def described(name: str, cells: list[Cell]) -> Column:
    """Summarise a column.

    Each blank is a level of its own, so a mostly empty column does not seem to repeat.
    """
    levels: dict[object, int] = {}
    codes = np.array(
        [levels.setdefault((i,) if is_blank(c) else c, len(levels)) for i, c in enumerate(cells)]
    )
    filled = [cell for cell in levels if isinstance(cell, str | float)]
    text = 2 * sum(map(stands_for_a_value, filled)) < len(filled) or (
        len(filled) < len(cells) and not any(map(looks_numeric, filled)) and bool(filled)
    )
    whole = bool(filled) and all(label(cell).isdigit() for cell in filled)
    return Column(name, codes, len(levels), text, whole, cells)


def seems_long(columns: list[Column], labels: str) -> bool:
    """Whether the columns look like factors and a value, with one measurement to a line.

    `labels` says what the rows of a wide table would be labelled by: "words", "numbers" or "nothing".
    """
    factors = [column for column in columns if column.repeats]
    texts = sum(column.text for column in factors)
    measures = sum(not column.text and not (column.repeats and column.named) for column in columns)
    if any(column.named and not column.text for column in factors):
        return True
    if (texts >= 2 and measures <= _FEW_COLUMNS) or (texts and measures == 1):
        return True
    if labels != "words" and texts and (labels == "nothing" or len(factors) > 1):
        return True
    if labels == "nothing" and sum(column.whole for column in factors) >= 2 and len(columns) <= _FEW_COLUMNS:
        return True
    if labels != "words" and len(columns) <= _FEW_COLUMNS and _mixes_kinds_of_numbers(columns):
        return True
    factors.sort(key=lambda column: not column.text)
    return any(_crossed(*pair) for pair in itertools.combinations(factors[:_MAX_FACTORS], 2))


def _mixes_kinds_of_numbers(columns: list[Column]) -> bool:
    """Whether a column of few levels stands beside one of distinct decimals, which a wide table never has."""
    few = any(1 < column.levels <= len(column.codes) / 2 for column in columns)
    return few and any(not (c.text or c.whole) and c.levels > 0.9 * len(c.codes) for c in columns)


def is_rounder(first: list[Cell], others: list[list[Cell]]) -> bool:
    """Whether a column has the round numbers of a setting, and the others the digits of measurements."""

    def digits(cells: list[Cell]) -> list[int]:
        return [len(re.sub(r"\D", "", label(cell)).strip("0")) for cell in cells if not is_blank(cell)]

    rest = [n for column in others for n in digits(column)]
    return len(first) > 2 and bool(rest) and max(digits(first), default=0) <= min(2, np.median(rest) - 1)


def _crossed(one: Column, other: Column) -> bool:
    """Whether the pairs of levels are more even than chance allows: they were planned, and not measured."""
    n, cells, degrees = len(one.codes), one.levels * other.levels, (one.levels - 1) * (other.levels - 1)
    if cells > 4 * n or degrees < 2:
        return False
    from scipy.special import chdtr  # Loading it takes longer than reading most tables.

    seen = np.bincount(one.codes * other.levels + other.codes, minlength=cells).reshape(one.levels, -1)
    expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / n
    return bool(chdtr(degrees, np.sum((seen - expected) ** 2 / expected)) < 1e-6)


def long_readings(columns: list[Column], dialect: Dialect) -> dict[str, dict[str, Any]]:
    """Guesses at `--columns`, and at `--trials` if the command takes it. The trials are never the value."""
    trials = _trials_among(columns, dialect)
    headers = _long_headers([c for c in columns if c.name and c is not trials], expects_counts(dialect))
    if headers is None:
        return {}
    plain = {"If each line is one measurement, add": {"columns": headers}}
    if trials is None or dialect.trials or not isinstance(dialect, FamilyDialect):
        return plain
    words = f"If each line is {headers[-1]!r} out of {trials.name!r}, add"
    return {words: {"columns": headers, "trials": trials.name}} | plain


def _trials_among(columns: list[Column], dialect: Dialect) -> Column | None:
    """The column of trials, found by its name.

    Where counts are expected, it may also be a column that is nowhere below a column of whole numbers.
    """
    if dialect.trials:
        return next((column for column in columns if key(column.name) == key(dialect.trials)), None)
    measures = [column for column in columns if column.name and not column.text and not column.named]
    named = [column for column in measures if names_trials(column.name)]
    if len(measures) < 2 or not (named or expects_counts(dialect)):
        return None
    bounds = (
        upper
        for upper, lower in itertools.permutations(reversed(measures), 2)
        if lower.whole
        and not _is_planned(lower, columns)
        and not np.any(lenient_numbers(lower.cells) > lenient_numbers(upper.cells))
    )
    return named[-1] if named else next(bounds, None)


def _is_planned(column: Column, columns: list[Column]) -> bool:
    return column.repeats and any(_crossed(column, c) for c in columns if c is not column and c.repeats)


def _long_headers(columns: list[Column], counts: bool) -> tuple[str, ...] | None:
    """A guess at `--columns`: the first factor, the other factors joined by "+", and the value."""
    numeric = [column for column in columns if not column.text]
    if not numeric or len(columns) < 3:
        return None
    value = max(
        reversed(numeric), key=lambda c: (c.whole or not counts, _has_word(c.name, _VALUE), not c.named)
    )
    others = [column for column in columns if column is not value]
    factors = [c for c in others if c.repeats and (c.text or c.named or _is_planned(c, others))]
    for column in reversed(factors.copy()):
        rest = [other for other in factors if other is not column]
        if len(rest) > 1 and (
            _has_word(column.name, _REPLICATE) or any(_determines(o, column) for o in rest)
        ):
            factors = rest
    spare = sorted(others, key=lambda column: (not column.repeats, not column.text))
    chosen = list(dict.fromkeys(column.name for column in factors + spare))[: max(2, len(factors))]
    chosen.sort(key=[column.name for column in others].index)
    return (chosen[0], "+".join(chosen[1:]), value.name) if len(chosen) > 1 else None


def _determines(one: Column, other: Column) -> bool:
    """Whether the level of `one` determines that of `other`."""
    return len(np.unique(one.codes * other.levels + other.codes)) == one.levels


def is_ordered(cells: list[Cell]) -> bool:
    steps = np.diff(lenient_numbers(cells))
    return len(steps) > 1 and bool(np.all(steps > 0) or np.all(steps < 0))


def positions_of(wanted: str, headers: list[str]) -> list[int] | None:
    """The columns that `a+b` names. A header may itself hold a plus sign."""
    keys, pieces = list(map(key, headers)), wanted.split("+")
    for cut in range(len(pieces), 0, -1):
        if (name := key("+".join(pieces[:cut]))) in keys:
            rest = positions_of("+".join(pieces[cut:]), headers) if cut < len(pieces) else []
            if rest is not None:
                return [keys.index(name), *rest]
    return None
