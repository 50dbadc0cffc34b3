"""The seeds that a mean lacks, and those whose stopping time was cut off."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpa_jax._words import first_few
from lpa_jax.studies.record import STOPPING_TIME, Record

_MOST_NAMED = 10


def header(record: Record) -> list[str]:
    return ["seed", "method", "x", "cause", *record.axes, "measure"]


def rows(record: Record) -> Iterator[tuple[Any, ...]]:
    """A row for each. A failed run stands once, under the main measure."""
    for measure, cause, where in _kinds(record):
        for s, c, x in np.argwhere(where).tolist():
            curve = record.curves[c]
            further = (curve.point.get(axis, "") for axis in record.axes)
            yield int(record.seed[s]), curve.method.name, record.xs[x], cause, *further, measure


def _kinds(record: Record) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each measure and cause, with where it applies."""
    main, is_finite = record.measures[0], np.isfinite(record.values[..., 0])
    yield main, "NaN", record.failed & ~is_finite
    yield main, "not converged", record.failed & is_finite
    for name in record.measures[1:]:
        if name == STOPPING_TIME:
            yield name, "cut off", _cut_off_at_the_horizon(record)
        else:
            yield name, "NaN", _lacking(record, name)


def _lacking(record: Record, measure: str) -> np.ndarray:
    return record.done & ~record.failed & np.isnan(record.measure(measure))


def _cut_off_at_the_horizon(record: Record) -> np.ndarray:
    is_horizon = [bool(record.study.grid)] * (len(record.xs) - 1) + [True]
    return record.cut_off(STOPPING_TIME) & is_horizon


def remarks(record: Record) -> list[str]:
    """A sentence for each method and measure that has such seeds."""
    kinds = [(record.failed, "failed and are left out of the means")]
    for name in record.measures[1:]:
        if name == STOPPING_TIME:
            text = "had not stopped at the horizon, so the mean stopping time is a lower bound"
            kinds.append((_cut_off_at_the_horizon(record), text))
        else:
            kinds.append((_lacking(record, name), f"have no {name}, and are left out of its means"))
    by_method: dict[str, list[int]] = {}
    for row, curve in enumerate(record.curves):
        by_method.setdefault(curve.method.name, []).append(row)

    sentences = []
    for name, own in by_method.items():
        for where, text in kinds:
            if seeds := record.seed[where[:, own].any(axis=(1, 2))].tolist():
                sentences.append(f"{name}: {len(seeds):,} seeds {text}: {first_few(seeds, _MOST_NAMED)}.")
    return sentences
