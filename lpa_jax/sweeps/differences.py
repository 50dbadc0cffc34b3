"""The slope of a trial's mean, by central differences on shared seeds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._compiler import is_untraced
from lpa_jax.sweeps.sweep import run_grid


class Slope(NamedTuple):
    """What `finite_difference` returns: two pytrees like its `at`."""

    gradient: Any
    error: Any
    """The standard error of `gradient` over the seeds."""


class _Stencil(NamedTuple):
    """An array of parameters, and each of its numbers one step lower and one step higher."""

    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def finite_difference(
    trial: Callable[[Array, Any], Any], key: Array, at: Any, step: Any, seeds: int
) -> Slope:
    """The gradient of the mean of `trial(key, at)` in `at`, for a trial that JAX cannot differentiate.

    Each number in `at` is moved down and up by its step, and every such point meets the same keys,
    `fold_in(key, i)`, so that much of the noise cancels. That takes `2·seeds` trials for each number, which
    run as in `sweep`. The result is the slope of the chord: a larger step has less noise, and a bias that
    grows as its square and is not part of the error.

    Call it outside `jit`. It compiles `trial` itself, and other values of `at` and `step` compile nothing.
    If any trial gives NaN or an infinity, it raises a `ValueError` that names the point and the seeds.

    Args:
        trial: A pure function from a key and a pytree like `at` to one number.
        key: Random key.
        at: A number, an array or any pytree of them. Integers reach the trial as integers.
        step: One positive number for all of `at`, or a pytree like it of numbers or arrays. The step of an
            integer must be whole.
        seeds: How many seeds to run, at least two.

    Returns:
        A named tuple of `gradient` and its standard `error`. Both are pytrees like `at`, of NumPy floats.

    Examples:
        >>> passes = lambda key, level: level + jax.random.normal(key) > 0
        >>> slope = lpa.finite_difference(passes, key, 0.0, step=0.2, seeds=20_000)
        >>> round(float(slope.gradient), 1), round(float(slope.error), 3)  # the normal density at zero
        (0.4, 0.006)
    """
    if not callable(trial):
        raise ValueError("trial must be a function of (key, at).")
    if not is_untraced():
        raise ValueError(
            "finite_difference compiles and batches its trial itself, so it cannot be traced; call it "
            "outside jit, vmap, scan and grad."
        )
    seeds = check.whole("seeds", seeds, minimum=2)
    leaves, structure = jax.tree.flatten_with_path(at)
    paths = [jax.tree_util.keystr(path) for path, _ in leaves]
    stencils = list(map(_stencil, paths, jax.tree.leaves(at), _step_of_each_leaf(step, at)))
    sizes = [stencil.centre.size for stencil in stencils]
    if not sum(sizes):
        raise ValueError("at holds no numbers; pass the parameters to differentiate in.")

    def at_one_point(key: Array, point: dict[str, Array], stencils: list[_Stencil]) -> Array:
        return _one_number(trial(key, jax.tree.unflatten(structure, _moved(stencils, point))))

    axes = {"moved": np.arange(sum(sizes)), "is_up": np.array([False, True])}
    values = run_grid(at_one_point, key, seeds, axes, stencils)[0].astype(float)

    slopes = []
    for path, stencil, own in zip(paths, stencils, np.split(values, np.cumsum(sizes)[:-1], 1), strict=True):
        own = own.reshape(seeds, *stencil.centre.shape, 2)
        _check_finite(path, stencil, own)
        slopes.append(_slope(stencil, own))
    return Slope(*(jax.tree.unflatten(structure, part) for part in zip(*slopes, strict=True)))


def _step_of_each_leaf(step: Any, at: Any) -> list[Any]:
    """A step may stand for a whole branch of `at`. If `at` is one array, a list is its array of steps."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(at)):
        return [step]
    try:
        return jax.tree.leaves(jax.tree.broadcast(step, at))
    except ValueError:
        raise ValueError(
            f"step has the structure {jax.tree.structure(step)}, and at has {jax.tree.structure(at)}; pass "
            "one number, or a number or an array for each leaf of at."
        ) from None


def _stencil(path: str, value: Any, step: Any) -> _Stencil:
    """The checked points of one leaf, in the dtype in which the trial will see them."""
    given = _host.array(f"at{path}", value)
    if given.dtype == bool:
        raise ValueError(f"at{path} is true or false, which has no slope; let trial close over it.")
    _host.finite(f"at{path}", given)
    step = np.asarray(_host.finite(f"step{path}", step), float)
    if step.shape not in ((), given.shape):
        raise ValueError(f"step{path} has shape {step.shape}; pass one number, or the shape {given.shape}.")
    if np.any(step <= 0):
        raise ValueError(f"step{path} must be positive, but holds {step.min():g}.")

    dtype = jax.dtypes.canonicalize_dtype(given.dtype)
    is_whole = jnp.issubdtype(dtype, jnp.integer)
    if is_whole and np.any(step % 1):
        raise ValueError(
            f"at{path} is an integer, and its step is not whole; give it a whole step, or make it a float."
        )
    points = given, given.astype(float) - step, given.astype(float) + step
    limits = jnp.iinfo(dtype) if is_whole else jnp.finfo(dtype)
    if np.any(points[1] < limits.min) or np.any(points[2] > limits.max):
        raise ValueError(f"at{path} ± step leaves the range of {dtype}; use a smaller step or a wider dtype.")
    stencil = _Stencil(*(np.asarray(point, dtype) for point in points))
    if np.any((stencil.lower == stencil.centre) | (stencil.upper == stencil.centre)):
        raise ValueError(f"step{path} is too small to change at{path} in {dtype}; use a larger one.")
    return stencil


def _moved(stencils: list[_Stencil], point: dict[str, Array]) -> list[Array]:
    """The parameters' leaves, with one of their numbers a step up or down."""
    leaves, first = [], 0
    for centre, lower, upper in stencils:
        numbers = first + jnp.arange(centre.size).reshape(centre.shape)
        leaves.append(jnp.where(numbers == point["moved"], jnp.where(point["is_up"], upper, lower), centre))
        first += centre.size
    return leaves


def _one_number(result: Any) -> Array:
    is_array = isinstance(result, Array | np.ndarray | np.generic | int | float)
    if not is_array or jnp.ndim(result) != 0:
        found = f"an array of shape {jnp.shape(result)}" if is_array else f"a {type(result).__name__}"
        raise ValueError(f"trial must return one number, such as trace.regret[-1], and not {found}.")
    return jnp.asarray(check.real("What trial returns", result))


def _check_finite(path: str, stencil: _Stencil, values: np.ndarray) -> None:
    """Refuse a mean that would lack seeds. `values` has the shape (seeds, *leaf, 2)."""
    failed = ~np.isfinite(values)
    if not failed.any():
        return
    *index, is_up = map(int, np.argwhere(failed.any(axis=0))[0])
    moved_to = (stencil.upper if is_up else stencil.lower)[tuple(index)]
    which = np.flatnonzero(failed[(slice(None), *index, is_up)])
    raise ValueError(
        f"trial gave NaN or an infinity with at{path}{index or ''} = {moved_to:g} for {len(which)} of "
        f"{len(values)} seeds, first for seed {which[0]}; keep at ± step within what the trial accepts, or "
        "let it return a number for a failure."
    )


def _slope(stencil: _Stencil, values: np.ndarray) -> Slope:
    """The slope in one leaf. It divides by the distance that is left after the points are rounded."""
    each_seed = (values[..., 1] - values[..., 0]) / (
        stencil.upper.astype(float) - stencil.lower.astype(float)
    )
    error = each_seed.std(axis=0, ddof=1) / np.sqrt(len(each_seed))
    dtype = stencil.centre.dtype if jnp.issubdtype(stencil.centre.dtype, jnp.floating) else float
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return Slope(each_seed.mean(axis=0).astype(dtype), error.astype(dtype))
