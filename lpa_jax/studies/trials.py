"""The steps of one seed: instance, design, samples and estimate. That of a policy is in `playing`.

Each is a function of the seed's key, the results of earlier steps, and numbers. Its fields hold only what
shapes its program, so equal steps are traced once for all cells and methods.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
    """Shape (points, measures). The points are checkpoints or batches, or there is one."""
    converged: Array
    """Whether every solver behind them converged, shape (points,)."""


def play_key(key: Array) -> Array:
    return jax.random.split(key)[1]


class Instance(NamedTuple):
    problem: dict[str, Any]
    """The keys of the problem that shape the program."""
    dtype: str
    origin: Origin

    def __call__(self, key: Array, earlier: tuple[()], numbers: Numbers) -> Bandit:
        options = {**self.problem["options"], **numbers["options"]}
        keys: Numbers = self.problem | numbers | {"options": options}
        problem = Problem.model_construct(**keys)
        return draw_instance(jax.random.split(key)[0], problem, self.dtype, self.origin)


class Designed(NamedTuple):
    weights: Weights
    scores: Scores
    """The optimal value, oriented so that smaller is better: B_min, 1/C_min, and so on."""


class OwnCriterion(NamedTuple):
    """The design that minimises a user's function of Q, or G or XY for a user's targets."""

    criterion: Any
    """The function, or the name "G" or "XY"."""
    tol: float
    targets: Any = None
    """An array, or a function of the arms."""

    def __call__(self, arms: Any) -> optimal.Design:
        targets = self.targets(arms) if callable(self.targets) else self.targets
        return optimal_design(arms, self.criterion, self.tol, targets=targets)


class Design(NamedTuple):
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


class Sampling(NamedTuple):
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


class ReadsArrays(Exception):
    """An estimator has read the arrays of samples whose number is traced. They must then have no padding."""


class Estimation(NamedTuple):
    """The errors and the rank, in the order of `description.MEASURES`, and then the user's measures."""

    function: Any
    fixed: dict[str, Any]
    """The options that are not traced."""
    own_measures: tuple[Any, ...]
    size: int
    """How many of the samples it takes. If the numbers have a "size", this is the least of that."""

    def __call__(self, key: Array, earlier: tuple[Bandit, Designed, Samples], numbers: Numbers) -> Scores:
        (bandit, design, drawn), options = earlier, {**self.fixed, **numbers["options"]}
        caller, own_key = caller_of(self.function), jax.random.fold_in(key, 2)
        if "size" in numbers:
            samples: Samples = Unsized.of(drawn.replace(size=numbers["size"]), self.size, arm_for_each=False)
        else:
            samples = head(drawn, self.size)

        if caller.needs_a_pilot:
            result, solved = _in_two_stages(own_key, samples, bandit, options)
        else:
            result = caller.told(own_key, samples, options, methods.known_of(bandit))
            solved = getattr(result, "converged", True)
        if isinstance(samples, Unsized) and samples.was_read:
            raise ReadsArrays

        matrix = matrix_of(result, bandit.arms)
        values = list(measures.errors(result, matrix, bandit.theta).values())
        values += [measures.own(function, matrix, bandit) for function in self.own_measures]
        return Scores(jnp.stack(values).astype(bandit.arms.dtype)[None], design.scores.converged & solved)
