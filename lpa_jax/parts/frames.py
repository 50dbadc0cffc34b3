"""The frames: templates for two-stage policies.

Each explores from a design, estimates Θ*, and then exploits.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lpa_jax import theory
from lpa_jax._jax import Scalar
from lpa_jax.arms.sets import ArmSet
from lpa_jax.arms.units import Units
from lpa_jax.bandits.constants import TOLD
from lpa_jax.bandits.factories import algorithm
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase
from lpa_jax.bandits.recipe import Handover, Stages
from lpa_jax.fitting.fit import fit
from lpa_jax.parts.estimators import Estimator
from lpa_jax.parts.exploration import DesignOfArms, Exploration, check_design
from lpa_jax.parts.exploring import BLOCK, Exploring, NumberOrRule, begin_exploring, evaluated
from lpa_jax.parts.kept import FromSamples
from lpa_jax.parts.optimism import Optimism
from lpa_jax.parts.ridge import Ridge
from lpa_jax.parts.subspaces import Subspaces
from lpa_jax.parts.tally import Tally
from lpa_jax.status import worst


class _Committed(Phase):
    estimate: Array
    status: Array
    block: ClassVar[int] = BLOCK

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return offer.best(offer.arms.values(self.estimate))

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        return jnp.full(rounds.shape, self.choose(key, rounds, offer))


@algorithm
def explore_then_commit(
    design: DesignOfArms = "B",
    estimator: Callable[..., Any] | Estimator | None = None,
    exploration: NumberOrRule | None = None,
    *,
    family: str = TOLD,
    tol: float | None = None,
) -> Stages:
    """Pull n₀ arms from a design, estimate Θ*, and from then on pull the best arm under that estimate.

    Your estimator never gets padding. If n₀ is a plain number, its `Samples` are the n₀ rounds. But an
    array's length cannot be traced, or differ by seed. For such an n₀ the estimator is compiled for a ladder
    of lengths: T, T/√2, T/2 and so on to T/256, and then by halves to d1·d2. A rule's n₀ is rounded to the
    nearest of them. With a traced n₀, the estimator gets the longest of them that the samples fill; below
    d1·d2 the result is NaN.

    To use any n₀ whole, and compile once, let the estimator honour `Samples.size`, and say so by a parameter
    `size` with no default. `fit`, `lowpopart`, `warm_lowpopart` and `nuclear_least_squares` need none.

    Args:
        design: "B", "E", "A", "D", "G", "XY" or "uniform", or a function from arms to weights, a `Design`
            or a `parts.RoundRobin`. It gets a random key if it has a parameter `key`. On changing arms it is
            solved in every round, so the criteria need each round's arms to span.
        estimator: A function from `Samples` to a matrix or an `Estimate`, by default `fit`. Or one that keeps
            only sums, from `lpa.parts`. Under a mask, in a log or on changing arms, the samples have no
            `weights`. From a log that is longer than n₀, it gets n₀ samples chosen at random.
        exploration: n₀, or a rule that gives it from a `parts.Exploration`. By default `(B·T²)^(1/3)`. It is
            rounded up, and is at most T.
        family: The response family of the `Samples`, as in `Bandit`. "gaussian" takes any rewards as numbers.
        tol: The gap to which a criterion is solved, by default 1e-3.

    Examples:
        >>> def cell_means(samples):
        ...     counts, sums = samples.tally()
        ...     return samples.arms.combine(sums / counts)
        >>> policy = lpa.policies.explore_then_commit("B", cell_means, exploration=600)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, policy, bandit, 5000).recommended)
        5
    """
    estimator = _as_estimator(estimator, family)

    def default_length(plan: Exploration) -> Array:
        return theory.lpa_etc_exploration(_unit_hardness(plan), plan.horizon, noise=1.0, reward_bound=1.0)

    def commit(explored: Exploring) -> Phase:
        return _Committed(*explored.conclude(estimator))

    return _frame(
        design, estimator, default_length if exploration is None else exploration, tol=tol, then=commit
    )


@algorithm
def explore_then_refine(
    design: DesignOfArms = "B",
    estimator: Callable[..., Any] | Estimator | None = None,
    rank: int = TOLD,
    exploration: NumberOrRule | None = None,
    *,
    noise: Scalar = TOLD,
    delta: Scalar = 0.2,
    norm_bound: Scalar = TOLD,
    ridge: NumberOrRule | None = None,
    complement_ridge: NumberOrRule | None = None,
    offset: NumberOrRule | None = None,
    excess: Callable[[Exploration, Array], Scalar] | None = None,
    multiplier: Scalar = 1.0,
    replay: bool = True,
    tol: float | None = None,
) -> Stages:
    """Pull n₀ arms from a design, estimate Θ*, and then run LowOFUL on the subspaces of that estimate.

    Args:
        design: As in `explore_then_commit`.
        estimator: As in `explore_then_commit`. It treats the rewards as Gaussian.
        rank: r, the dimension of the subspaces.
        exploration: n₀, or a rule for it. By default `√(√d·B·T)`, with d = max(d1, d2), and at least d1·d2.
        noise: σ.
        delta: δ.
        norm_bound: S*, a bound on the norm of Θ*.
        ridge: λ, or a rule for it. By default it is that of `oful`.
        complement_ridge: λ⊥, or a rule for it. By default `T₂ / (d·r·log(1 + T₂/λ))`, with `T₂ = T − n₀`.
        offset: What is added to the radius, or a rule for it. By default `√λ·S*` and the `excess`.
        excess: `excess(exploration, complement_ridge)` is what the error of the subspaces adds to the default
            offset. Without it, they add nothing.
        multiplier: Scales the whole radius.
        replay: Give LowOFUL the exploration's samples.
        tol: The gap to which a criterion is solved, by default 1e-3.

    Examples:
        >>> estimator = lambda samples: lpa.nuclear_least_squares(samples, penalty=20)
        >>> policy = lpa.policies.explore_then_refine("E", estimator, rank=1, exploration=600)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, policy, bandit, 5000).counts.argmax())
        5
    """
    estimator = _as_estimator(estimator, "gaussian")
    if excess is not None and (offset is not None or not callable(excess)):
        raise ValueError("excess must be a function, and adds to the default offset; pass one of the two.")

    def default_length(plan: Exploration) -> Array:
        d = max(plan.arms.shape[1:])
        length = theory.lpa_estr_exploration(_unit_hardness(plan), plan.horizon, d, singular_bound=1.0)
        return jnp.maximum(length, plan.arms.dimension)

    def inner_ridge(plan: Exploration) -> Array:
        return Units.of(plan.arms).arm ** 2 if ridge is None else evaluated(ridge, plan)

    def default_complement_ridge(plan: Exploration) -> Array:
        rest = jnp.maximum(plan.horizon - plan.length, 1) * Units.of(plan.arms).arm ** 2
        return rest / (max(plan.arms.shape[1:]) * rank * jnp.log1p(rest / inner_ridge(plan)))

    def refine(explored: Exploring) -> Phase:
        plan, found = explored.plan, explored.conclude(estimator)
        outside = evaluated(default_complement_ridge if complement_ridge is None else complement_ridge, plan)
        inside = inner_ridge(plan)
        default_offset = inside**0.5 * norm_bound + (0 if excess is None else excess(plan, outside))

        subspaces = Subspaces.of(found.matrix, rank)
        ridges = subspaces.by_block(inner=inside, cross=inside, complement=outside)
        regression = Ridge.start(
            plan.arms, ridges, subspaces=subspaces, tally=explored.tally if replay else None
        )
        return Optimism(
            regression.replace(status=worst(regression.status, found.status)),
            noise=evaluated(noise, plan),
            delta=evaluated(delta, plan),
            offset=evaluated(default_offset if offset is None else offset, plan),
            multiplier=evaluated(multiplier, plan),
        )

    return _frame(
        design, estimator, default_length if exploration is None else exploration, tol=tol, then=refine
    )


class Explored(NamedTuple):
    """What `explore_first` hands to its second phase.

    Attributes:
        plan: The `Exploration`, with the arms, the horizon and n₀.
        estimate: The estimator's matrix.
        tally: The tally of the n₀ pulls. On changing arms it keeps its rounds, and has room for the rest.

    Examples:
        >>> lpa.parts.Explored._fields
        ('plan', 'estimate', 'tally')
    """

    plan: Exploration
    estimate: Array
    tally: Tally


@algorithm
def explore_first(
    design: DesignOfArms,
    estimator: Callable[..., Any] | Estimator,
    exploration: NumberOrRule,
    then: Callable[[Explored], Phase],
    *,
    tol: float | None = None,
) -> Stages:
    """Pull n₀ arms from a design, estimate Θ*, and then play the phase that `then(explored)` gives.

    The other arguments are those of `explore_then_commit`. The estimator takes any rewards as numbers. On
    changing arms the run keeps every round, so its horizon cannot be traced.

    Examples:
        >>> def then(explored):
        ...     ridge = lpa.parts.Ridge.start(explored.plan.arms, tally=explored.tally)
        ...     return lpa.parts.Optimism(ridge, noise=1.0, delta=0.1, offset=1.0)
        >>> policy = lpa.parts.explore_first("uniform", lpa.parts.least_squares(1), 600, then)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, policy, bandit, 5000).recommended)
        5
    """
    estimator = _as_estimator(estimator, "gaussian")

    def hand_over(explored: Exploring) -> Handover:
        found = explored.conclude(estimator)
        second = then(Explored(explored.plan, found.matrix, explored.tally))
        return Handover(explored.replace(status=worst(explored.status, found.status)), second)

    return _frame(design, estimator, exploration, tol=tol, then=hand_over, keeps_rounds=True)


def _unit_hardness(plan: Exploration) -> Array:
    """B(Q) in the arms' unit. The frames' default lengths take the noise to be as large as the signal."""
    return plan.hardness * Units.of(plan.arms).arm ** 2


def _as_estimator(estimator: Any, family: str) -> Estimator:
    if estimator is None or callable(estimator):
        return FromSamples(estimator or fit, family)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must be a function of Samples, such as lpa.fit, not {estimator!r}.")
    if family != "gaussian":
        raise ValueError("The estimators of lpa.parts take any rewards as numbers; leave out family.")
    return estimator


def _frame(
    design: Any,
    estimator: Estimator,
    exploration: NumberOrRule,
    *,
    tol: Any,
    then: Callable[[Exploring], Phase | Handover],
    keeps_rounds: bool = False,
) -> Stages:
    check_design(design, tol)

    def start(key: Array, arms: ArmSet, horizon: Any) -> Phase:
        return begin_exploring(
            key,
            arms,
            horizon,
            design=design,
            tol=tol,
            estimator=estimator,
            exploration=exploration,
            keeps_rounds=keeps_rounds,
        )

    # On changing arms, an estimator that otherwise keeps only sums may keep its samples.
    return Stages(start, then, True, needs_values=isinstance(estimator, FromSamples), keeps_rounds=True)
