"""`Results`: a study's tables and figure, from a run or from its folder."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from lpa_jax._files import PathLike

if TYPE_CHECKING:  # These load on use, so that importing the library needs only the JAX stack.
    import pandas
    import xarray
    from matplotlib.figure import Figure

    from lpa_jax.studies.record import Record


class Results:
    r"""What `Study.run` returns.

    A `measure` is the main one by default, or one that the study records. A mean is over the seeds that have
    that measure, and every table and figure gives their number where any are missing.

    Examples:
        >>> study = lpa.Study(problem={"arms": "entries", "shape": [2, 3]}, methods=[{"name": "B"}], seeds=2)
        >>> _ = study.run(out="designs")
        >>> results = lpa.Results.load("designs")
        >>> round(results.summary()["mean"].item()), results.dataset.value.dims
        (18, ('seed', 'method', 'x'))
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """The results that a run has stored in `folder`, finished or not."""
        from lpa_jax.studies.record import read_record

        return cls(read_record(Path(folder)))

    @functools.cached_property
    def dataset(self) -> xarray.Dataset:
        """Every seed's results, as `load_results` gives them."""
        from lpa_jax.studies.dataset import as_dataset

        return as_dataset(self._record)

    def summary(self, measure: str | None = None, quantiles: Sequence[float] = ()) -> pandas.DataFrame:
        """`method`, `x`, `mean`, `sd`, `seeds`, a column for each further axis, and one for each quantile.

        For `stopping_time`, `cut_off` counts the seeds that had not stopped, and `mean_is` says if the mean
        is then a lower bound. A study that is `timed` has `seconds_per_round` too.
        """
        from lpa_jax.studies.summaries import summarise

        return summarise(self._record, measure, quantiles)

    def paired(self, against: str, measure: str | None = None) -> pandas.DataFrame:
        """As `summary`, for each method less `against` on the seeds that both finished.

        The 95% t interval of each mean goes from `low` to `high`.
        """
        from lpa_jax.studies.summaries import paired

        return paired(self._record, against, measure)

    def standings(self) -> pandas.DataFrame:
        """The policies at the horizon, best first by the study's `standings`, on the seeds that all have."""
        from lpa_jax.studies import standings

        if self._record.study.standings is None:
            raise ValueError("This study has no standings; give it that key, with the measure to rank by.")
        return standings.table(self._record)

    def plot(self, ax: Any = None, *, measure: str | None = None, error: str = "se") -> Figure:
        """Draw each method's mean, with a panel for each combination of the grid's later axes.

        A study that is `timed` has as many again after those, with the time of a round.

        Args:
            ax: Your own axes, one for each panel. By default they are made in a new figure of `pyplot`.
            measure: What to draw.
            error: The band around each mean: `"se"` for a standard error, or `"sd"` for the standard
                deviation over the seeds.
        """
        from lpa_jax.studies import figures
        from lpa_jax.studies.panels import panels_of, time_panels

        summary, study = self.summary(measure), self._record.study
        panels = panels_of(study, summary, study.title, measure) + time_panels(study, summary, study.title)
        return figures.plot(panels, ax, error)

    def to_latex(self, measure: str | None = None, *, against: str | None = None, error: str = "se") -> str:
        """A `tabular` for the package `booktabs`, with a column for each method and a row for each cell.

        A policy counts at its horizon. With `against`, the entries are the paired differences from that
        method. `error` is as for `plot`.
        """
        from lpa_jax.studies import latex

        table = self.summary(measure) if against is None else self.paired(against, measure)
        return latex.tabular(self._record.study, table, error)

    def __repr__(self) -> str:
        return f"<Results of {len(self._record.seed):,} seeds>\n{self.summary()}"


def load_results(folder: PathLike) -> xarray.Dataset:
    r"""The per-seed results that a study has stored in `folder`, finished or not.

    `value`, `failed` and whatever else the study records have the dimensions (seed, method, x), and then
    every further axis by its name. The first axis of a grid is x, and is a coordinate under its own name too.
    Along an option that a method does not vary, its results repeat; at a value that only others take, they
    are NaN. A recorded rank is the variable `estimated_rank`.

    A run has `failed` if it gave NaN or a solver did not converge. All its values are then NaN, and so are
    those of a run that has not been made yet, or lies beyond its method's `up_to`. Where `cut_off` is true,
    `stopping_time` is a lower bound. Select by name with `.sel({"method": name})`, since `method=` means
    something else to xarray. The attributes give the seeds `planned` and the number of `damaged` chunks.

    Examples:
        >>> study = lpa.Study(problem={"arms": "entries", "shape": [2, 3]}, methods=[{"name": "B"}], seeds=2)
        >>> _ = study.run(out="designs")
        >>> round(float(lpa.load_results("designs").value.mean()))
        18
    """
    return Results.load(folder).dataset
