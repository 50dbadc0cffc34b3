"""A run's stored results, as curves and as a labelled dataset."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.studies import store

if TYPE_CHECKING:  # These load on use, so that importing the library needs only the JAX stack.
    import xarray

    from lpa_jax.studies.description import Study
    from lpa_jax.studies.layout import Curve


class Results(NamedTuple):
    study: Study
    curves: list[Curve]
    axes: dict[str, list[Any]]
    """The coordinates of every axis but x."""
    xs: list[Any]
    found: store.Chunk
    damaged: int
    seconds_per_round: dict[str, float]
    """Each method's time for one round, in a study with standings."""

    @property
    def failed(self) -> np.ndarray:
        return ~(self.found.converged & np.isfinite(self.found.value))

    @property
    def main_measure(self) -> str:
        return {"recovery": "nuclear", "bandit": "regret", "search": "found"}.get(self.study.task, "value")

    def measure(self, name: str | None = None) -> np.ndarray:
        """One recorded quantity, by default the main one, with NaN where a seed failed."""
        main, extra = self.main_measure, self.study.measures
        if name not in (None, main, *extra):
            raise ValueError(
                f"This run did not record {name!r}; it has {', '.join([main, *extra])}. A study names "
                "more under `record`."
            )
        values = self.found.measures[..., extra.index(name)] if name in extra else self.found.value
        return np.where(self.failed, np.nan, values.astype(float))


def read_results(folder: Path) -> Results:
    from lpa_jax.studies import layout

    manifest, study = store.read_manifest(folder)
    if study.parts:
        raise ValueError(
            f"{folder} holds a collection; name one of its folders: {', '.join(store.part_names(study))}."
        )
    (chunks, damaged), curves = store.read_chunks(folder, manifest["run"]), layout.curves(study)
    empty = np.zeros((0, len(curves), len(manifest["x"]), len(study.measures)))
    nothing = store.Chunk(np.zeros(0, np.int32), empty.sum(-1), empty.sum(-1) > 0, empty)
    found = store.join(chunks) if chunks else nothing
    costs = manifest.get("seconds_per_round", {})
    return Results(study, curves, layout.further_axes(study), manifest["x"], found, len(damaged), costs)


def load_results(folder: PathLike) -> xarray.Dataset:
    r"""The per-seed results that `lpa run` stored in `folder`, finished or not.

    `value`, `failed` and whatever else the study records have the dimensions (seed, method, x), and then
    every further axis by its name. The first axis of a grid is x, and is a coordinate under its own name too.
    Along an option that a method does not vary, its results repeat; at a value that only others take, they
    are NaN. A recorded rank is the variable `estimated_rank`.

    A failed value is NaN, or comes from a solver that did not converge. Select by name with
    `.sel({"method": name})`, since `method=` means something else to xarray. The attributes give the seeds
    `planned` and the number of `damaged` chunks.

    Examples:
        >>> from lpa_jax.cli import main
        >>> study = 'problem = {arms = "entries", shape = [2, 3]}\nmethods = [{name = "B"}]'
        >>> _ = Path("s.toml").write_text(study)
        >>> main(["run", "s.toml", "--out", "out"])  # doctest: +ELLIPSIS
        out
        ...
        0
        >>> round(float(lpa.load_results("out").value.mean()))
        18
    """
    return as_dataset(read_results(Path(folder)))


def as_dataset(results: Results) -> xarray.Dataset:
    import xarray

    study, found, names = results.study, results.found, [method.name for method in results.study.methods]
    dimensions, shape = ("seed", "method", "x", *results.axes), (len(found.seed), len(names), len(results.xs))

    def as_variable(table: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        dense = np.full(
            (*shape, *map(len, results.axes.values())), False if table.dtype == bool else np.nan, table.dtype
        )
        for row, curve in enumerate(results.curves):
            at = [
                axis.index(curve.point[name]) if name in curve.point else slice(None)
                for name, axis in results.axes.items()
            ]
            cells = dense[:, names.index(curve.method.name)][(..., *at)]
            cells.T[...] = table[:, row].T
        return dimensions, dense

    variables = {"value": as_variable(found.value), "failed": as_variable(results.failed)}
    for i, name in enumerate(study.measures):
        variables["estimated_rank" if name == "rank" else name] = as_variable(found.measures[..., i])
    coordinates = {"seed": found.seed.astype(np.int32), "method": names, "x": results.xs, **results.axes}
    attributes = {"format": store.FORMAT, "title": study.title, "axis": study.axis, "planned": study.seeds}
    dataset = xarray.Dataset(variables, coordinates, {**attributes, "damaged": results.damaged})
    return (
        dataset.assign_coords({study.axis: ("x", results.xs)}).set_xindex(study.axis)
        if study.grid
        else dataset
    )
