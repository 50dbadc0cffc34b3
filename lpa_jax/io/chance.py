"""How likely a new measurement is to equal an earlier one by chance.

The estimates lean to the high side: too high a chance leads to a question, too low a one to a lost line.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas

_DIGITS = 12
"""Values that agree in this many digits are equal. A spreadsheet or a parser may change the later ones."""
_REPEAT_ODDS = 10
"""The odds that two measurements are equal are taken to be this much higher in one cell than in two."""


@dataclasses.dataclass(frozen=True)
class Lines:
    """The measurements of one sheet, in the file's order."""

    cell: np.ndarray
    """The number of each line's cell."""
    kind: np.ndarray
    """A number that lines share if they have the same cell, trials and value, in this sheet or another."""
    value: np.ndarray
    step: np.ndarray
    """The worth of the value's last digit."""
    share: np.ndarray
    """The share of all measurements that have this value."""
    repeat: np.ndarray
    """The chance that measuring the cell again gives this value, judged by the values of all cells."""

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Lines":
        return Lines(*(column[chosen] for column in vars(self).values()))

    def joined(self, other: "Lines") -> "Lines":
        return Lines(*map(np.append, vars(self).values(), vars(other).values()))


def lines_of(positions: Sequence[np.ndarray], trials: np.ndarray, values: np.ndarray) -> Lines:
    """Number the measurements of all sheets together."""
    distinct, which = np.unique(values + 0.0, return_inverse=True)
    written = [f"{value:.{_DIGITS - 1}e}" for value in distinct.tolist()]
    values, step = np.array(written, float)[which], np.array(list(map(_last_digit, written)))[which]
    cell, outcome = numbered(*positions), numbered(values)
    kind = numbered(cell, trials, outcome)

    # Another cell has this value if the value is common, or if it has few digits for the values' spread.
    one_of_each = np.unique(kind, return_index=True)[1]
    in_other_cells = (times_in(outcome, outcome[one_of_each]) - 1) / len(one_of_each)
    largest = np.abs(distinct).max() or 1.0
    spread = np.minimum(largest * np.std(distinct / largest), np.abs(values))
    elsewhere = np.maximum(in_other_cells, step / (step + 3 * spread))
    repeat = _REPEAT_ODDS * elsewhere / (_REPEAT_ODDS * elsewhere + 1 - elsewhere)
    return Lines(cell, kind, values, step, times_in(outcome, outcome) / len(outcome), repeat)


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Numbers from 0, which are equal for lines that are equal in all these columns."""
    table = pandas.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table.columns), sort=False).ngroup().to_numpy()


def _last_digit(scientific: str) -> float:
    digits, exponent = scientific.split("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2].rstrip("0")))


def times_in(numbers: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How often each of `numbers` stands in `among`."""
    return np.bincount(among, minlength=numbers.max(initial=0) + 1)[numbers]


def chance_of(lines: Lines, known: Lines) -> np.ndarray:
    """For each line, the chance that one new measurement of its cell gives its value.

    `known` are the measurements of the other sheet. Where they repeat the value, their share tells it.
    """
    in_cell, equal = np.maximum(times_in(lines.cell, known.cell), 1), times_in(lines.kind, known.kind)
    precise = lines.step / (lines.step + 3 * _noise(lines, known))
    unrepeated = np.minimum(np.maximum(lines.repeat, precise), 1 / in_cell)
    return np.where(equal > 1, equal / in_cell, unrepeated)


def _noise(one: Lines, other: Lines) -> float:
    """The typical standard deviation in the cells whose values differ, or infinity if there is none."""
    by_cell = pandas.Series(np.r_[one.value, other.value]).groupby(np.r_[one.cell, other.cell])
    deviations = by_cell.std(ddof=0)[by_cell.max() > by_cell.min()]
    return float(deviations.median()) if len(deviations) else np.inf
