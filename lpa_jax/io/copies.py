"""Count once the measurements that stand in several sheets, whatever the order of the sheets."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from lpa_jax.io.chance import lines_of
from lpa_jax.io.dialect import AmbiguousFile
from lpa_jax.io.listing import Listing
from lpa_jax.io.overlap import Verdict, overlap

_READINGS = {
    "If they are the same measurements, add": {"overlap": "same"},
    "If they were measured again, add": {"overlap": "separate"},
}


class _Pair(NamedTuple):
    """Two sheets, and what their equal lines are."""

    larger: str
    smaller: str
    verdict: Verdict
    lines: np.ndarray
    """The positions in the joined listing of the smaller sheet's lines that the verdict is about."""

    def __str__(self) -> str:
        return f"{self.smaller} shares {len(self.lines):,} of its values with {self.larger}"


def counted_once(listing: Listing, sizes: dict[str, int], stated: str | None) -> Listing:
    """The joined sheets without their copied lines.

    `sizes` has each sheet's number of values, in the listing's order. `stated` is the value of `--overlap`.
    """
    pairs, is_copy = _pairs(listing, sizes), np.zeros(len(listing.values), bool)
    copies = [pair for pair in pairs if pair.verdict is Verdict.COPIED]
    for pair in copies:
        is_copy[pair.lines] = True
    # A doubt does not matter if a third sheet holds those lines for certain.
    doubts = [
        pair for pair in pairs if pair.verdict is not Verdict.SEPARATE and not is_copy[pair.lines].all()
    ]
    notes = [f"{pair}; they count once." for pair in copies]
    for pair in doubts:
        if stated == "same":
            is_copy[pair.lines] = True
            notes.append(f"{pair}; they count once.")
        elif stated is None and pair.verdict is Verdict.IN_DOUBT:
            raise AmbiguousFile(f"{pair}, which may be chance.", _READINGS)
        elif stated is None:
            notes.append(f"{pair}, as repeats would, so all count. For copies, add --overlap same.")
    if stated is not None and not doubts:
        notes.append("--overlap has no effect on these files.")
    return _without(listing, is_copy, notes)


def _pairs(listing: Listing, sizes: dict[str, int]) -> list[_Pair]:
    """Judge every two sheets, in an order that does not depend on the one in which they were given."""
    names = sorted(filter(sizes.get, sizes), key=lambda name: (-sizes[name], name))
    if len(names) < 2:
        return []
    measured = np.flatnonzero(~np.isnan(listing.values))
    trials = np.ones(len(measured)) if listing.trials is None else listing.trials[measured]
    lines = lines_of([p[measured] for p in listing.positions], trials, listing.values[measured])
    ends = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))
    own, pairs = {name: slice(ends[name] - sizes[name], ends[name]) for name in names}, []
    for larger, smaller in itertools.combinations(names, 2):
        verdict, mask = overlap(lines[own[larger]], lines[own[smaller]])
        pairs.append(_Pair(larger, smaller, verdict, measured[own[smaller]][mask]))
    return pairs


def _without(listing: Listing, dropped: np.ndarray, notes: list[str]) -> Listing:
    kept = np.flatnonzero(~dropped)
    return dataclasses.replace(
        listing,
        positions=[p[kept] for p in listing.positions],
        values=listing.values[kept],
        place=lambda i: listing.place(kept[i]),
        trials=None if listing.trials is None else listing.trials[kept],
        notes=(*listing.notes, *notes),
    )
