"""Tell the user of a sweep's seeds that gave NaN or did not converge."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpa_jax._words import first_few
from lpa_jax.status import Status
from lpa_jax.sweeps.labelled import named_leaves
from lpa_jax.sweeps.nans import first_nan
from lpa_jax.sweeps.table import Table


def raise_at_a_nan(table: Table, lanes: np.ndarray, words: np.ndarray, static: dict[str, Any]) -> None:
    """Name the first of these lanes that has a NaN, and the line at which that arose."""
    launch = table.launch
    seeds, points = np.divmod(lanes, launch.points)
    if not (failed := np.flatnonzero(_has_nan([leaf[seeds, points] for leaf in table.leaves]))).size:
        return
    seed, point = np.uint32(seeds[failed[0]]), launch.point(points[failed[0]])
    with jax.debug_nans(False):
        arguments = jax.tree.leaves((words, seed, point, launch.shared))
        line = first_nan(launch.program.traced, list(map(jnp.asarray, arguments)))
    at = "".join(f", {name}={value}" for name, value in (point | static).items())
    origin = (
        "It gives none when it runs alone, so rounding decides." if line is None else f"It arose at\n  {line}"
    )
    raise FloatingPointError(
        f"Seed {seed}{at} gave NaN. Its key is jax.random.fold_in(key, {seed}). {origin}"
    )


def warn_of_failures(results: Any, statuses: Sequence[np.ndarray], seeds: int) -> None:
    failed = np.zeros(seeds, bool) | _has_nan(results)
    for name, leaf in named_leaves(results).items():
        if leaf.dtype == bool and name.split(".")[-1] == "converged":
            failed |= ~leaf.reshape(seeds, -1).all(axis=1)
    if failed.any():
        which = np.flatnonzero(failed)
        listed = first_few(which.tolist(), 20)
        message = f"{len(which)} of {seeds} seeds gave NaN or did not converge: {listed}"
        causes = {int(code) for status in statuses for code in np.unique(status[which])} - {Status.CONVERGED}
        message += "".join(
            f"\n  {Status(code).message}" for code in sorted(causes & set(Status), reverse=True)
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _has_nan(results: Any) -> np.ndarray:
    """For each row of the results, whether it holds a NaN."""
    leaves = [leaf for leaf in jax.tree.leaves(results) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return np.any([np.isnan(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in leaves], axis=0)
