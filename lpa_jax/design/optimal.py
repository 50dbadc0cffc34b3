"""Optimal designs with a certificate, differentiable in the arms by the envelope rule."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax._jax import compiled, precise, record
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, as_arms, unit_scale
from lpa_jax.arms.weights import ProductWeights, Weights
from lpa_jax.arms.whitening import DENSE_LIMIT, check_dense_fits, sides, span_error
from lpa_jax.design import mirror
from lpa_jax.design.problems import FullProblem, ProductProblem
from lpa_jax.linalg.grouping import in_groups
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.linalg.spectral import NOT_SMOOTH, inner, top_eigenvalue

MAX_STEPS = 20_000
_MAX_PRODUCT_STEPS = 5000
"""Fewer: these problems are large, and the last digits gain less than the restriction to products costs."""


@record
class Design:
    """A distribution over the arms, with a proof of how near to optimal it is.

    Attributes:
        weights: Shape (K,), summing to one. `ProductWeights` for a product design.
        value: The criterion at `weights`: B(Q), λmin(Q), tr(Q⁻¹) or det(Q)^(1/p) for B, E, A or D.
        gap: No design on these arms, product or not, beats `value` by more than the factor `1 + gap`.
        converged: Whether the search reached `tol` among the designs it covered.
        optimal_overall: Whether `gap ≤ tol`. A converged product design without it is optimal among
            product designs only.
        steps: Steps of mirror descent taken.
    """

    weights: Weights
    value: Array
    gap: Array
    converged: Array
    optimal_overall: Array
    steps: Array


def optimal_design(
    arms: Arms,
    criterion: str = "B",
    tol: float = 1e-4,
    *,
    max_steps: int | None = None,
    product: bool | None = None,
) -> Design:
    """The best distribution to sample the arms from, by mirror descent on the simplex.

    `value` is differentiable once in the arms, by the envelope rule, with an error that shrinks with `tol`.
    The other fields are constants to JAX. If `converged` is false, `gap` still holds: raise `max_steps`, or
    use float64 for a `tol` near float32's rounding error.

    Args:
        arms: An arm set that spans the d1×d2 matrices.
        criterion: "B" minimises `hardness`, giving the paper's B_min. "E" maximises λmin(Q), giving C_min.
            "A" minimises tr(Q⁻¹), and "D" maximises det(Q)^(1/p).
        tol: The relative gap at which to stop.
        max_steps: The most steps to take: by default 20,000, or 5,000 for a product design.
        product: Search only the product designs on bilinear arms, which needs no p×p matrix. By default,
            do so when p = d1·d2 exceeds 1,024. For E, A and D this loses nothing.
    """
    arms = as_arms(arms)
    check_criterion(criterion)
    if product is None:
        product = prefers_product(arms)
    if max_steps is None:
        max_steps = _MAX_PRODUCT_STEPS if product else MAX_STEPS
    tol, max_steps = check.number("tol", tol, positive=True), check.whole("max_steps", max_steps)
    if product and not isinstance(arms, PairArms):
        raise ValueError("product=True needs bilinear arms; build them with lpa.arms.bilinear(x, z).")
    if not product and not isinstance(arms, EntryArms):
        check_dense_fits(arms)
    design = _optimal_design(arms, criterion, tol, max_steps, product)
    if check.failed(design.value):
        raise span_error(arms)
    return design


def check_criterion(criterion: str) -> None:
    if criterion not in ("B", "E", "A", "D"):
        raise ValueError(f'criterion must be "B", "E", "A" or "D", not {criterion!r}.')


def prefers_product(arms: ArmSet) -> bool:
    return isinstance(arms, PairArms) and not isinstance(arms, EntryArms) and arms.dimension > DENSE_LIMIT


def oriented(criterion: str, minimised: Array) -> Array:
    """The value that users know, from the one that the solver minimises."""
    return 1 / minimised if criterion in "ED" else minimised


@compiled("criterion", "product")
def _optimal_design(arms: ArmSet, criterion: str, tol: Any, max_steps: Any, product: bool) -> Design:
    arms, scale = unit_scale(arms)
    weights: Weights
    if not product:
        value, found = _minimum(all_designs(arms), criterion, tol, max_steps)
        weights, steps, gap, own_gap = found.weights[0], found.steps, found.gap, found.gap
    elif criterion == "B":
        assert isinstance(arms, PairArms)
        value, found = _minimum(ProductProblem(arms), criterion, tol, max_steps)
        fixed = ProductProblem(lax.stop_gradient(arms))
        near, dual = found.saddle
        lower = inner(dual, fixed.model("B", near)(near).blocks) ** 2 / fixed.largest_gain(near, dual)
        gap = jnp.maximum(found.upper / lower - 1, 0) + found.rounding
        weights, steps, own_gap = ProductWeights(*found.weights), found.steps, found.gap
    else:  # E, A and D factor over a Kronecker product, and so do their certificates
        assert isinstance(arms, PairArms)
        (x, rows), (z, columns) = (
            _minimum(all_designs(side), criterion, tol / (2 + tol), max_steps) for side in sides(arms)
        )
        value, steps = x * z, jnp.maximum(rows.steps, columns.steps)
        weights = ProductWeights(rows.weights[0], columns.weights[0])
        gap = own_gap = rows.gap + columns.gap + rows.gap * columns.gap
    valid = jnp.where(jnp.isfinite(value), 1, jnp.nan).astype(arms.dtype)
    weights = jax.tree.map(lambda w: w * valid, weights)
    value = oriented(criterion, value / scale**2) * valid
    return Design(weights, value, gap * valid, own_gap <= tol, gap <= tol, steps)


def all_designs(arms: ArmSet) -> FullProblem:
    return FullProblem(arms, jnp.zeros((), arms.dtype), jnp.ones((), arms.dtype))


def _minimum(
    problem: FullProblem | ProductProblem, criterion: str, tol: Array, max_steps: Array
) -> tuple[Array, mirror.Solution]:
    def solve(problem: FullProblem | ProductProblem, tol: Array, max_steps: Array) -> mirror.Solution:
        return mirror.solve(functools.partial(problem.model, criterion), problem.start(), tol, max_steps)

    # A batch takes as many steps as its slowest member. A CPU does better one by one.
    one = jax.tree.map(lambda x: jnp.asarray(x)[None], lax.stop_gradient((problem, tol, max_steps)))
    found = jax.tree.map(lambda x: x[0], in_groups(solve, 1, *one))
    return _envelope(criterion, problem, found.upper, found.saddle), found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(criterion: str, problem: Any, value: Array, saddle: Any) -> Array:
    """`value`, with the derivative of `<W, M(π)>` at the optimal π and the optimal W.

    The derivative of λmax would pick one vector from a multiple eigenvalue, and be wrong.
    """
    return value


@_envelope.defjvp
@precise
def _envelope_jvp(criterion: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, value, (weights, dual) = primals
    gradient = jax.grad(lambda p: inner(dual, p.model(criterion, weights)(weights).blocks))(problem)
    value = _envelope(criterion, *primals)
    return value, inner(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0])) * refuse_derivative(
        value, NOT_SMOOTH
    )


@compiled("criterion")
def uniform_value(arms: ArmSet, criterion: str, budget: float, taken: Any, cost: Any) -> Array:
    """The criterion if the budget bought equally many of each arm, on the scale of `Plan.value`."""
    ones = jnp.ones(len(arms), arms.dtype)
    taken, cost = 0 * ones if taken is None else taken, ones if cost is None else cost
    weights = (taken + budget / cost.sum()) / (budget + taken @ cost)
    if prefers_product(arms):
        assert isinstance(arms, PairArms)
        evenly = tuple(jnp.full(n, 1 / n, arms.dtype) for n in arms.grid)
        if criterion == "B":
            return top_eigenvalue(ProductProblem(arms).model("B", evenly)(evenly).blocks)
        x, z = (uniform_value(side, criterion, 1.0, None, None) for side in sides(arms))
        return x * z
    return oriented(
        criterion, top_eigenvalue(all_designs(arms).model(criterion, (weights,))((weights,)).blocks)
    )
