"""The frames: templates for two-stage policies.

Each explores from a design, estimates Θ*, and then exploits.
"""

from collections.abc import Callable
from typing import Any, ClassVar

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
from lpa_jax.parts.estimators import Estimator
from lpa_jax.parts.exploration import DesignOfArms, Exploration, least_length
from lpa_jax.parts.exploring import BLOCK, DefaultLength, NumberOrRule, evaluated
from lpa_jax.parts.factored_fit import FactoredFit
from lpa_jax.parts.frame import Blueprint, Explored, Frame, frame
from lpa_jax.parts.optimism import Optimism
from lpa_jax.parts.reduced import without_complement
from lpa_jax.parts.ridge import Ridge
from lpa_jax.parts.subspaces import Subspaces
from lpa_jax.parts.tally import Tally


class _Committed(Phase):
    estimate: Array
    block: ClassVar[int] = BLOCK

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return offer.best(offer.arms.values(self.estimate))

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        return jnp.full(rounds.shape, self.choose(key, rounds, offer))


def _commit(explored: Explored) -> Phase:
    return _Committed(explored.estimate)


@algorithm
def explore_then_commit(
    design: DesignOfArms = "B",
    estimator: Callable[..., Any] | Estimator | None = None,
    exploration: NumberOrRule | None = None,
    *,
    family: str = TOLD,
    tol: float | None = None,
) -> Frame:
    """Pull n₀ arms from a design, estimate Θ*, and from then on pull the best arm under that estimate.

    Your estimator is traced once, and never gets padding. If it reads the samples only through the package's
    estimators, `tally` or `inverse_covariance`, any n₀ will do. If it reads their arrays itself, these have
    the length n₀, which must then not be traced. So its default n₀ takes B to be d1·d2·max(d1, d2), as for
    the best of arms.

    To read the arrays under a traced n₀, give the estimator a parameter `size` with no default. It then gets
    padded arrays, of which only the first `size` entries count.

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

    def default_length(hardness: Scalar, horizon: Scalar, arms: ArmSet) -> Array:
        return theory.lpa_etc_exploration(hardness, horizon, noise=1.0, reward_bound=1.0)

    length = DefaultLength(default_length) if exploration is None else exploration
    return frame(Blueprint(design, estimator, length, _commit, tol, family))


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
    complement: str = "keep",
) -> Frame:
    """Pull n₀ arms from a design, estimate Θ*, and then run LowOFUL on the subspaces of that estimate.

    Args:
        design: As in `explore_then_commit`.
        estimator: As in `explore_then_commit`. It treats the rewards as Gaussian.
        rank: r, the dimension of the subspaces.
        exploration: n₀, or a rule for it. By default `√(√d·B·T)`, with d = max(d1, d2), and at least
            `parts.Exploration.least_length`.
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
        complement: "keep" gives the block outside both subspaces the ridge λ⊥, and needs (d1·d2)² numbers.
            "drop" leaves that block out, as `parts.without_complement` does, and on bilinear arms searches
            only the product designs, unless the design is "XY". Bilinear and entry arms then stay in
            Kronecker form throughout. If they change and d1·d2 is above 1,024, a ridge fit of rank r stands
            in for the default estimator, `parts.lowpopart`, `parts.stein` and `parts.least_squares`. What the
            exploration misses of Θ* is never learnt, so too short a one makes the regret linear.

    Examples:
        >>> estimator = lambda samples: lpa.nuclear_least_squares(samples, penalty=20)
        >>> policy = lpa.policies.explore_then_refine("E", estimator, rank=1, exploration=600)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, policy, bandit, 5000).counts.argmax())
        5
    """
    if excess is not None and (offset is not None or not callable(excess)):
        raise ValueError("excess must be a function, and adds to the default offset; pass one of the two.")
    drops = _is_dropped(complement)
    if drops and complement_ridge is not None:
        raise ValueError('complement="drop" leaves no block for complement_ridge; pass one of the two.')

    def default_length(hardness: Scalar, horizon: Scalar, arms: ArmSet) -> Array:
        length = theory.lpa_estr_exploration(hardness, horizon, max(arms.shape[1:]), singular_bound=1.0)
        return jnp.maximum(length, least_length(arms))

    def inner_ridge(plan: Exploration) -> Array:
        return Units.of(plan.arms).arm ** 2 if ridge is None else evaluated(ridge, plan)

    def default_complement_ridge(plan: Exploration) -> Array:
        rest = jnp.maximum(plan.horizon - plan.length, 1) * Units.of(plan.arms).arm ** 2
        return rest / (max(plan.arms.shape[1:]) * rank * jnp.log1p(rest / inner_ridge(plan)))

    def refine(explored: Explored) -> Phase:
        plan = explored.plan
        outside = evaluated(default_complement_ridge if complement_ridge is None else complement_ridge, plan)
        inside = inner_ridge(plan)
        default_offset = inside**0.5 * norm_bound + (0 if excess is None else excess(plan, outside))

        def optimism(
            arms: ArmSet, tally: Tally, ridges: Array = inside, subspaces: Subspaces | None = None
        ) -> Phase:
            return Optimism(
                Ridge.start(arms, ridges, subspaces=subspaces, tally=tally if replay else None),
                noise=evaluated(noise, plan),
                delta=evaluated(delta, plan),
                offset=evaluated(default_offset if offset is None else offset, plan),
                multiplier=evaluated(multiplier, plan),
            )

        if drops:
            return without_complement(plan.arms, explored.tally, explored.estimate, rank, optimism)
        subspaces = Subspaces.of(explored.estimate, rank)
        ridges = subspaces.by_block(inner=inside, cross=inside, complement=outside)
        return optimism(plan.arms, explored.tally, ridges, subspaces)

    length = DefaultLength(default_length) if exploration is None else exploration
    blueprint = Blueprint(design, estimator, length, refine, tol)
    if not drops:
        return frame(blueprint._replace(check_arms=_check_room_for_the_complement))
    on_factors = FactoredFit(rank, noise, lambda plan: norm_bound * Units.of(plan.arms).arm)
    return frame(blueprint._replace(drops_complement=True, default_on_factors=on_factors))


def _is_dropped(complement: str) -> bool:
    if complement not in ("keep", "drop"):
        raise ValueError(f'complement must be "keep" or "drop", not {complement!r}.')
    return complement == "drop"


def _check_room_for_the_complement(arms: ArmSet) -> None:
    if arms._are_pairs:
        arms._check_gram_fits('use lpa_estr or explore_then_refine with complement="drop"')


@algorithm
def explore_first(
    design: DesignOfArms,
    estimator: Callable[..., Any] | Estimator,
    exploration: NumberOrRule,
    then: Callable[[Explored], Phase],
    *,
    tol: float | None = None,
    complement: str = "keep",
) -> Frame:
    """Pull n₀ arms from a design, estimate Θ*, and then play the phase that `then(explored)` gives.

    The other arguments are those of `explore_then_commit`. The estimator takes any rewards as numbers. On
    changing arms the run keeps every round, so its horizon cannot be traced. If your phase comes from
    `without_complement`, pass `complement="drop"`, and the exploration is that of `explore_then_refine` with
    that option.

    Examples:
        >>> def then(explored):
        ...     ridge = lpa.parts.Ridge.start(explored.plan.arms, tally=explored.tally)
        ...     return lpa.parts.Optimism(ridge, noise=1.0, delta=0.1, offset=1.0)
        >>> policy = lpa.parts.explore_first("uniform", lpa.parts.least_squares(1), 600, then)
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, policy, bandit, 5000).recommended)
        5
    """
    drops = _is_dropped(complement)
    return frame(
        Blueprint(design, estimator, exploration, then, tol, tally_keeps_rounds=True, drops_complement=drops)
    )
