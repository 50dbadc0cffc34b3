"""Find margins: rows and columns that summarise the others. They show in their numbers, under any name."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from lpa_jax.io.cells import key
from lpa_jax.io.dialect import AmbiguousFile, Dialect

_NAMES = re.compile(r"(?i)total|\b(sum|mean|average|avg|median|all|overall|sd|st\.? ?dev|std|min|max)\b")
_CENTRES = np.nansum, np.nanmean, np.nanmedian
_OTHER_STATISTICS = np.nanmin, np.nanmax, np.nanstd, lambda values, axis: np.nanstd(values, axis, ddof=1)
_FALSE_ALARM = 1e-4
_MAX_DEPTH = 4
"""How many lines from an edge a margin with any name may stand."""


def checked_margins(
    name: str, values: np.ndarray, labels: Sequence[Sequence[str]], dialect: Dialect
) -> list[str]:
    """Refuse a table with margins, or return notes on it.

    A few small whole numbers are often an average by chance, so such a line gets only a note.
    """
    kept = set(map(key, dialect.keep))
    with warnings.catch_warnings(action="ignore"):  # Lines with no values rightly give NaN.
        found = [
            (side[i], not _NAMES.search(side[i]) and _is_chance_average(lines, i))
            for side, lines in zip(labels, (values, values.T), strict=True)
            for i in _margins(lines, side)
            if key(side[i]) not in kept
        ]
    if len(found) == 1 and found[0][1]:
        return [f"{name}: {found[0][0]!r} is the average of the others. If it is not data, use --ignore."]
    if names := tuple(dict.fromkeys(label for label, _ in found)):
        raise AmbiguousFile(
            f"{name}: the numbers under {', '.join(map(repr, names))} are a total or an average of "
            "the others.",
            {"To leave that out, add": {"ignore": names}, "If it is data, add": {"keep": names}},
        )
    return []


def _is_chance_average(lines: np.ndarray, at: int) -> bool:
    line, others = lines[at], np.delete(lines, at, 0)
    known = ~np.isnan(line)
    is_average = np.allclose(line[known], np.nanmean(others[:, known], axis=0))
    is_whole = np.all(lines[~np.isnan(lines)] % 1 == 0)
    return bool(
        is_average
        and is_whole
        and known.sum() * np.log(np.nanmax(lines) - np.nanmin(lines) + 1) < -np.log(_FALSE_ALARM)
    )


def _margins(lines: np.ndarray, labels: Sequence[str]) -> list[int]:
    named, n = [i for i, text in enumerate(labels) if _NAMES.search(text)], len(lines)
    found = {0} if _summarises(lines[0], lines[1:], 0 in named) else set()
    for cut in range(max(2, n - _MAX_DEPTH), n):
        if _summarises(lines[cut], lines[:cut], cut in named):
            block = [i for i in range(cut + 1, n) if i in named or _summarises(lines[i], lines[:cut], True)]
            if cut + len(block) == n - 1 or cut in named:
                found |= {cut, *block}
    for before, i in zip([-1, *named], named[:20], strict=False):  # These may be subtotals, or their total.
        if any(
            _summarises(lines[i], rest, True) for rest in (lines[before + 1 : i], np.delete(lines, named, 0))
        ):
            found.add(i)
    return sorted(found)


def _summarises(line: np.ndarray, others: np.ndarray, suspected: bool) -> bool:
    """Whether `line` is a statistic of the others, to its last digit.

    Unless it is `suspected` already, the match must also be beyond chance.
    """
    known = ~np.isnan(line) & (np.sum(~np.isnan(others), axis=0) >= 2)
    if known.sum() < (1 if suspected else 2):
        return False
    line, others = line[known], others[:, known]
    digit = next((10.0**-n for n in range(9) if np.allclose(np.round(line, n), line, 0, 1e-11)), 0)
    extent = np.nanmax(others, axis=0) - np.nanmin(others, axis=0)
    if not suspected and len(others) == 2 and np.allclose(others[1], 2 * others[0]):
        return False  # In 1, 2, 3 the last line is a sum by chance.
    for statistic in _CENTRES + _OTHER_STATISTICS * suspected:
        error = np.abs(statistic(others, axis=0) - line)
        slack = digit * (len(others) ** 0.5 if statistic is np.nansum else 1) + 1e-6 * np.abs(line)
        if np.all(error <= np.maximum(slack, 0.01 * suspected * np.abs(line))):
            exact = statistic is not np.nanmedian and np.all(error <= 1e-9 * np.abs(line))
            chance = np.prod(np.minimum(1, 2 * slack / (extent + slack + 1e-300)))
            if (
                (suspected and extent.any())
                or chance < _FALSE_ALARM
                or (exact and np.count_nonzero(extent) > 1)
            ):
                return True
    return False
