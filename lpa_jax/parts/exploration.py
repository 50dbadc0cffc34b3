"""What a frame explores: its design, solved, and its length."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from lpa_jax._jax import precise
from lpa_jax._nodes import Node
from lpa_jax.arms.changing import ChangingArms, are_large_changing_pairs
from lpa_jax.arms.sets import ArmSet, BilinearArms
from lpa_jax.arms.weights import ProductWeights, Weights, as_weights, flat, normalised
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.design.inverse import invert
from lpa_jax.design.names import CRITERIA
from lpa_jax.design.optimal import Design, optimal_design
from lpa_jax.linalg.kernels import eigvalsh, singular_values
from lpa_jax.linalg.spectral import top_eigenvalue
from lpa_jax.status import Status, status_of

TOL = 1e-3
DesignOfArms: TypeAlias = str | Callable[..., Any]


class RoundRobin(Node):
    """What a design may return in place of weights: arms to pull in turn, over and over.

    Attributes:
        arms: Their numbers, in an array of any shape. One that is out of range says that the arms do not
            span.

    Examples:
        >>> design = lambda arms: lpa.parts.RoundRobin(np.array([1, 0]))
        >>> policy = lpa.policies.explore_then_commit(design, lpa.parts.nuclear_norm(), exploration=4)
        >>> bandit = lpa.Bandit(lpa.arms.entries(1, 2), [[0, 1]])
        >>> lpa.simulate(key, policy, bandit, 4, history=True).arm.tolist()
        [1, 0, 1, 0]
    """

    arms: Array


class SolvedDesign(Node):
    """A design on given arms."""

    weights: Weights
    status: Array
    criterion: str | None = None
    value: Array | None = None
    """The value of the criterion."""
    cycle: Array | None = None


class Exploration(Node):
    """What a frame explores. Its rules and the estimators of `from_tally` get this.

    On changing bilinear arms with d1·d2 above 1,024, the measures of Q take it for the Kronecker product of
    the two sides' second moments.

    Attributes:
        arms: The arms or, if they change, a sample of them.
        horizon: T.
        length: n₀. The rule that sets it finds `None` here.
        on_design: False if the pulls have not all followed the design, as under a mask or in a log.

    Examples:
        >>> rule = lambda plan: plan.hardness * plan.horizon**0.5  # B_min is 18
        >>> estimator = lpa.parts.lowpopart(1, noise=1, reward_bound=1)
        >>> policy = lpa.policies.explore_then_commit("B", estimator, exploration=rule)
        >>> round(int(policy.init(key, lpa.arms.entries(2, 3), 10_000).phases[0].length), -1)
        1800
    """

    arms: ArmSet
    horizon: Array
    length: Array
    on_design: bool
    _design: SolvedDesign

    @property
    def weights(self) -> Weights:
        """The design's weights, which sum to one."""
        return self._design.weights

    @property
    def round_robin(self) -> Array | None:
        """The arms of the design's `RoundRobin`, if it is one."""
        return self._design.cycle

    @property
    @precise
    def hardness(self) -> Array:
        """B(Q) of the design. Under the B design that is B_min."""
        if self._design.criterion == "B":
            return jnp.asarray(self._design.value)
        return top_eigenvalue(invert(*self._structured).traces(self.arms.shape))

    @property
    @precise
    def c_min(self) -> Array:
        """λmin(Q) of the design. Under the E design that is C_min."""
        if self._design.criterion == "E":
            return jnp.asarray(self._design.value)
        return self._product(lambda arms, weights: singular_values(inverse_root(arms, weights))[0] ** -2)

    @property
    @precise
    def score_variance(self) -> Array:
        """M, the largest diagonal entry of Q⁻¹. It is the largest mean square of an entry of `Q⁻¹a`."""
        return self._product(lambda arms, weights: jnp.sum(inverse_root(arms, weights) ** 2, axis=1).max())

    @property
    @precise
    def c_max(self) -> Array:
        """λmax(Q) of the design."""
        return self._product(lambda arms, weights: eigvalsh(arms.gram(weights))[-1])

    @property
    def least_length(self) -> int:
        """The least n₀ for a default rule: d1·d2, and on changing arms twice that.

        There an estimator inverts the covariance of the pulled arms, which errs most at d1·d2 of them.
        """
        return least_length(self.arms)

    @property
    def _structured(self) -> tuple[ArmSet, Weights]:
        """The arms and the weights, with Q in Kronecker form where it has that form or is too large."""
        if are_large_changing_pairs(self.arms):
            return self.arms.as_product(flat(self.weights))
        is_uniform = self._design.criterion == "uniform"
        return self.arms, self.arms._uniform_weights() if is_uniform else self.weights

    def _product(self, measure: Callable[[ArmSet, Array], Array]) -> Array:
        """A measure of Q that, for a Kronecker product, is the product of those of its factors."""
        arms, weights = self._structured
        if not isinstance(weights, ProductWeights):
            return measure(arms, weights)
        rows, columns = arms._sides()
        return measure(rows, weights.rows) * measure(columns, weights.columns)


def least_length(arms: ArmSet) -> int:
    return arms.dimension * (2 if arms.changing else 1)


def check_design(design: Any, tol: Any) -> None:
    if not (
        callable(design) or isinstance(design, SolvedDesign) or _is_named(design, (*CRITERIA, "uniform"))
    ):
        given = repr(design) if isinstance(design, str) else f"a {type(design).__name__}"
        raise ValueError(
            f'design must be "B", "E", "A", "D", "G", "XY", "uniform" or a function from arms to weights, '
            f"not {given}."
        )
    if tol is not None and not _is_named(design, CRITERIA):
        raise ValueError('tol is for the designs "B", "E", "A", "D", "G" and "XY"; leave it out.')


def _is_named(design: Any, names: tuple[str, ...]) -> bool:
    return isinstance(design, str) and design in names


def solve_design(
    design: DesignOfArms | SolvedDesign, key: Array, arms: ArmSet, tol: Any, product: bool = False
) -> SolvedDesign:
    """With `product`, a criterion on fixed bilinear arms is solved among product designs, if it can be."""
    if isinstance(design, SolvedDesign):
        return design
    if design == "uniform":
        return SolvedDesign(
            jnp.full(len(arms), 1 / len(arms), arms.dtype), jnp.int32(Status.CONVERGED), design
        )
    if isinstance(arms, ChangingArms):
        return _for_changing_arms(design, key, arms, tol)
    if isinstance(design, str):
        is_product = product and isinstance(arms, BilinearArms) and design != "XY"
        found = optimal_design(arms, design, TOL if tol is None else tol, product=is_product or None)
        return SolvedDesign(found.weights, status_of(found), criterion=design, value=found.value)
    made = design(arms, key=key) if "key" in inspect.signature(design).parameters else design(arms)
    if isinstance(made, RoundRobin):
        return _from_cycle(jnp.asarray(made.arms), arms)
    weights = as_weights(arms, made.weights if isinstance(made, Design) else made)
    return SolvedDesign(normalised(weights, arms.dtype), status_of(made))


def _from_cycle(cycle: Array, arms: ArmSet) -> SolvedDesign:
    if not cycle.size or not jnp.issubdtype(cycle.dtype, jnp.integer):
        raise ValueError(
            f"RoundRobin needs the numbers of one or more arms, not {cycle.dtype} {cycle.shape}."
        )
    weights = jnp.zeros(len(arms), arms.dtype).at[cycle].add(1 / cycle.size)
    in_range = jnp.all((cycle >= 0) & (cycle < len(arms)))
    return SolvedDesign(jnp.where(in_range, weights, jnp.nan), jnp.int32(0), cycle=cycle.astype(jnp.int32))


def _for_changing_arms(design: DesignOfArms, key: Array, arms: ChangingArms, tol: Any) -> SolvedDesign:
    """Solve the design of each sampled round, and pool them. They stand for the rounds to come."""
    if isinstance(design, str) and len(arms.rounds) < arms.dimension:
        raise unspanned_rounds(arms)
    if design == "XY":
        arms._check_gram_fits('use the design "uniform"')  # No XY design is a product, so each needs Q whole.
    each = arms.for_each_round(lambda offered: solve_design(design, key, offered, tol))
    if each.cycle is not None:
        raise ValueError("A round robin, as in estr, cannot run on arms that change from round to round.")
    return SolvedDesign(normalised(flat(each.weights).ravel()), each.status.max())


def unspanned_rounds(arms: ChangingArms) -> ValueError:
    k, d1, d2 = arms.rounds.shape
    return ValueError(
        f"A round's {k:,} arms do not span the {d1}×{d2} matrices, so they have no such design; use "
        'explore_then_commit or explore_then_refine with design="uniform".'
    )
