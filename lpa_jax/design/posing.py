"""From the arms, criterion and targets that a user gives to the problem that the solver takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._compiler import is_untraced
from lpa_jax._jax import compiled
from lpa_jax.arms.sets import Arms, ArmSet
from lpa_jax.arms.structured import arms_for
from lpa_jax.arms.weights import flat
from lpa_jax.arms.whitening import inverse_root, space_of, span_error
from lpa_jax.design.names import CRITERIA
from lpa_jax.design.problems import FullProblem, ProductProblem
from lpa_jax.design.targets import Targets
from lpa_jax.linalg.spectral import top_eigenvalue
from lpa_jax.linalg.vec import vec


def check_criterion(criterion: str) -> None:
    if criterion not in CRITERIA:
        raise ValueError(f'criterion must be "B", "E", "A", "D", "G" or "XY", not {criterion!r}.')


def as_targets(arms: ArmSet, criterion: Any, targets: Arms | None) -> ArmSet | None:
    """The checked targets, as real arms. G needs none for its own arms, and the other criteria take none."""
    if criterion not in ("G", "XY") and targets is not None:
        raise ValueError('targets are for the criteria "G" and "XY"; choose one, or leave them out.')
    if targets is None and criterion != "XY":
        return None
    targets = arms if targets is None else arms_for("targets", targets, arms.shape, arms._matrix_dtype)
    targets = targets._real()
    if criterion == "XY" and len(targets) < 2:
        raise ValueError('XY compares targets, and there is only one; add more, or use "G".')
    return targets


def design_error(arms: ArmSet, targets: ArmSet | None, criterion: str) -> ValueError:
    """The error that explains why a design on concrete arms came out as NaN."""
    if targets is None or check.has_failed(inverse_root(arms, jnp.ones(len(arms), arms.dtype))):
        return span_error(arms)
    return ValueError(
        f"The targets are all {'equal' if criterion == 'XY' else 'zero'} in {space_of(arms)}, or beyond "
        f"the range of {arms.dtype}, so no design is better than another; pass others."
    )


def full_problem(
    criterion: str,
    arms: ArmSet,
    targets: ArmSet | None,
    taken: Array | None = None,
    efficiencies: Array | None = None,
) -> tuple[FullProblem, Array]:
    """The problem on rescaled arms, and a factor.

    The minimised value times its square is in the user's units.
    """
    arms, scale = arms._unit_scaled()
    if targets is None:
        unit = jnp.ones_like(scale) if criterion == "G" else 1 / scale
        return FullProblem(criterion, arms, taken, efficiencies), unit
    targets, target_scale = targets._unit_scaled()
    # Targets need all of Q⁻¹, and not only its diagonal.
    arms = arms._with_stored_features()
    chosen = Targets.of(vec(targets.dense()), criterion == "XY", len(arms))
    return FullProblem("targets", arms, taken, efficiencies, chosen), target_scale / scale


def check_enough_arms(arms: ArmSet) -> None:
    """Refuse, before compiling, concrete arms that are too few to span."""
    if not arms._may_span and check.concrete(arms) and is_untraced():
        raise span_error(arms)


def oriented(criterion: str, minimised: Array) -> Array:
    """Convert the minimised value to the reported one.

    E and D are maximised, so the solver minimises their inverse.
    """
    return 1 / minimised if criterion in ("E", "D") else minimised


@compiled("criterion")
def uniform_value(
    arms: ArmSet, criterion: str, budget: float, taken: Any, cost: Any, targets: ArmSet | None = None
) -> Array:
    """The criterion if the budget bought equally many of each arm, on the scale of `Plan.value`."""
    ones = jnp.ones(len(arms), arms.dtype)
    taken, cost = 0 * ones if taken is None else taken, ones if cost is None else cost
    weights = (taken + budget / cost.sum()) / (budget + taken @ cost)
    if arms._prefers_product and targets is None:
        evenly = tuple(flat(side._uniform_weights()) for side in arms._sides())
        if criterion == "B":
            return top_eigenvalue(ProductProblem(arms).model(evenly).at(evenly).blocks)
        x, z = (uniform_value(side, criterion, 1.0, None, None) for side in arms._sides())
        return x * z
    problem, unit = full_problem(criterion, arms, targets)
    return oriented(criterion, problem.value(weights) * unit * unit)
