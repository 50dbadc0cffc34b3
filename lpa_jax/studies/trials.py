"""The stages of one seed: instance, design, samples, and an estimate or a run of a policy.

Each is a function of the seed's key, the results of earlier stages, and numbers. It holds only what shapes
its program, and equal stages share one: across the cells of a grid, the methods, and the studies of a
collection.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import replace
from lpa_jax.arms.fisher import linearised
from lpa_jax.arms.weights import Weights
from lpa_jax.bandits.environment import Bandit
from lpa_jax.bandits.protocol import Start
from lpa_jax.bandits.simulation import Opened, Trace, checkpoint_steps, finish_run, open_run, simulate
from lpa_jax.design import optimal
from lpa_jax.design.optimal import optimal_design, oriented
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.estimators.samples import Samples, count, head
from lpa_jax.estimators.sampling import sample
from lpa_jax.families import GAUSSIAN
from lpa_jax.linalg.kernels import singular_values
from lpa_jax.studies import methods, notebook_lengths
from lpa_jax.studies.description import Problem
from lpa_jax.studies.instances import Origin, draw_instance

Numbers = dict[str, Any]


class Scores(NamedTuple):
    values: Array
    """Shape (points, measures). The points are sample sizes or checkpoints."""
    converged: Array
    """Whether every solver behind them converged, shape (points,)."""


def _play_key(key: Array) -> Array:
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
    """The optimum, turned so that smaller is better: B_min, 1/C_min, and so on."""


@dataclasses.dataclass(frozen=True)
class Design:
    criterion: str
    scored: bool
    """Whether its value is the study's result."""

    def __call__(self, key: Array, earlier: tuple[Bandit], numbers: Numbers) -> Designed | Scores:
        arms = earlier[0].arms
        if self.criterion == "uniform":
            return Designed(
                jnp.ones(len(arms), arms.dtype), Scores(jnp.ones((1, 1), arms.dtype), jnp.ones(1, bool))
            )
        design = optimal_design(arms, self.criterion, numbers["tol"])
        scores = Scores(oriented(self.criterion, design.value)[None, None], design.converged[None])
        return scores if self.scored else Designed(design.weights, scores)


@dataclasses.dataclass(frozen=True)
class Sampling:
    n: int

    def __call__(self, key: Array, earlier: tuple[Bandit, Designed], numbers: Numbers) -> Samples:
        (bandit, design), n = earlier, self.n
        return sample(
            _play_key(key),
            bandit.arms,
            design.weights,
            bandit.theta,
            n,
            **_responses(bandit),
        )


def _responses(bandit: Bandit) -> dict[str, Any]:
    if bandit.family is GAUSSIAN:
        return {"noise": bandit.noise, "distribution": bandit.distribution}
    return {"family": bandit.family}


def _in_two_stages(key: Array, samples: Samples, bandit: Bandit, options: dict[str, Any]) -> tuple[Any, Any]:
    """GL-LowPopArt: a pilot from the first half, and a second half drawn anew from its design."""
    n, options = count(samples), dict(options)
    first = replace(samples, size=n // 2)
    penalty = options.pop("penalty", methods.default_penalty(first, methods.known_of(bandit)))
    pilot = nuclear_least_squares(first, penalty)
    design = optimal_design(linearised(bandit.arms, pilot.matrix, bandit.family), tol=1e-3)
    drawn = sample(
        key, bandit.arms, design.weights, bandit.theta, -(-len(samples.index) // 2), **_responses(bandit)
    )
    found = methods.call(gl_lowpopart, options, replace(drawn, size=n - n // 2), pilot.matrix)
    return found, pilot.converged & design.converged


@dataclasses.dataclass(frozen=True)
class _Method:
    function: Any = dataclasses.field(compare=False)
    fixed: dict[str, Any] = dataclasses.field(compare=False)
    """The options that are not traced."""
    identity: tuple[int, str]
    """Stands for those two, which may not be hashable."""


@dataclasses.dataclass(frozen=True)
class Estimation(_Method):
    """The errors and the rank on nested samples, in the order of `description.MEASURES`."""

    sizes: tuple[int, ...] | None
    """`None` if they are among the numbers. A user's estimator need not honour `Samples.size`."""

    def __call__(self, key: Array, earlier: tuple[Bandit, Designed, Samples], numbers: Numbers) -> Scores:
        (bandit, design, samples), options = earlier, {**self.fixed, **numbers["options"]}
        known, own_key = methods.known_of(bandit), jax.random.fold_in(key, 2)

        def scored(samples: Samples) -> Scores:
            if self.function is gl_lowpopart:
                result, solved = _in_two_stages(own_key, samples, bandit, options)
            else:
                result = methods.estimate(own_key, self.function, options, samples, known)
                solved = getattr(result, "converged", True)
            matrix = methods.matrix_of(result, bandit.theta.shape)
            error = singular_values(matrix - bandit.theta)
            values = [error.sum(), jnp.linalg.norm(error), error[0], _rank(result, matrix)]
            converged = design.scores.converged[0] & solved
            return Scores(jnp.stack(values).astype(bandit.theta.dtype), converged)

        if self.sizes is None:
            return lax.map(lambda n: scored(replace(samples, size=n)), numbers["sizes"])
        return jax.tree.map(lambda *each: jnp.stack(each), *(scored(head(samples, n)) for n in self.sizes))


def _rank(result: Any, matrix: Array) -> Array:
    if hasattr(result, "rank"):
        return jnp.asarray(result.rank)
    values = singular_values(matrix)
    return jnp.sum(values > 4 * max(matrix.shape) * jnp.finfo(values.dtype).eps * values[0])


@dataclasses.dataclass(frozen=True)
class Play(_Method):
    """The regret of a user's policy at checkpoints. It is promised a Python integer as its horizon."""

    rank: int
    checkpoints: int
    horizon: int

    def __call__(self, key: Array, earlier: tuple[Bandit], numbers: Numbers) -> Scores:
        policy = methods.make_policy(self.function, {**self.fixed, **numbers["options"]}, self.rank, *earlier)
        return _regret(simulate(_play_key(key), policy, *earlier, self.horizon, checkpoints=self.checkpoints))


@dataclasses.dataclass(frozen=True)
class PolicyDesign:
    """The design that a built-in policy explores from. Policies and horizons share it."""

    criterion: str

    def __call__(self, key: Array, earlier: tuple[Bandit], numbers: Numbers) -> optimal.Design:
        return optimal_design(earlier[0].arms, self.criterion, numbers["tol"])


@dataclasses.dataclass(frozen=True)
class Opening(_Method):
    """A built-in policy up to its last phase: much code that runs once."""

    rank: int
    checkpoints: int

    def __call__(self, key: Array, earlier: tuple[Any, ...], numbers: Numbers) -> Opened:
        """`earlier` holds the instance and then, if the policy has one, its design."""
        bandit, options, key = earlier[0], {**self.fixed, **numbers["options"]}, _play_key(key)
        horizon, solved = numbers["horizon"], {"design": earlier[1]} if earlier[1:] else {}
        if isinstance(options.get("exploration"), str):
            slip = jax.random.fold_in(key, 1)
            policy = notebook_lengths.policy(
                self.function, options, slip, bandit, self.rank, horizon, **solved
            )
        else:
            policy = methods.make_policy(self.function, options, self.rank, bandit)
        first, rest = jax.random.split(key)
        assert isinstance(policy.init, Start)
        state = policy.init(first, bandit.arms, horizon, **solved)
        return open_run(rest, policy, state, bandit, checkpoint_steps(horizon, self.checkpoints))


@dataclasses.dataclass(frozen=True)
class Finish:
    """The last phase, and so the regret: little code that runs often."""

    def __call__(self, key: Array, earlier: tuple[Bandit, Opened], numbers: Numbers) -> Scores:
        bandit, opened = earlier
        return _regret(finish_run(jax.random.split(_play_key(key))[1], opened, bandit))


def _regret(trace: Trace) -> Scores:
    return Scores(trace.regret[:, None], jnp.broadcast_to(trace.converged, trace.regret.shape))
