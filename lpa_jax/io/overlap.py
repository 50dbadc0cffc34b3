"""Whether the equal lines of two sheets are the same measurements, or repeats that agree by chance."""

import enum
from typing import NamedTuple

import numpy as np
import pandas
from scipy.special import bdtr, bdtrc

from lpa_jax.io.chance import Lines, chance_of, numbered, times_in

_BEYOND_CHANCE = 1e-3
"""A copy is certain if chance gives it less often than this. The estimates of chance are high ones."""
_SUSPICIOUS = 0.02
"""Sheets that agree only in part are in doubt if chance gives so many equal lines less often than this."""
_TELLING = 0.25
"""A line tells a copy from a repeat if its chance of having an equal is below this."""
_MIN_TELLING = 5
"""With fewer such lines, the others are weighed too."""
_NEARLY_ALL = 0.9


class Verdict(enum.Enum):
    COPIED = enum.auto()
    IN_DOUBT = enum.auto()
    EXPECTED = enum.auto()
    """One sheet holds all that the other has of their common cells, as chance would have it anyway."""
    SEPARATE = enum.auto()


class Overlap(NamedTuple):
    verdict: Verdict
    lines: np.ndarray
    """A mask of the lines in the second sheet that the verdict is about."""


def overlap(first: Lines, second: Lines) -> Overlap:
    """Judge the lines of `second` that stand in `first` too.

    The values alone may prove a copy. If they are too coarse for that, the order of the lines may.
    """
    equal = _has_an_equal(second, first)
    if not equal.any():
        return Overlap(Verdict.SEPARATE, equal)
    verdict = _by_values(first, second)
    if verdict is Verdict.COPIED:
        return Overlap(verdict, equal)

    in_first, in_second = _long_common_run(first.kind, second.kind)
    # The run could have begun on any line.
    if len(first) * chance_of(second, first)[in_second].prod() >= _BEYOND_CHANCE:
        return Overlap(verdict, equal)
    # A copied stretch that breaks off inside both sheets was edited, so it is unknown where it ends.
    is_unbroken = 0 in (in_first.start, in_second.start) and (
        in_first.stop == len(first) or in_second.stop == len(second)
    )
    if not is_unbroken:
        return Overlap(Verdict.IN_DOUBT, equal)
    copied, rest = np.ones(len(second), bool), np.delete(np.arange(len(second)), in_second)
    further = overlap(first[np.delete(np.arange(len(first)), in_first)], second[rest])
    copied[rest] = further.lines & (further.verdict is Verdict.COPIED)
    return Overlap(Verdict.COPIED, copied)


def _has_an_equal(lines: Lines, others: Lines) -> np.ndarray:
    """Which lines have an equal among the others. Each of the others serves once."""
    earlier_equals = pandas.Series(lines.kind).groupby(lines.kind).cumcount().to_numpy()
    return earlier_equals < times_in(lines.kind, others.kind)


def _by_values(first: Lines, second: Lines) -> Verdict:
    """In each cell that both sheets measure, compare the fewer lines of one with the more of the other."""
    both, is_first = first.joined(second), np.arange(len(first) + len(second)) < len(first)
    in_first, in_second = times_in(both.cell, first.cell), times_in(both.cell, second.cell)
    is_common, is_fewer = (in_first > 0) & (in_second > 0), is_first == (in_first < in_second)
    fewer, more = both[is_common & is_fewer], both[is_common & ~is_fewer]
    equal, single = _has_an_equal(fewer, more), chance_of(fewer, more)
    size = times_in(fewer.cell, more.cell)
    chance = 1 - (1 - single) ** size
    if equal.all():
        return _when_all_agree(fewer, more, single, chance)
    return _when_some_agree(equal, chance, np.where(size == 1, fewer.share, chance))


def _when_all_agree(fewer: Lines, more: Lines, single: np.ndarray, chance: np.ndarray) -> Verdict:
    """`single` is a line's chance of equalling one measurement, and `chance` that of equalling any."""
    draws, size = times_in(fewer.cell, fewer.cell), times_in(fewer.cell, more.cell)
    # No value may be drawn more often than the other sheet has it.
    each_value = np.unique(fewer.kind, return_index=True)[1]
    stock = np.minimum(times_in(fewer.kind, more.kind), draws)
    in_any_order = chance.prod() * bdtr(stock, draws, single)[each_value].prod()
    if in_any_order < _BEYOND_CHANCE:
        return Verdict.COPIED

    # A sheet that is sorted by cell keeps the order of each cell's own lines.
    pairs = list(zip(_spelled_by_cell(fewer), _spelled_by_cell(more), strict=True))
    if all(short in long for short, long in pairs):
        by_cell = pandas.DataFrame({"run": single, "starts": size - draws + 1}).groupby(fewer.cell)
        if np.minimum(by_cell["run"].prod() * by_cell["starts"].first(), 1).prod() < _BEYOND_CHANCE:
            return Verdict.COPIED
    at_an_end = all(long.startswith(short) for short, long in pairs) or all(
        long.endswith(short) for short, long in pairs
    )
    return Verdict.IN_DOUBT if at_an_end or in_any_order < 0.5 else Verdict.EXPECTED


def _spelled_by_cell(lines: Lines) -> list[str]:
    """Each cell's lines as a text, so that a run of lines is a part of a text."""
    words: dict[int, list[str]] = {}
    for cell, kind in zip(lines.cell.tolist(), lines.kind.tolist(), strict=True):
        words.setdefault(cell, []).append(f"({kind})")
    return ["".join(words[cell]) for cell in sorted(words)]


def _when_some_agree(equal: np.ndarray, chance: np.ndarray, least_chance: np.ndarray) -> Verdict:
    """Some lines were measured again or corrected. The rest are a copy if chance explains none of them.

    `least_chance` is each line's chance of having an equal if all cells are alike.
    """
    telling = chance < _TELLING
    if telling.sum() < _MIN_TELLING and not equal[telling].any():
        # Coarse values that nearly all agree may be steady ones, or a copy with a few corrections.
        nearly_all = equal.mean() >= _NEARLY_ALL and _chance_of_so_many(equal, least_chance) < _BEYOND_CHANCE
        is_suspicious = nearly_all or _chance_of_so_many(equal, chance) < _SUSPICIOUS
        return Verdict.IN_DOUBT if is_suspicious else Verdict.SEPARATE
    by_chance = _chance_of_so_many(equal[telling], chance[telling])
    equal_by_chance = (1 - equal[telling].mean()) * chance.sum()
    if by_chance < _BEYOND_CHANCE**2 and equal_by_chance < 0.5:
        return Verdict.COPIED
    return Verdict.IN_DOUBT if by_chance < _SUSPICIOUS else Verdict.SEPARATE


def _chance_of_so_many(equal: np.ndarray, chance: np.ndarray) -> float:
    return bdtrc(equal.sum() - 1, len(equal), chance.mean())


def _long_common_run(first: np.ndarray, second: np.ndarray) -> tuple[slice, slice]:
    """Where a run stands in both sequences that is at least half as long as their longest common one.

    The runs of 1, 2, 4, … items are numbered in turn, for as long as the sequences share one.
    """
    runs, width, i, j = np.r_[first, -1, second], 1, 0, 0
    while len(found := _first_common(runs[: len(first)], runs[len(first) + 1 :])):
        (i, j), runs, width = found, numbered(runs[:-width], runs[width:]), 2 * width
    before, after = _agreeing(first[:i][::-1], second[:j][::-1]), _agreeing(first[i:], second[j:])
    return slice(i - before, i + after), slice(j - before, j + after)


def _first_common(first: np.ndarray, second: np.ndarray) -> list[int]:
    _, *places = np.intersect1d(first, second, return_indices=True)
    return [int(each[0]) for each in places if len(each)]


def _agreeing(first: np.ndarray, second: np.ndarray) -> int:
    """For how many items from their start two sequences are equal."""
    length = min(len(first), len(second))
    return int(np.argmax(np.r_[first[:length] != second[:length], True]))
