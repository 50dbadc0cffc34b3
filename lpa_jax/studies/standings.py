"""The policies of one study side by side at the horizon, best first."""

import numpy as np
import pandas

from lpa_jax.plots import Ranking
from lpa_jax.studies.description import TUNED, Study
from lpa_jax.studies.layout import coordinate, described
from lpa_jax.studies.results import Results
from lpa_jax.studies.summaries import paired, summarise, with_interval


def table(results: Results) -> pandas.DataFrame:
    """A row for each method, with 95% t intervals for its mean and for its paired difference."""
    study = results.study

    def at_the_horizon(summary: pandas.DataFrame) -> pandas.DataFrame:
        return summary[summary.x == results.xs[-1]].set_index("method")

    rows = at_the_horizon(with_interval(summarise(results, study.standings)))[
        ["mean", "low", "high", "seeds"]
    ]
    if study.against is not None:
        differences = at_the_horizon(paired(results, study.against, study.standings))
        for column, name in (("mean", "difference"), ("low", "difference_low"), ("high", "difference_high")):
            rows[name] = differences[column].reindex(rows.index, fill_value=0.0)
    for name in study.measures:
        if name != study.standings:
            rows[name] = at_the_horizon(summarise(results, name))["mean"]
    rows["seconds_per_round"] = [results.seconds_per_round.get(name, np.nan) for name in rows.index]
    # The rounds after the stopping time are skipped, and take no time.
    if study.standings == "stopping_time":
        rows["seconds_per_round"] *= results.xs[-1] / rows["mean"]
    rows["tuned"] = [
        ", ".join(described({name: coordinate(method.options[name]) for name in method.tuned}))
        for method in study.methods
    ]
    return rows.sort_values("mean", kind="stable").reset_index()


def ranking(study: Study, rows: pandas.DataFrame, title: str) -> Ranking:
    """The ranking to plot. A tuned method shares a line with its untuned original."""
    tuned = rows.tuned != ""
    marks = rows.assign(
        row=rows.method.where(~tuned, rows.method.str.removesuffix(TUNED)),
        setting=np.where(tuned, "tuned", "not tuned"),
    )
    return Ranking(marks, title, f"{str(study.standings).replace('_', ' ')} (mean and 95% interval)")


def warnings(results: Results) -> list[str]:
    """Warn of seeds that have not stopped.

    They have no stopping time, so the mean of the others is too low.
    """
    if "stopping_time" not in results.study.measures:
        return []
    running = (np.isnan(results.measure("stopping_time")) & ~results.failed)[:, :, -1].sum(axis=0)
    return [
        f"{curve.method.name}: {count} seeds had not stopped, and are left out of the mean stopping time. "
        "Raise the horizon."
        for curve, count in zip(results.curves, running, strict=True)
        if count
    ]
