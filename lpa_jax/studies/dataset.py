"""A study's results as a labelled dataset."""

import math

import numpy as np
import xarray

from lpa_jax.studies.layout import columns_beside
from lpa_jax.studies.record import STOPPING_TIME, Record
from lpa_jax.sweeps.chunks import FORMAT

_MAX_PADDING = 2**27
"""The most values that a dataset may repeat or leave blank, where methods vary options of their own."""


def fits_a_dataset(record: Record) -> bool:
    return math.prod(_shape(record)) - record.done.size <= _MAX_PADDING


def _shape(record: Record) -> tuple[int, ...]:
    return len(record.seed), len(record.study.methods), len(record.xs), *map(len, record.axes.values())


def as_dataset(record: Record) -> xarray.Dataset:
    if not fits_a_dataset(record):
        raise ValueError(
            "The methods vary too many options of their own for one dataset, which has an axis for each; use "
            "the summary, or split the study."
        )
    study, names = record.study, [method.name for method in record.study.methods]
    numbers = {name: number for number, name in enumerate(names)}
    places = {name: {value: i for i, value in enumerate(axis)} for name, axis in record.axes.items()}

    tables = {"value": record.measure(), "failed": record.failed}
    tables |= {"estimated_rank" if name == "rank" else name: record.measure(name) for name in study.measures}
    if STOPPING_TIME in study.measures:
        tables["cut_off"] = record.cut_off(STOPPING_TIME)
    first_axis, *further = columns_beside(tables, [study.axis, *record.axes])

    def as_variable(table: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        is_flag = table.dtype == bool
        dense = np.full(_shape(record), False if is_flag else np.nan, bool if is_flag else study.dtype)
        for row, curve in enumerate(record.curves):
            point = curve.point
            at = [axis[point[name]] if name in point else slice(None) for name, axis in places.items()]
            cells = dense[:, numbers[curve.method.name]][(..., *at)]
            cells.T[...] = table[:, row].T
        return ("seed", "method", "x", *further), dense

    variables = {name: as_variable(table) for name, table in tables.items()}
    coordinates = {"seed": record.seed.astype(np.int32), "method": names, "x": record.xs}
    coordinates |= dict(zip(further, record.axes.values(), strict=True))
    attributes = {"format": FORMAT, "title": study.title, "axis": study.axis, "planned": study.seeds}
    dataset = xarray.Dataset(variables, coordinates, {**attributes, "damaged": record.damaged})
    if not study.grid:
        return dataset
    return dataset.assign_coords({first_axis: ("x", record.xs)}).set_xindex(first_axis)
