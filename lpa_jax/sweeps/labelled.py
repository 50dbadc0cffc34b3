"""The results of a sweep, with names on their axes."""

from collections.abc import Mapping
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
            raise ValueError(f"grid[{name!r}] must be a list of one or more numbers.")
    return axes


def named_leaves(results: Any) -> dict[str, np.ndarray]:
    """Each array of a pytree under its dotted path; a bare array is "value"."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(results)
    }


def to_xarray(results: Any, grid: Mapping[str, ArrayLike] | None = None) -> "xarray.Dataset":
    """What `sweep` returned, with one variable for each array. Pass the `grid` that the sweep had.

    The dimensions are `seed`, the grid's names, and for each further axis of length n, `axis{i}_{n}`.

    Examples:
        >>> lpa.to_xarray({"error": np.ones((5, 2))}, {"noise": [0.1, 1]}).error.dims
        ('seed', 'noise')
    """
    import xarray

    leaves, axes = named_leaves(results), grid_axes(grid)
    coordinates = {"seed": np.arange(len(next(iter(leaves.values())))), **axes}
    variables = {}
    for name, leaf in leaves.items():
        if leaf.shape[: len(coordinates)] != tuple(map(len, coordinates.values())):
            raise ValueError(f"results[{name!r}] has shape {leaf.shape}; pass the grid that the sweep had.")
        rest = [f"axis{i}_{n}" for i, n in enumerate(leaf.shape[len(coordinates) :])]
        variables[f"{name}_value" if name in coordinates else name] = ([*coordinates, *rest], leaf)
    return xarray.Dataset(variables, coordinates)


def to_pandas(results: Any, grid: Mapping[str, ArrayLike] | None = None) -> "pandas.DataFrame":
    """What `sweep` returned, as a table with a row for each seed and grid point.

    Each number has a column, named `name` or `name[i]`. Pass the `grid` that the sweep had.

    Examples:
        >>> lpa.to_pandas({"error": np.ones((5, 2))}, {"noise": [0.1, 1]}).shape
        (10, 1)
    """
    import pandas

    data, names = to_xarray(results, grid), ["seed", *(grid or {})]
    columns = {}
    for name, variable in data.data_vars.items():
        for at in np.ndindex(variable.shape[len(names) :]):
            columns[f"{name}{list(at) if at else ''}"] = variable.values[(..., *at)].ravel()
    index = pandas.MultiIndex.from_product([data[name].values for name in names], names=names)
    return pandas.DataFrame(columns, index if grid else index.get_level_values(0))
