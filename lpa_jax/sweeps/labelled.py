"""The results of a sweep, with names on their axes."""

from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from lpa_jax import _host

if TYPE_CHECKING:
    import pandas
    import xarray


def grid_axes(grid: Mapping[str, ArrayLike] | None) -> dict[str, np.ndarray]:
    axes = {name: _host.array(f"grid[{name!r}]", values) for name, values in (grid or {}).items()}
    for name, values in axes.items():
        if values.ndim != 1 or not len(values) or values.dtype.kind not in "biuf":
            raise ValueError(f"grid[{name!r}] must be a list of one or more numbers; others go in static.")
    return axes


def static_axes(static: Mapping[str, Iterable[Any]] | None, grid: Container[str]) -> dict[str, list[Any]]:
    """The values of each axis, with NumPy's and JAX's numbers as Python's, which can size an array."""
    axes = {}
    for name, values in (static or {}).items():
        if name in grid:
            raise ValueError(f"{name} is in both grid and static; keep one.")
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping | set)
        axes[name] = [x.item() if getattr(x, "ndim", None) == 0 else x for x in values] if is_list else []
        if not axes[name]:
            raise ValueError(f"static[{name!r}] must be a list of one or more values.")
    return axes


def _labels(values: list[Any]) -> list[Any]:
    """Numbers stay as they are. A function goes by its name, and any other value by its text."""
    if all(isinstance(value, int | float) for value in values):
        return values
    texts = [str(getattr(value, "__name__", value)) for value in values]
    return texts if len(set(texts)) == len(texts) else [f"{i}: {text}" for i, text in enumerate(texts)]


def named_leaves(results: Any) -> dict[str, Any]:
    """Each array of a pytree under its dotted path; a bare array is "value"."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
        for path, leaf in jax.tree.leaves_with_path(results)
    }


def to_xarray(
    results: Any,
    grid: Mapping[str, ArrayLike] | None = None,
    static: Mapping[str, Iterable[Any]] | None = None,
) -> "xarray.Dataset":
    """What `sweep` returned, with one variable for each array. Pass the sweep's `grid` and `static`.

    The dimensions are `seed`, the names of those axes, and for each further axis of length n, `axis{i}_{n}`.

    Examples:
        >>> lpa.to_xarray({"error": np.ones((5, 2))}, {"noise": [0.1, 1]}).error.dims
        ('seed', 'noise')
    """
    import xarray

    leaves, axes = {name: np.asarray(leaf) for name, leaf in named_leaves(results).items()}, grid_axes(grid)
    coordinates: dict[str, Any] = {"seed": np.arange(len(next(iter(leaves.values())))), **axes}
    coordinates |= {name: _labels(values) for name, values in static_axes(static, axes).items()}
    variables = {}
    for name, leaf in leaves.items():
        if leaf.shape[: len(coordinates)] != tuple(map(len, coordinates.values())):
            raise ValueError(f"results[{name!r}] has shape {leaf.shape}; pass the axes that the sweep had.")
        rest = [f"axis{i}_{n}" for i, n in enumerate(leaf.shape[len(coordinates) :])]
        variables[f"{name}_value" if name in coordinates else name] = ([*coordinates, *rest], leaf)
    return xarray.Dataset(variables, coordinates)


def to_pandas(
    results: Any,
    grid: Mapping[str, ArrayLike] | None = None,
    static: Mapping[str, Iterable[Any]] | None = None,
) -> "pandas.DataFrame":
    """What `sweep` returned, as a table with a row for each seed and grid point.

    Each number has a column, named `name` or `name[i]`. Pass the sweep's `grid` and `static`.

    Examples:
        >>> lpa.to_pandas({"error": np.ones((5, 2))}, {"noise": [0.1, 1]}).shape
        (10, 1)
    """
    import pandas

    data, names = to_xarray(results, grid, static), ["seed", *(grid or {}), *(static or {})]
    columns = {}
    for name, variable in data.data_vars.items():
        for at in np.ndindex(variable.shape[len(names) :]):
            columns[f"{name}{list(at) if at else ''}"] = variable.values[(..., *at)].ravel()
    index = pandas.MultiIndex.from_product([data[name].values for name in names], names=names)
    return pandas.DataFrame(columns, index if names[1:] else index.get_level_values(0))
