"""From a design to whole counts: a spanning set, the rounded weights, then single exchanges."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import compiled, only_if, where
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.weights import ProductWeights, flat
from lpa_jax.arms.whitening import space_of, whiten
from lpa_jax.design.models.point import Model
from lpa_jax.design.optimal import Design, minimise, optimal_design
from lpa_jax.design.posing import (
    as_targets,
    check_criterion,
    check_enough_arms,
    design_error,
    full_problem,
    oriented,
)
from lpa_jax.design.problems import FullProblem
from lpa_jax.design.solver import MAX_STEPS, check_method
from lpa_jax.linalg.spectral import eigen_map, largest, top_eigenvalue
from lpa_jax.linalg.vec import unvec, vec

_NORM_ORDER = 24
"""Exchanges lower the norm of this order of the eigenvalues. Their maximum alone would ignore near ties."""


class Plan(Node):
    """Whole numbers of measurements for a budget.

    Attributes:
        counts: How many more times to measure each arm, shape (K,).
        value: The criterion of all measurements, old and new, with Q divided by their total cost.
        efficiency: A certified lower bound on how `value` compares with the best fractional plan; at most 1.
        design: That fractional plan. Its weights are shares of the budget.

    Examples:
        >>> plan = lpa.plan(lpa.arms.entries(2, 3), 12)
        >>> int(plan.counts.sum()), round(float(plan.efficiency), 2)
        (12, 1.0)
    """

    counts: Array
    value: Array
    efficiency: Array
    design: Design


def plan(
    arms: Arms,
    budget: float,
    criterion: str = "B",
    *,
    targets: Arms | None = None,
    taken: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    tol: float = 1e-4,
    method: str = "auto",
) -> Plan:
    """Solve for the optimal design and round it to whole counts whose Q is invertible.

    Under tracing, a budget too small to span gives zero counts and a NaN `value`, and the cost may exceed the
    budget by a rounding error. `value` is differentiable once in the arms, with the counts held fixed.

    Args:
        arms: An arm set that spans, or one from `arms.subspace`.
        budget: The number of new measurements or, with `cost`, the most that they may cost together.
        criterion: As in `optimal_design`.
        targets: Likewise.
        taken: How many times each arm has been measured already, shape (K,).
        cost: The positive cost of measuring each arm once, shape (K,).
        tol: The gap to which the fractional design is solved.
        method: As in `optimal_design`.

    Examples:
        >>> lpa.plan(lpa.arms.entries(2, 3), 10, taken=[2, 0, 0, 0, 0, 0]).counts.tolist()
        [0, 2, 2, 2, 2, 2]
    """
    arms, budget = as_arms(arms), check.number("budget", budget, positive=True)
    check_criterion(criterion)
    check_method(method)
    check_enough_arms(arms)
    checked_targets = as_targets(arms, criterion, targets)
    tol, k, product = (
        check.number("tol", tol, positive=True),
        len(arms),
        arms._prefers_product and checked_targets is None,
    )
    if product and (taken is not None or cost is not None):
        raise ValueError("taken and cost need d1·d2 ≤ 1,024 for bilinear arms; use fewer features.")
    if cost is None and check.concrete(budget):
        check.whole("budget", budget)
    done = check.nonnegative("taken", np.zeros(k) if taken is None else taken, k).astype(arms.dtype)
    prices = check.nonnegative("cost", np.ones(k) if cost is None else cost, k).astype(arms.dtype)
    if check.concrete(prices) and np.any(np.asarray(prices) == 0):
        raise ValueError("cost must be positive: a free arm would be measured without end.")
    most = 2**21 if arms.dtype == jnp.float32 else 2**30
    if check.concrete(budget, prices) and budget / np.min(np.asarray(prices)) > most:
        raise ValueError(f"budget buys more than {most:,} measurements, too many to count in {arms.dtype}.")
    if checked_targets is not None or not arms._is_table:
        arms._check_gram_fits()
    least: Any
    if product:
        found, least = (
            _product_plan(arms, optimal_design(arms, criterion, tol, method=method), budget, criterion),
            arms.dimension,
        )
    else:
        found, least = _plan(
            arms, checked_targets, jnp.asarray(budget, arms.dtype), done, prices, tol, criterion, method
        )
    if check.has_failed(found.design.value):
        raise design_error(arms, checked_targets, criterion)
    if check.has_failed(found.value):
        raise ValueError(
            f"budget is {budget:g}, too little to span {space_of(arms)}; "
            f"that takes {'more than' if product else 'at least'} {float(least):g}. "
            "Raise it, or use fewer features."
        )
    if cost is not None and check.concrete(found.counts, cost, budget):
        spent = np.asarray(found.counts) @ _host.array("cost", cost).astype(float)
        # Rounding on the device hid an overspend, so try again with a slightly smaller budget.
        if spent > budget * (1 + 1e-12):
            margin = budget * 8 * float(np.finfo(arms.dtype).eps)
            return plan(
                arms,
                budget - margin,
                criterion,
                targets=targets,
                taken=taken,
                cost=cost,
                tol=tol,
                method=method,
            )
    return found


@compiled("criterion", "method", fast_compile=True)
def _plan(
    arms: ArmSet,
    targets: ArmSet | None,
    budget: Array,
    taken: Array,
    cost: Array,
    tol: Any,
    criterion: str,
    method: str,
) -> tuple[Plan, Array]:
    """The plan, and the cost of the spanning set in it."""
    cost = jnp.where(cost > 0, cost, jnp.nan)
    total = budget + taken @ cost
    mean_cost = cost.mean()  # Dividing by it keeps Q near unit size in any currency.
    solved_as = criterion
    if criterion == "G" and targets is None:
        # With costs or earlier measurements, G is no longer D. On entries its variances are those of E.
        solved_as, targets = ("E", None) if arms._is_table else ("G", arms._real())
    problem, unit = full_problem(
        solved_as, arms, targets, taken * mean_cost / total, budget * mean_cost / (cost * total)
    )
    design, found, problem = minimise(problem, method, tol, MAX_STEPS)
    counts, least = _whole_counts(*lax.stop_gradient((problem, found.best.weights[0], budget, taken, cost)))
    top = problem.value(counts * cost / budget)
    top *= jnp.where(jnp.isfinite(top) & (counts @ cost <= _allowed(budget)), 1, jnp.nan).astype(top.dtype)

    def in_user_units(minimised: Array) -> Array:
        return oriented(criterion, minimised * mean_cost * unit * unit)

    return _planned(
        counts, in_user_units(top), design.value / top, design.replace(value=in_user_units(design.value))
    ), least


def _planned(counts: Array, value: Array, ratio: Array, design: Design) -> Plan:
    """Assemble a `Plan`. `ratio` is its efficiency against the design, and a NaN `value` means failure."""
    efficiency = jnp.where(jnp.isnan(value), jnp.nan, jnp.minimum(ratio / (1 + design.gap), 1))
    return Plan(jnp.where(jnp.isnan(value), 0, counts).astype(jnp.int32), value, efficiency, design)


def _allowed(budget: Array) -> Array:
    return budget * (1 + 2 * jnp.finfo(budget.dtype).eps)


def _whole_counts(
    problem: FullProblem, shares: Array, budget: Array, taken: Array, cost: Array
) -> tuple[Array, Array]:
    """The counts, which cost more than the budget if it cannot span, and the cost of a spanning set."""
    arms, allowed = problem.arms, _allowed(budget)
    spanning = functools.partial(_spanning_set, arms, problem.start()[0], taken)
    basis = spanning(jnp.log(shares + 1e-3 / len(arms)), 1.0)
    basis = only_if(basis @ cost > allowed, lambda: spanning(-cost / cost.min(), 1e-4), basis)
    least = basis @ cost

    work = len(arms) * 50 if arms._is_table else arms.dimension**2 * (arms.dimension + len(arms))
    steps = int(np.clip(2e11 / work, 30, 1500))
    wanted = jnp.maximum(budget * shares / cost - basis, 0)
    wanted *= jnp.maximum(budget - least, 0) / jnp.maximum(wanted @ cost, jnp.finfo(arms.dtype).tiny)
    counts = basis + _round_most(wanted, cost, budget - least, steps // 3)
    counts = _exchange(problem.model((shares,)), counts, cost, budget, allowed, steps)
    return jnp.where(least <= allowed, counts, basis), least


def _spanning_set(arms: ArmSet, start: Array, taken: Array, priority: Array, novelty_weight: float) -> Array:
    """Arms that span together with those taken.

    They are chosen greedily by `priority + novelty_weight·log(new share)`.
    """
    if arms._is_table:
        return (taken == 0).astype(arms.dtype)
    reduced, padding = arms._in_own_basis()
    white = whiten(reduced, start, padding)[0]
    p = white.dimension
    lengths = white.quadratic(jnp.eye(p, dtype=arms.dtype))

    def pivot(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, basis, rest = carry
        new = jnp.where(lengths > 0, rest / lengths, 0)
        usable = new > jnp.minimum(10 * jnp.finfo(arms.dtype).eps ** 0.5, new.max() / 2)
        score = jnp.where(usable, priority + novelty_weight * jnp.log(new), -jnp.inf)
        old = usable & (taken > 0)
        arm = jnp.where(old.any(), jnp.argmax(new * old), jnp.argmax(score))
        direction = vec(white.take(arm))
        for _ in range(2):
            direction -= (basis @ direction) @ basis
        direction /= jnp.linalg.norm(direction)
        rest -= white.values(unvec(direction, white.shape)) ** 2
        return chosen.at[arm].set(jnp.where(old.any(), 0, 1)), basis.at[i].set(direction), rest

    return lax.fori_loop(
        jnp.int32(0), arms._unknowns, pivot, (jnp.zeros_like(taken), jnp.zeros((p, p), arms.dtype), lengths)
    )[0]


def _round_most(wanted: Array, cost: Array, budget: Array, reserve: int) -> Array:
    """Round down, then up by largest remainder, leaving about `reserve` measurements for the greedy steps."""
    counts = jnp.floor(wanted)
    order = jnp.argsort(counts - wanted)
    affordable = jnp.sum(jnp.cumsum(cost[order]) <= budget - counts @ cost)
    return counts.at[order].add((jnp.arange(len(cost)) < affordable - reserve).astype(counts.dtype))


class _Search(NamedTuple):
    counts: Array
    newest: Array
    best: tuple[Array, Array]


def _exchange(model: Model, counts: Array, cost: Array, budget: Array, allowed: Array, steps: int) -> Array:
    """Add the best arm while within the budget, drop the least useful while over it, and keep the best."""
    share = cost / budget

    def soft_top(spectra: list[Array]) -> list[Array]:
        return [(s / largest(spectra)) ** (_NORM_ORDER - 1) for s in spectra]

    def step(search: _Search, key: Array) -> tuple[_Search, None]:
        counts, left = search.counts, allowed - search.counts @ cost
        point = model.at((counts * share,))
        top = top_eigenvalue(point.blocks)
        complete = (left >= 0) & (left < cost.min()) & (counts.min() >= 0)
        best = where(complete & (top < search.best[1]), (counts, top), search.best)
        # Sherman-Morrison gives the exact effect of one measurement on a fixed dual. Jitter breaks cycles.
        jitter = 1 + 0.05 * jax.random.uniform(key, cost.shape, cost.dtype)
        gain, leverage = (
            point.gains(eigen_map(soft_top, point.blocks))[0] * jitter,
            point.leverage()[0] * share,
        )
        add = jnp.argmax(jnp.where((cost <= left) | (left < cost.min()), gain / (1 + leverage), -1))
        spare = (counts > 0) & (leverage < 0.999) & (jnp.arange(len(cost)) != search.newest)
        drop = jnp.where(
            spare.any(),
            jnp.argmin(jnp.where(spare, gain / (1 - leverage), jnp.inf)),
            jnp.maximum(search.newest, 0),
        )
        counts = jnp.where(left >= 0, counts.at[add].add(1), counts.at[drop].add(-1))
        return _Search(counts, jnp.where(left >= 0, add, search.newest).astype(jnp.int32), best), None

    first = (
        counts,
        jnp.where(counts @ cost <= allowed, top_eigenvalue(model.at((counts * share,)).blocks), jnp.inf),
    )
    end = lax.scan(
        step,
        _Search(counts, jnp.int32(-1), (counts, jnp.inf + budget)),
        jax.random.split(jax.random.key(0), steps),
    )[0]
    return jnp.where(first[1] < end.best[1], counts, end.best[0])


@compiled("criterion")
def _product_plan(arms: ArmSet, design: Design, budget: Array, criterion: str) -> Plan:
    """Systematic rounding, of the rows first and then within each.

    Random offsets see that all columns are covered.
    """
    weights = lax.stop_gradient(design.weights)
    assert isinstance(weights, ProductWeights)

    def systematic(weights: Array, n: Array, offset: Array) -> Array:
        edges = lax.cummax(jnp.floor(n * jnp.cumsum(weights) / weights.sum() + offset))
        return jnp.diff(jnp.minimum(edges, n).at[-1].set(n), prepend=0)

    rows = systematic(weights.rows, jnp.asarray(budget, arms.dtype), jnp.asarray(0.5, arms.dtype))
    offsets = jax.random.uniform(jax.random.key(0), rows.shape, arms.dtype)
    counts = jax.vmap(systematic, (None, 0, 0))(weights.columns, rows, offsets).ravel()
    point = FullProblem(criterion, arms).model((flat(weights),)).at((counts / budget,))
    top = point.leverage()[0].max() if criterion == "G" else top_eigenvalue(point.blocks)
    top = jnp.where(budget >= arms.dimension, top, jnp.nan)
    return _planned(counts, oriented(criterion, top), oriented(criterion, design.value) / top, design)
