"""Optimal designs with a certificate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.weights import ProductWeights, Weights, flat
from lpa_jax.design.certificate import Solution, gain_scale
from lpa_jax.design.derivatives import differentiable
from lpa_jax.design.posing import (
    as_targets,
    check_criterion,
    check_enough_arms,
    design_error,
    full_problem,
    oriented,
)
from lpa_jax.design.prediction import solve_for_targets
from lpa_jax.design.problems import FullProblem, OwnProblem, Problem, ProductProblem
from lpa_jax.design.solver import MAX_STEPS, check_method, solve, system_size
from lpa_jax.design.tracing import traced
from lpa_jax.status import Status, worst

_OPTIMISED_FROM = 1024
"""Arms with fewer numbers are compiled without optimisation, which costs a second and saves 1 to 2 ms a call.
"""


class Design(Node):
    """A distribution over the arms, with a proof of how near to optimal it is.

    Attributes:
        weights: Shape (K,), summing to one. `ProductWeights` for a product design.
        value: The criterion at `weights`: B(Q), λmin(Q), tr(Q⁻¹) or det(Q)^(1/p) for B, E, A or D, and the
            largest `yᵀ Q⁻¹ y` for G and XY.
        gap: No design on these arms, product or not, beats `value` by more than the factor `1 + gap`. For a
            criterion of your own, by more than `gap` itself.
        converged: Whether the search reached `tol` among the designs it covered.
        optimal_overall: Whether `gap ≤ tol`. A converged product design without it is optimal among
            product designs only.
        steps: Steps taken, of mirror descent and of Newton's method together.
        status: Why the search stopped, as a `Status` code.

    Examples:
        >>> design = lpa.optimal_design(lpa.arms.entries(2, 3))
        >>> bool(design.converged), bool(design.gap <= 1e-4), design.weights.shape
        (True, True, (6,))
    """

    weights: Weights
    value: Array
    gap: Array
    converged: Array
    optimal_overall: Array
    steps: Array
    status: Array | None = None


def optimal_design(
    arms: Arms,
    criterion: str | Callable[[Array], Array] = "B",
    tol: float | None = None,
    *,
    targets: Arms | None = None,
    max_steps: int | None = None,
    product: bool | None = None,
    method: str = "auto",
) -> Design:
    """The best distribution over the arms for a criterion, with a certificate of how near to optimal it is.

    The default solves the design problem of [Jang, Zhang and Jun (2024)](https://arxiv.org/abs/2402.11156):

        B_min = min_π B(Q(π)),   Q(π) = Σ π_k·vec(A_k) vec(A_k)ᵀ

    It takes steps of mirror descent, and finishes with an interior-point method.

    `weights` and `value` are differentiable in the arms, in the targets, and in any array that your own
    criterion closes over. `lax.stop_gradient` holds them fixed. If `converged` is false, `gap` still holds:
    raise `max_steps`, or use float64 for a `tol` near float32's rounding error.

    Args:
        arms: An arm set that spans the d1×d2 matrices, or one from `arms.subspace`, on whose span the
            criteria then hold. For your own criterion it need not span, if that is finite.
        criterion: "B" minimises `hardness`, giving the paper's B_min. "E" maximises λmin(Q), giving C_min.
            "A" minimises tr(Q⁻¹), and "D" maximises det(Q)^(1/p). "G" minimises the largest variance
            `yᵀ Q⁻¹ y` of a target's prediction, and "XY" that of a difference between two targets. Or a
            smooth convex function of the p×p matrix Q, written in JAX, to minimise.
        tol: The gap at which to stop. It is relative, and by default 1e-4. For your own criterion f it is
            absolute, and by default a share of `|<∇f(Q), Q>|` at the uniform design: 1e-4 in float32, and
            1e-6 in float64.
        targets: For G and XY, the matrices to predict, of the arms' shape. By default they are the arms.
        max_steps: The most steps to take, by default 20,000.
        product: Search only the product designs on bilinear arms, which needs no p×p matrix. By default,
            do so when p = d1·d2 exceeds 1,024. For E, A, D and G this loses nothing. XY, and G with
            `targets`, have no product search.
        method: "mirror" for mirror descent alone, or "newton" for the finish too. "auto" leaves the finish
            out where its system would have over 4,096 unknowns, or 256 for entry arms.

    Examples:
        >>> round(float(lpa.optimal_design(lpa.arms.entries(2, 3)).value), 1)
        18.0
    """
    arms, tol = as_arms(arms), check.optional("tol", tol)
    max_steps = check.whole("max_steps", MAX_STEPS if max_steps is None else max_steps)
    check_method(method)
    targets = as_targets(arms, criterion, targets)
    if callable(criterion):
        if product:
            raise ValueError("product=True needs one of the criteria B, E, A, D and G; leave it out.")
        return _own_design(arms._real(), criterion, tol, max_steps, method)
    check_criterion(criterion)
    tol = 1e-4 if tol is None else tol
    if product and targets is not None:
        raise ValueError("XY, and G with targets, have no product search; leave out product.")
    product = arms._prefers_product and targets is None if product is None else product
    if product and arms.features is None:
        raise ValueError("product=True needs bilinear arms; build them with lpa.arms.bilinear(x, z).")
    check_enough_arms(arms)
    if targets is not None or not (product or arms._is_table):
        arms._check_gram_fits()
    design = _built_in_design(arms, targets, criterion, tol, max_steps, product, method)
    if check.has_failed(design.value):
        raise design_error(arms, targets, criterion)
    return design


def minimise(problem: Problem, method: str, tol: Any, max_steps: Any) -> tuple[Design, Solution, Any]:
    """Solve a problem. The design's value is the minimised one, before `oriented`, or NaN on failure.

    Also returns the solver's `Solution`, and the problem restricted to the targets that determine the
    optimum.
    """
    if method == "newton":
        size = system_size(problem)
        check.fits_in_memory(
            f"Newton's system for {size:,} arms",
            8 * size**2,
            problem.arms.dtype,
            'use method="mirror"',
        )
    if isinstance(problem, FullProblem) and problem.targets is not None:
        problem, found = solve_for_targets(problem, method, tol, max_steps)
    else:
        found = solve(problem, method, tol, max_steps)
    value, weights = differentiable(problem, found)
    if isinstance(problem, FullProblem) and problem.criterion == "G":
        # The optimum is the dimension whatever the arms, so its derivative is zero.
        value = problem.arms._unknowns * (found.best.upper / found.best.lower)
    valid = jnp.where(jnp.isfinite(found.best.gap), 1, jnp.nan).astype(value.dtype)
    weights, reached = tuple(w * valid for w in weights), found.best.gap <= tol
    shaped = weights[0] if len(weights) == 1 else ProductWeights(*weights)
    design = Design(
        weights=shaped,
        value=value * valid,
        gap=found.best.gap * valid,
        converged=reached,
        optimal_overall=reached,
        steps=found.steps,
        status=_why_it_stopped(found, tol, max_steps),
    )
    return design, found, problem


def _why_it_stopped(found: Solution, tol: Array, max_steps: Array) -> Array:
    best = found.best
    # It stalled, but this tolerance is below the rounding error.
    causes = [
        (best.gap <= tol, Status.CONVERGED),
        (~jnp.isfinite(best.gap + tol), Status.NOT_FINITE),
        (best.reached(tol), Status.UNRESOLVED),
        (found.steps >= max_steps, Status.MAX_STEPS),
        (tol < best.rounding, Status.UNRESOLVED),
    ]
    conditions, codes = zip(*causes, strict=True)
    return jnp.select(conditions, [jnp.int32(code) for code in codes], jnp.int32(Status.STALLED))


@compiled("criterion", "product", "method", fast_compile=True, unoptimised_below=_OPTIMISED_FROM)
def _built_in_design(
    arms: ArmSet, targets: ArmSet | None, criterion: str, tol: Any, max_steps: Any, product: bool, method: str
) -> Design:
    problem, unit = full_problem(criterion, arms, targets)
    if not product:
        design = minimise(problem, method, tol, max_steps)[0]
    else:
        design = (_product_b if criterion == "B" else _factored)(
            problem.arms, criterion, method, tol, max_steps
        )
    value = oriented(criterion, design.value * unit * unit)
    representable = (value >= jnp.finfo(value.dtype).tiny) & jnp.isfinite(value)
    return design.replace(
        value=jnp.where(representable, value, jnp.nan),
        converged=design.converged & representable,
        status=worst(design.status, Status.NOT_FINITE.unless(representable)),
    )


def _product_b(arms: ArmSet, criterion: str, method: str, tol: Array, max_steps: Array) -> Design:
    design, found, _ = minimise(ProductProblem(arms), method, tol, max_steps)
    near, best = found.nearest, found.best
    lower = ProductProblem(lax.stop_gradient(arms)).model(near.weights).overall_bound(near.weights, near.dual)
    gap = jnp.maximum(best.upper / lower - 1, 0) + best.rounding
    return design.replace(gap=gap, optimal_overall=gap <= tol)


def _factored(arms: ArmSet, criterion: str, method: str, tol: Array, max_steps: Array) -> Design:
    """E, A, D and G factor over a Kronecker product, and so do their certificates."""
    x, z = (
        minimise(FullProblem(criterion, side), method, tol / (2 + tol), max_steps)[0]
        for side in arms._sides()
    )
    gap, weights = x.gap + z.gap + x.gap * z.gap, ProductWeights(flat(x.weights), flat(z.weights))
    return Design(
        weights=weights,
        value=x.value * z.value,
        gap=gap,
        converged=gap <= tol,
        optimal_overall=gap <= tol,
        steps=jnp.maximum(x.steps, z.steps),
        status=jnp.where(gap <= tol, 0, worst(x.status, z.status, Status.STALLED)),
    )


@precise
def _own_design(
    arms: ArmSet, function: Callable[[Array], Array], tol: Any, max_steps: int, method: str
) -> Design:
    arms._check_gram_fits()
    criterion, constants = traced(function, jax.ShapeDtypeStruct((arms.dimension,) * 2, arms.dtype))
    design = _solve_own(OwnProblem(criterion, constants, arms), method, tol, max_steps)
    if check.has_failed(design.value):
        raise ValueError(
            "criterion is not finite at the uniform design; add a prior to Q, or add arms so that they span."
        )
    return design


@compiled("method", fast_compile=True)
def _solve_own(problem: OwnProblem, method: str, tol: Any, max_steps: Any) -> Design:
    if tol is None:
        fixed, uniform = lax.stop_gradient(problem), problem.start()
        scale = gain_scale(uniform, fixed.model(uniform).at(uniform).gains(()))
        tol = scale * (1e-6 if problem.arms.dtype == jnp.float64 else 1e-4)
    return minimise(problem, method, tol, max_steps)[0]
