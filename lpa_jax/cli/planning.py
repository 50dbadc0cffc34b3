"""From the files of `lpa design` to a design or a plan. Import it only once JAX is set up."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpa_jax as lpa
from lpa_jax.arms.whitening import space_of
from lpa_jax.cli import inputs
from lpa_jax.cli.options import ArmFlags
from lpa_jax.io import Dialect, LabelledArms
from lpa_jax.io.arms import paired
from lpa_jax.io.arrays import read_matrices
from lpa_jax.io.components import Components, Cut
from lpa_jax.io.listing import Listing
from lpa_jax.io.measurements import measurements_in
from lpa_jax.io.sheets import read_sheets
from lpa_jax.io.tables import read_listing

_NEGLIGIBLE = 1e-4
"""The arms with the least weight are left off the list, up to this total."""
_MAX_PLANS = 4
_OTHER_FEATURES = "From the cells of this plan alone, lpa estimate --standardise will keep other features."


class Task(NamedTuple):
    arms: LabelledArms
    """The arms. If `components` is given, only their labels are used."""
    components: Components | None
    marks: ArmFlags
    has_features: bool
    budget: float | None
    taken: np.ndarray | None
    prices: np.ndarray | None
    targets: np.ndarray | None
    notes: list[str]


class Solved(NamedTuple):
    arms: LabelledArms
    design: lpa.Design
    plan: lpa.Plan | None
    notes: list[str]


def read_task(
    paths: Sequence[Path],
    dialect: Dialect,
    marks: ArmFlags,
    budget: float | None,
    taken: Sequence[Path],
    overlap: str | None,
    cost: Path | None,
    targets: Path | None,
) -> Task:
    components = inputs.components_of(paths, dialect, marks) if marks.standardise else None
    if components is None:
        arms = inputs.arms_as_given(paths, dialect, marks, must_span=True)
    else:
        arms = paired(*components.tables((0, 0)))
    notes: list[str] = []
    return Task(
        arms,
        components,
        marks,
        len(paths) == 2,
        budget,
        _per_arm(read_sheets(taken, dialect, overlap), arms, notes)[0] if taken else None,
        None if cost is None else _prices(cost, arms, dialect, notes),
        None if targets is None else read_matrices(targets, dialect, "targets", marks.hermitian),
        notes,
    )


def solved(task: Task, criterion: str, tol: float) -> Solved:
    """Solve the design or the plan.

    With `--standardise`, a later estimate chooses its principal components from the measured cells, and the
    plan should be made for the same ones.

    So the budget gives a first choice of components. If the cells of that plan lead to another choice, the
    plan is made again for it.
    """
    if task.components is None:
        return _solved(task, task.arms, criterion, tol)
    done = np.zeros(len(task.arms.arms)) if task.taken is None else task.taken
    price = 1 if task.prices is None else task.prices.mean()
    cut = task.components.for_budget(None if task.budget is None else task.budget / price + done.sum())
    tried: dict[Cut, Solved] = {}
    while cut not in tried and len(tried) < _MAX_PLANS:
        arms = inputs.marked(paired(*task.components.tables(cut)), task.marks)
        tried[cut] = found = _solved(task, arms, criterion, tol)
        cells = listed(found.design, found.plan)
        if found.plan is not None:
            cells = np.arange(len(done)).repeat(np.asarray(found.plan.counts) + done.astype(int))
        if (kept := task.components.for_cells(cells)) == cut:
            return found
        cut = kept
    first = next(iter(tried.values()))
    return first._replace(notes=[*first.notes, _OTHER_FEATURES])


def _solved(task: Task, arms: LabelledArms, criterion: str, tol: float) -> Solved:
    notes = list(dict.fromkeys([*arms.notes, *task.notes]))
    if task.budget is None:
        return Solved(arms, lpa.optimal_design(arms.arms, criterion, tol, targets=task.targets), None, notes)
    _check_budget(arms, task.budget, task.taken, task.prices, task.has_features)
    plan = lpa.plan(
        arms.arms, task.budget, criterion, targets=task.targets, taken=task.taken, cost=task.prices, tol=tol
    )
    return Solved(arms, plan.design, plan, notes)


def listed(design: lpa.Design, plan: lpa.Plan | None) -> np.ndarray:
    """The arms to measure, the most often measured first."""
    amounts = np.asarray(design.weights if plan is None else plan.counts)
    order = np.argsort(-amounts, kind="stable")
    return order[np.cumsum(amounts[order][::-1])[::-1] > _NEGLIGIBLE]


def _check_budget(arms: LabelledArms, budget: float, done: Any, prices: Any, has_features: bool) -> None:
    """Refuse a budget that is clearly too small to span, before anything is compiled."""
    cheapest = 1 if prices is None else prices.min()
    least = (int(arms.arms._unknowns) - (0 if done is None else (done > 0).sum())) * cheapest
    if 0 < budget < least:
        raise ValueError(
            f"--budget is {budget:g}, too little to span {space_of(arms.arms)}; that takes at least "
            f"{least:g}. "
            "To search a table on a small budget, use lpa next."
            + " If the matrix lies in the span of the arms, and that is smaller, add --subspace."
            * (not has_features and arms.arms._unknowns == arms.arms.dimension)
            + " To cut the features to what the budget can span, add --standardise" * has_features
        )


def _per_arm(listing: Listing, arms: LabelledArms, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each arm, how many values the listing gives, and their sum."""
    read = measurements_in(listing, arms)
    notes += [each for each in read.notes if each not in notes]
    index, k = np.asarray(read.samples.index), len(arms.arms)
    return np.bincount(index, minlength=k), np.bincount(index, np.asarray(read.samples.response), k)


def _prices(path: Path, arms: LabelledArms, dialect: Dialect, notes: list[str]) -> np.ndarray:
    try:  # First try the user's headers for the labels with "cost" for the value.
        own = dataclasses.replace(dialect, columns=(*dialect.columns[:-1], "cost") if dialect.columns else ())
        counts, prices = _per_arm(read_listing(path, own), arms, notes)
    except ValueError:
        counts, prices = _per_arm(read_listing(path, dialect), arms, notes)
    bad = (counts != 1) | (prices <= 0)
    if bad.any():
        raise ValueError(
            f"{path} must give each arm one positive cost; mend {', '.join(arms.name(int(bad.argmax())))}."
        )
    return prices
