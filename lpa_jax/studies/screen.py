"""Replay a search on the real cells of a user's table: batch by batch, it sees only what it asks for."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.arms.sets import entries
from lpa_jax.estimators.samples import Samples
from lpa_jax.io.descriptors import side_information
from lpa_jax.io.dialect import Dialect
from lpa_jax.io.listing import pivoted
from lpa_jax.io.measurements import entries_of
from lpa_jax.io.tables import read_listing
from lpa_jax.studies.description import Problem
from lpa_jax.studies.trials import Scores
from lpa_jax.tables.posterior import posterior
from lpa_jax.tables.propose import propose

_BUDGET_SHARE, _MAX_BUDGET, _BEST_SHARE = 0.12, 240, 0.05


class Screen(NamedTuple):
    values: np.ndarray
    """The standardised values, signed so that the highest are the best.

    A blank cell is NaN, and never measured.
    """
    features: list[np.ndarray | None]
    notes: tuple[str, ...]

    def batch(self, problem: Problem) -> int:
        cells = int(np.sum(~np.isnan(self.values)))
        budget = problem.budget or max(problem.batches, min(_MAX_BUDGET, int(_BUDGET_SHARE * cells)))
        if not problem.batches <= budget <= cells:
            raise ValueError(
                f"A budget of {budget} in {problem.batches} batches does not suit a table of {cells} "
                "values; change "
                "problem.budget or problem.batches in a copy of the study."
            )
        return budget // problem.batches


def load(problem: Problem, path: Path, dialect: Dialect | None) -> Screen:
    listing = read_listing(path, dialect)
    entries_of(listing)  # This refuses numbered arms, and a table that is too large.
    if not np.nanstd(values := pivoted(listing)) > 0:
        raise ValueError(f"{path} holds no values that differ, so there is nothing to search for.")
    values = (values - np.nanmean(values)) / np.nanstd(values) * (-1 if problem.lowest else 1)
    features = list(map(side_information, listing.sides))
    return Screen(values, features, listing.notes)


class Search(NamedTuple):
    """The share of the best 5% of cells found after each batch. All methods share the first batch."""

    rule: str
    screen: Screen
    batch: int
    batches: int
    dtype: str

    def __call__(self, key: Array, earlier: tuple[()], numbers: dict[str, Any]) -> Scores:
        flat, budget = self.screen.values.ravel(), self.batch * self.batches
        exists, best = ~np.isnan(flat), jnp.asarray(flat >= np.nanquantile(flat, 1 - _BEST_SHARE))
        for_order, for_batches = jax.random.split(key)
        order = lax.top_k(exists + jax.random.uniform(for_order, flat.shape) / 2, budget)[1]
        converged = jnp.ones(self.batches, bool)
        if self.rule != "random":
            steps = jax.random.split(for_batches, self.batches - 1), self.batch * jnp.arange(1, self.batches)
            order, flags = lax.scan(self._next_batch, order, steps)
            converged = converged.at[1:].set(jnp.cumsum(~flags) == 0)
        found = jnp.cumsum(best[order])[self.batch - 1 :: self.batch] / best.sum()
        return Scores(found[:, None].astype(self.dtype), converged)

    def _next_batch(self, order: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        (key, seen), table = step, self.screen.values
        values = jnp.asarray(np.nan_to_num(table).ravel(), self.dtype)
        samples = Samples(
            entries(table.shape[0], table.shape[1], self.dtype), order, values[order], size=seen
        )
        for_belief, for_choice = jax.random.split(key)
        belief = posterior(for_belief, samples, *self.screen.features)
        chosen = propose(for_choice, belief, self.batch, self.rule, ~np.isnan(table) & (belief.counts == 0))
        return lax.dynamic_update_slice_in_dim(order, chosen, seen, 0), belief.converged
