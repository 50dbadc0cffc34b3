"""Raw descriptors of rows and columns, cut to a constant and their leading principal components."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from lpa_jax.io.wide import Table

Cut: TypeAlias = tuple[int, ...]
"""How many components each side keeps."""

_MAX_UNKNOWNS = 400
"""With more unknowns than this, a design takes minutes."""
_MAX_VARIANCE = 1.25
"""Cells determine a cut if least squares on one measurement of each predicts the average cell of the table
with no more than this many times the variance of a measurement."""
_MAX_REPEATS = 3
"""A cell that is measured more often than this in a round, such as a control, counts only this often."""
_CELLS_PER_CHUNK = 2**14


class Components:
    """The principal components of both sides, and the ways to cut them.

    The cuts form one chain, from many unknowns down to one. A budget or the measured cells choose among them.
    """

    def __init__(self, names: Sequence[str], tables: Sequence[Table]) -> None:
        self._names, self._tables = names, tables
        self._vectors, sizes = zip(*map(_components, tables), strict=True)
        self._shares = [each**2 / np.sum(each**2) for each in sizes]
        self._cuts = [cut for cut in self._chain() if _unknowns(cut) <= _MAX_UNKNOWNS]

    def for_budget(self, measurements: float | None) -> Cut:
        """The largest cut that leaves two measurements for each unknown."""
        most = np.inf if measurements is None else max(1, min(max(4, measurements / 2), measurements))
        return next(cut for cut in self._cuts if _unknowns(cut) <= most)

    def for_cells(self, arms: np.ndarray, planned: np.ndarray | None = None) -> Cut:
        """The largest cut that the measured `arms` determine, however often they are measured.

        Short of all the features, it is no larger than a plan for one round of these arms would keep. Those
        that were `planned` include the measurements that failed.
        """
        x, z = self._features(self._cuts[0])
        rows, columns = np.divmod(np.unique(arms), len(z))
        gram = np.zeros((x.shape[1] * z.shape[1],) * 2)
        for part in np.array_split(np.arange(len(rows)), len(rows) // _CELLS_PER_CHUNK + 1):
            pairs = (x[rows[part], :, None] * z[columns[part], None, :]).reshape(len(part), len(gram))
            gram += pairs.T @ pairs

        def is_determined(cut: Cut) -> bool:
            kept = np.arange(len(gram)).reshape(x.shape[1], -1)[: 1 + cut[0], : 1 + cut[1]].ravel()
            values = np.linalg.eigvalsh(gram[np.ix_(kept, kept)])
            # Over the whole table the features are orthonormal, so this trace is the mean variance.
            return bool(values[0] > 0 and np.sum(1 / values) <= _MAX_VARIANCE + 1e-6)

        largest = self._cuts.index(self.for_budget(_one_round(arms if planned is None else planned)))
        # A plan with one cell for each unknown, all measured alike, would pass for rounds of a smaller one.
        cuts = [c for i, c in enumerate(self._cuts) if i == 0 or i >= largest or _unknowns(c) == len(rows)]
        return next(filter(is_determined, cuts), self._cuts[-1])

    def tables(self, cut: Cut) -> list[Table]:
        made = []
        for name, table, values, share, n in zip(
            self._names, self._tables, self._features(cut), self._shares, cut, strict=True
        ):
            gaps = int(np.isnan(table.values).any(axis=0).sum())
            kept = (
                f"{name}: its {len(table.columns):,} features were centred and scaled, and cut to a "
                f"constant and {n} principal components, with {share[:n].sum():.0%} of their variance."
            ) + f" {gaps} with blanks were left out." * bool(gaps)
            columns = "constant", *(f"component {i + 1}" for i in range(n))
            made.append(Table(values / (1 + n) ** 0.5, table.rows, columns, (*table.notes, kept)))
        return made

    def _features(self, cut: Cut) -> list[np.ndarray]:
        """Each side's constant and kept components, scaled to a mean square of one."""
        return [
            np.c_[np.ones(len(v)), v[:, :n] * len(v) ** 0.5] for v, n in zip(self._vectors, cut, strict=True)
        ]

    def _chain(self) -> Iterator[Cut]:
        """The cuts from largest to smallest. Each step gives up the least variance per unknown saved."""
        counts = [len(share) for share in self._shares]
        yield tuple(counts)
        while any(counts):
            losses = [s[n - 1] * (1 + n) if n else np.inf for s, n in zip(self._shares, counts, strict=True)]
            counts[int(np.argmin(losses))] -= 1
            yield tuple(counts)


def _one_round(arms: np.ndarray) -> int:
    """The measurements in one round of a plan that may have been measured several times over."""
    counts = np.unique(arms, return_counts=True)[1]
    rounds = max(n for n in range(1, int(np.median(counts)) + 1) if np.mean(counts % n == 0) >= 0.9)
    return int(np.clip(np.rint(counts / rounds), 1, _MAX_REPEATS).sum())


def _unknowns(cut: Cut) -> int:
    return (1 + cut[0]) * (1 + cut[1])


def _components(table: Table) -> tuple[np.ndarray, np.ndarray]:
    values = table.values[:, np.ptp(table.values, axis=0) > 1e-12 * np.abs(table.values).max(axis=0)]
    if not values.size:
        return values, np.zeros(0)
    vectors, sizes, _ = np.linalg.svd(
        (values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False
    )
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(sizes))])
    real = sizes > 1e-6 * sizes[0]
    return vectors[:, real], sizes[real]
