"""Choose each method's options on seeds that are not reported."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from lpa_jax._files import write_text
from lpa_jax.io.writing import csv_text
from lpa_jax.studies import layout, methods
from lpa_jax.studies.description import TUNED, Method, Study
from lpa_jax.studies.results import read_results

_TUNING_SEED_BIT = 2**30
"""The root seed of the tuning is that of the study with this bit flipped, so no seed serves both."""


def is_needed(study: Study) -> bool:
    return any(method.tune for method in study.methods)


def grid_study(study: Study) -> Study:
    """The study that scores the candidates: each method's `tune` becomes its grid, on other seeds."""
    grids = [
        method.model_copy(
            update={
                "options": {name: value for name, value in method.options.items() if name not in method.tune},
                "grid": method.tune,
                "tune": {},
            }
        )
        for method in study.methods
        if method.tune
    ]
    unused = {name: Study.model_fields[name].default for name in ("tuning_seeds", "standings", "against")}
    seeds = {"seed": study.seed ^ _TUNING_SEED_BIT, "seeds": study.tuning_seeds}
    return study.model_copy(
        update={"title": f"{study.title} (tuning)".strip(), "methods": grids, **seeds, **unused}
    )


def best_points(study: Study, folder: Path) -> list[int]:
    """For each method, the index of its best grid point: the fewest failed seeds, then the lowest mean.

    `folder` holds the finished run of `grid_study`. The score of every point is written there, to
    `scores.csv`.
    """
    results = read_results(folder)
    last = results.measure(study.standings)[:, :, -1]
    failures = np.isnan(last).sum(axis=0)
    means = np.nansum(last, axis=0) / np.maximum(len(last) - failures, 1)
    rows = [
        (
            curve.method.name,
            ", ".join(layout.described(curve.point)),
            mean if failed < len(last) else "",
            failed,
        )
        for curve, mean, failed in zip(results.curves, means.tolist(), failures.tolist(), strict=True)
    ]
    write_text(folder / "scores.csv", csv_text(["method", "options", "mean", "failed_seeds"], rows))

    def best(method: Method) -> int:
        own = [i for i, curve in enumerate(results.curves) if curve.method.name == method.name]
        return int(np.lexsort((means[own], failures[own]))[0]) if own else 0

    return [best(method) for method in study.methods]


def tuned_study(study: Study, best_indices: list[int]) -> Study:
    """The study to report: each method as given, and each that has `tune` again at its best grid point."""
    reported = []
    for method, index in zip(study.methods, best_indices, strict=True):
        reported.append(method.model_copy(update={"options": _defaults(method) | method.options, "tune": {}}))
        if method.tune:
            options = method.options | layout.combinations(method.tune)[index]
            changes = {"name": method.name + TUNED, "options": options, "tuned": list(method.tune)}
            reported.append(reported[-1].model_copy(update=changes))
    return study.model_copy(update={"methods": reported})


def _defaults(method: Method) -> dict[str, Any]:
    """A built-in policy's defaults for the options that are tuned.

    Once they are stated, the untuned method has the same traced options as the grid, and shares its compiled
    program.
    """
    if method.policy not in methods.POLICIES:
        return {}
    parameters = inspect.signature(methods.POLICIES[method.policy]).parameters
    defaults = {name: parameters[name].default for name in method.tune if name in parameters}
    return {name: value for name, value in defaults.items() if isinstance(value, float)}
