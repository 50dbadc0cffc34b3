"""Choose each method's options on seeds that are not reported."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpa_jax._files import write_text
from lpa_jax.io.writing import csv_text
from lpa_jax.studies import layout, methods
from lpa_jax.studies.description import TUNED, Description, Method
from lpa_jax.studies.record import Record

_TUNING_SEED_BIT = 2**30
"""The root seed of the tuning is that of the study with this bit flipped, so no seed serves both."""


def is_needed(study: Description) -> bool:
    return any(method.tune for method in study.methods)


def grid_study(study: Description) -> Description:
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
    unused = {
        name: Description.model_fields[name].default for name in ("tuning_seeds", "standings", "against")
    }
    seeds = {"seed": study.seed ^ _TUNING_SEED_BIT, "seeds": study.tuning_seeds}
    return study.model_copy(
        update={"title": f"{study.title} (tuning)".strip(), "methods": grids, **seeds, **unused}
    )


class _Candidates(NamedTuple):
    """The last results of the grid study, by seed and curve."""

    values: np.ndarray
    """NaN where a seed failed."""
    cut_off: np.ndarray

    @classmethod
    def of(cls, scored: Record, study: Description) -> "_Candidates":
        return cls(scored.measure(study.standings)[:, :, -1], scored.cut_off(study.standings)[:, :, -1])

    @property
    def unfinished(self) -> np.ndarray:
        """For each curve, the seeds that failed or were cut off."""
        return (np.isnan(self.values) | self.cut_off).sum(axis=0)


def best_points(scored: Record, study: Description) -> list[int]:
    """For each method, the index of its best grid point. `scored` is the run of `grid_study`.

    Of the points with the fewest unfinished seeds, it has the lowest mean on the seeds that they share.
    """
    candidates = _Candidates.of(scored, study)
    names, unfinished = (
        np.array([curve.method.name for curve in scored.curves], object),
        candidates.unfinished,
    )

    def best(method: Method) -> int:
        own = np.flatnonzero(names == method.name)
        finalists = np.flatnonzero(unfinished[own] == unfinished[own].min())
        values = candidates.values[:, own[finalists]]
        return int(finalists[values[~np.isnan(values).any(axis=1)].sum(axis=0).argmin()])

    return [best(method) if method.tune else 0 for method in study.methods]


def write_scores(folder: Path, scored: Record, study: Description) -> None:
    """The score of every point, in `scores.csv`. A mean with seeds that were cut off is a lower bound."""
    candidates, rows = _Candidates.of(scored, study), []
    for curve, values, cut_off in zip(scored.curves, candidates.values.T, candidates.cut_off.T, strict=True):
        good, options = values[~np.isnan(values)], ", ".join(layout.described(curve.point))
        mean = float(good.mean()) if len(good) else ""
        rows.append(
            (curve.method.name, options, mean, len(values) - len(good), len(good), int(cut_off.sum()))
        )
    header = ["method", "options", "mean", "failed_seeds", "seeds", "cut_off"]
    write_text(folder / "scores.csv", csv_text(header, rows))


def tuned_study(study: Description, best_indices: list[int]) -> Description:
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
