"""The stages of one seed: instance, design, samples and estimate. Those of a policy are in `playing`.

Each is a function of the seed's key, the results of earlier stages, and numbers. It holds only what shapes
its program, and equal stages share one: across the cells of a grid, the methods, and the studies of a
collection.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.arms.fisher import linearised
from lpa_jax.arms.weights import Weights
from lpa_jax.automatic.calling import call, default_penalty
from lpa_jax.automatic.named import caller_of
from lpa_jax.bandits.bandit import Bandit
from lpa_jax.design import optimal
from lpa_jax.design.optimal import optimal_design
from lpa_jax.design.posing import oriented
from lpa_jax.estimators.estimate import matrix_of
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples, count, head
from lpa_jax.estimators.sampling import sample
from lpa_jax.estimators.unsized import Unsized
from lpa_jax.parts.exploration import solve_design
from lpa_jax.status import Status
from lpa_jax.studies import measures, methods
from lpa_jax.studies.description import Problem
from lpa_jax.studies.instances import Origin, draw_instance

Numbers = dict[str, Any]


class Scores(NamedTuple):
    values: Array
    """Shape (points, measures). The points are sample sizes or checkpoints."""
    converged: Array
    """Whether every solver behind them converged, shape (points,)."""


def play_key(key: Array) -> Array:
    return jax.random.split(key)[1]


@dataclasses.dataclass(frozen=True)
class Instance:
    identity: tuple[Any, ...]
    """Everything in the other fields that shapes the program."""
    problem: Problem = dataclasses.field(compare=False)
    dtype: str
    origin: Origin = dataclasses.field(compare=False)

    def __call__(self, key: Array, earlier: tuple[()], numbers: Numbers) -> Bandit:
        options = {**self.problem.options, **numbers["options"]}
        problem = self.problem.model_copy(update={**numbers, "options": options})
        return draw_instance(jax.random.split(key)[0], problem, self.dtype, self.origin)


class Designed(NamedTuple):
    weights: Weights
    scores: Scores
    """The optimal value, oriented so that smaller is better: B_min, 1/C_min, and so on."""


@dataclasses.dataclass(frozen=True)
class OwnCriterion:
    """The design that minimises a user's function of Q, or G or XY for a user's targets."""

    criterion: Any
    """The function, or the name "G" or "XY"."""
    tol: float
    targets: Any = dataclasses.field(default=None, compare=False, repr=False)
    """An array, or a function of the arms."""
    targets_identity: Any = None
    """The array's digest, or the function. Designs are compared by it, since an array is not hashable."""

    def __call__(self, arms: Any) -> optimal.Design:
        targets = self.targets(arms) if callable(self.targets) else self.targets
        return optimal_design(arms, self.criterion, self.tol, targets=targets)


@dataclasses.dataclass(frozen=True)
class Design:
    criterion: Any
    """A name, a user's function of the arms, or an `OwnCriterion`."""
    scored: bool
    """Whether its value is the study's result."""

    def __call__(self, key: Array, earlier: tuple[Bandit], numbers: Numbers) -> Designed | Scores:
        arms = earlier[0].arms
        if self.criterion == "uniform":
            return Designed(
                jnp.ones(len(arms), arms.dtype), Scores(jnp.ones((1, 1), arms.dtype), jnp.ones(1, bool))
            )
        if isinstance(self.criterion, OwnCriterion):
            design = self.criterion(arms)
            value = design.value
        elif callable(self.criterion):
            solved = solve_design(self.criterion, jax.random.fold_in(key, 4), arms, None)
            return Designed(
                solved.weights,
                Scores(jnp.ones((1, 1), arms.dtype), (solved.status == Status.CONVERGED)[None]),
            )
        else:
            design = optimal_design(arms, self.criterion, numbers["tol"])
            value = oriented(self.criterion, design.value)
        scores = Scores(value[None, None], design.converged[None])
        return scores if self.scored else Designed(design.weights, scores)


@dataclasses.dataclass(frozen=True)
class Sampling:
    n: int

    def __call__(self, key: Array, earlier: tuple[Bandit, Designed], numbers: Numbers) -> Samples:
        (bandit, design), n = earlier, self.n
        if bandit.available is not None:
            raise ValueError("an estimator's samples have no rounds, so its bandit cannot have masks.")
        return sample(
            play_key(key),
            bandit.arms,
            design.weights,
            bandit.theta,
            n,
            **_responses(bandit),
        )


def _responses(bandit: Bandit) -> dict[str, Any]:
    if bandit.family.noise_known:
        return {"family": bandit.family}
    return {"noise": bandit.noise, "distribution": bandit.distribution}


def _in_two_stages(key: Array, samples: Samples, bandit: Bandit, options: dict[str, Any]) -> tuple[Any, Any]:
    """GL-LowPopArt: a pilot from the first half, and a second half drawn anew from its design."""
    samples, n, options = samples._with_padding(), count(samples), dict(options)
    first = samples.replace(size=n // 2)
    penalty = options.pop("penalty", default_penalty(first, methods.known_of(bandit)))
    pilot = nuclear_least_squares(first, penalty)
    design = optimal_design(linearised(bandit.arms, pilot.matrix, bandit.family), tol=1e-3)
    drawn = sample(
        key, bandit.arms, design.weights, bandit.theta, -(-len(samples.index) // 2), **_responses(bandit)
    )
    found = call(gl_lowpopart, options, drawn.replace(size=n - n // 2), pilot.matrix)
    return found, pilot.converged & design.converged


@dataclasses.dataclass(frozen=True)
class OfMethod:
    function: Any = dataclasses.field(compare=False)
    fixed: dict[str, Any] = dataclasses.field(compare=False)
    """The options that are not traced."""
    identity: tuple[int, str]
    """A hashable stand-in for `function` and `fixed`, by which equal stages are recognised."""


@dataclasses.dataclass(frozen=True)
class Estimation(OfMethod):
    """The errors and the rank on nested samples, in the order of `description.MEASURES`, then the user's."""

    sizes: tuple[int, ...]
    own_measures: tuple[Any, ...]

    def __call__(self, key: Array, earlier: tuple[Bandit, Designed, Samples], numbers: Numbers) -> Scores:
        (bandit, design, samples), options = earlier, {**self.fixed, **numbers["options"]}
        caller = caller_of(self.function)
        known, own_key = methods.known_of(bandit), jax.random.fold_in(key, 2)

        def scored(samples: Samples) -> Scores:
            if caller.needs_a_pilot:
                result, solved = _in_two_stages(own_key, samples, bandit, options)
            else:
                result = caller.told(own_key, samples, options, known)
                solved = getattr(result, "converged", True)
            matrix = matrix_of(result, bandit.arms)
            values = list(measures.errors(result, matrix, bandit.theta).values())
            values += [measures.own(function, matrix, bandit) for function in self.own_measures]
            converged = design.scores.converged[0] & solved
            return Scores(jnp.stack(values).astype(bandit.arms.dtype), converged)

        return _at_each_size(scored, samples, self.sizes)


def _at_each_size(scored: Callable[[Samples], Scores], samples: Samples, sizes: tuple[int, ...]) -> Scores:
    """One trace serves all sizes, unless the estimator reads the arrays, which must then have no padding."""
    if len(sizes) == 1:
        return jax.tree.map(lambda x: x[None], scored(head(samples, sizes[0])))
    reads_arrays = []

    @jax.jit
    def at_a_traced_size(n: Array) -> Scores:
        unsized = Unsized.of(samples.replace(size=n), sizes[0], arm_for_each=False)
        scores = scored(unsized)
        reads_arrays.append(unsized.was_read)
        return scores

    jax.eval_shape(at_a_traced_size, np.int32(0))
    if not any(reads_arrays):
        return lax.map(at_a_traced_size, np.array(sizes, np.int32))
    return jax.tree.map(lambda *each: jnp.stack(each), *(scored(head(samples, n)) for n in sizes))
