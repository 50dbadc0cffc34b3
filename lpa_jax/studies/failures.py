"""The seeds that a mean lacks, and those whose stopping time was cut off."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpa_jax._words import first_few
from lpa_jax.studies.layout import columns_beside
from lpa_jax.studies.record import STOPPING_TIME, Record

_MOST_NAMED = 10


class _Kind(NamedTuple):
    """One way in which seeds fall short."""

    measure: str
    where: np.ndarray
    cause: str
    consequence: str


def _kinds(record: Record) -> Iterator[_Kind]:
    """A failed run stands once, under the main measure."""
    yield _Kind(record.measures[0], record.failed, "NaN", "failed and are left out of the means")
    for name in record.measures[1:]:
        if name == STOPPING_TIME:
            is_horizon = [bool(record.study.grid)] * (len(record.xs) - 1) + [True]
            consequence = "had not stopped at the horizon, so the mean stopping time is a lower bound"
            yield _Kind(name, record.cut_off(name) & is_horizon, "cut off", consequence)
        else:
            lacking = record.done & ~record.failed & np.isnan(record.measure(name))
            yield _Kind(name, lacking, "NaN", f"have no {name}, and are left out of its means")


def header(record: Record) -> list[str]:
    return ["seed", "method", "x", "cause", *columns_beside(["cause"], record.axes), "measure"]


def rows(record: Record) -> Iterator[tuple[Any, ...]]:
    """A row for each."""
    unconverged = record.failed & np.isfinite(record.values[..., 0])
    for kind in _kinds(record):
        for s, c, x in np.argwhere(kind.where).tolist():
            curve, cause = record.curves[c], "not converged" if unconverged[s, c, x] else kind.cause
            further = (curve.point.get(axis, "") for axis in record.axes)
            yield int(record.seed[s]), curve.method.name, record.xs[x], cause, *further, kind.measure


def remarks(record: Record) -> list[str]:
    """A sentence for each method and measure that has such seeds."""
    by_method: dict[str, list[int]] = {}
    for row, curve in enumerate(record.curves):
        by_method.setdefault(curve.method.name, []).append(row)

    kinds, sentences = list(_kinds(record)), []
    for name, own in by_method.items():
        for kind in kinds:
            if seeds := record.seed[kind.where[:, own].any(axis=(1, 2))].tolist():
                sentences.append(
                    f"{name}: {len(seeds):,} seeds {kind.consequence}: {first_few(seeds, _MOST_NAMED)}."
                )
    return sentences
