"""The policies of one study at the horizon, best first, on the seeds that all of them finished."""

import dataclasses

import numpy as np
import pandas

from lpa_jax.studies.description import TUNED, Description
from lpa_jax.studies.layout import coordinate, described
from lpa_jax.studies.panels import Ranking
from lpa_jax.studies.record import STOPPING_TIME, Record
from lpa_jax.studies.summaries import paired, summarise, with_interval

_OWN_COLUMNS = {"low", "high", "finished", "cut_off", "mean_is", "seconds_per_round", "tuned"}
_OWN_COLUMNS |= {"difference", "difference_low", "difference_high", "difference_is"}


def column_of(measure: str) -> str:
    """A recorded measure with the name of one of the table's own columns stands beside that."""
    return f"recorded_{measure}" if measure in _OWN_COLUMNS else measure


def table(record: Record) -> pandas.DataFrame:
    """A row for each method, with 95% t intervals for its mean and for its paired difference.

    `seeds` are those behind the row, and `finished` is the method's own count. A method that finished none
    is not compared. One whose mean is a lower bound comes after those whose mean is known.
    """
    study = record.study
    has = ~np.isnan(record.measure(study.standings)[:, :, -1])
    shared = has[:, has.any(axis=0)].all(axis=1)
    compared = dataclasses.replace(record, done=record.done & (has & shared[:, None])[:, :, None])

    def at_the_horizon(summary: pandas.DataFrame) -> pandas.DataFrame:
        return summary[summary.x == record.xs[-1]].set_index("method")

    means = at_the_horizon(with_interval(summarise(compared, study.standings)))
    rows = means[["mean", "low", "high", "seeds"]].assign(finished=has.sum(axis=0))
    rows = rows.join(means.filter(["cut_off", "mean_is"]))
    if study.against is not None and len(rows) > 1:
        differences = at_the_horizon(paired(compared, study.against, study.standings))
        for column, name in (("mean", "difference"), ("low", "difference_low"), ("high", "difference_high")):
            rows[name] = differences[column].reindex(rows.index, fill_value=0.0)
        if "mean_is" in differences:
            rows["difference_is"] = differences.mean_is.reindex(rows.index, fill_value="exact")
    for name in study.measures:
        if name != study.standings:
            other = at_the_horizon(summarise(compared, name))
            rows[column_of(name)], rows[f"{name}_seeds"] = other["mean"], other.seeds
            if name == STOPPING_TIME:
                rows[f"{name}_is"] = other.mean_is
    rows["seconds_per_round"] = record.seconds_per_round[:, -1].copy()
    # The rounds after the stopping time are skipped, and take no time.
    if study.standings == STOPPING_TIME:
        rows["seconds_per_round"] *= record.xs[-1] / rows["mean"]
    rows["tuned"] = [
        ", ".join(described({name: coordinate(method.options[name]) for name in method.tuned}))
        for method in study.methods
    ]
    is_open = rows["mean"].isna() | (rows.get("cut_off", 0) > 0)
    return rows.iloc[np.lexsort((-rows.finished, rows["mean"], is_open))].reset_index()


def ranking(study: Description, rows: pandas.DataFrame, title: str) -> Ranking:
    """The ranking to plot. A tuned method shares a line with its untuned original."""
    tuned = rows.tuned != ""
    marks = rows.assign(
        row=rows.method.where(~tuned, rows.method.str.removesuffix(TUNED)),
        setting=np.where(tuned, "tuned", "not tuned"),
    )
    label = f"{str(study.standings).replace('_', ' ')} (mean and 95% interval)"
    if rows.seeds.max() < study.seeds:
        label += f"\non the {rows.seeds.max():,} of {study.seeds:,} seeds that all methods finished"
    return Ranking(marks, title, label, study.seeds)
