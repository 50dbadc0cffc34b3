"""The step of one seed that runs a policy."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpa_jax.automatic.calling import call
from lpa_jax.automatic.named import caller_of
from lpa_jax.bandits.bandit import Bandit
from lpa_jax.bandits.environment import Environment
from lpa_jax.bandits.epochs import WithCounts
from lpa_jax.bandits.offer import first_best
from lpa_jax.bandits.policy import Policy
from lpa_jax.bandits.simulation import simulate
from lpa_jax.design.names import CRITERIA
from lpa_jax.estimators.samples import Samples
from lpa_jax.parts.exploration import SolvedDesign, solve_design
from lpa_jax.studies import instances, measures, methods, notebook_lengths
from lpa_jax.studies.trials import Numbers, Scores, play_key

ENVIRONMENT = "environment."
"""The prefix of the options that go to the environment, and not to the policy."""


class Parts(NamedTuple):
    """The loaded design, estimator, environment and measures that a method names beside its policy."""

    design: Any
    estimator: Any
    estimator_options: dict[str, Any]
    environment: Any
    offered: Any
    """If the arms change: the name of their generator, and their number in a round."""
    measures: tuple[Any, ...]
    """Each measure is a built-in name, or a user's function."""


class Play(NamedTuple):
    function: Any
    fixed: dict[str, Any]
    """The options that are not traced."""
    parts: Parts
    rank: int
    checkpoints: int
    horizon: int | None
    """If it is `None`, the horizon is among the numbers."""

    def __call__(self, key: Array, earlier: tuple[Any, ...], numbers: Numbers) -> Scores:
        """`earlier` holds the instance and then, if it has been solved beforehand, the policy's design."""
        bandit, options = earlier[0], {**self.fixed, **numbers["options"]}
        environment = self._environment(jax.random.fold_in(key, 3), bandit, options)
        options = {name: value for name, value in options.items() if not name.startswith(ENVIRONMENT)}
        overrides = {} if self.parts.design is None else {"design": self.parts.design}
        if overrides and self.parts.design not in CRITERIA and "tol" not in options:
            overrides["tol"] = None
        if self.parts.estimator is not None:
            overrides["estimator"] = self._estimator(jax.random.fold_in(key, 2), bandit)
        policy = _policy(self.function, options, play_key(key), bandit, self.rank, **overrides)
        if earlier[1:]:
            policy = methods.with_parts(policy, design=earlier[1], tol=None)

        measured = WithCounts(functools.partial(self._measured, policy, bandit, environment))
        trace = simulate(
            play_key(key),
            policy,
            environment,
            self.horizon or numbers["horizon"],
            checkpoints=self.checkpoints,
            record=measured if self.parts.measures else None,
        )
        values = trace.regret[:, None] if trace.records is None else jnp.c_[trace.regret, trace.records]
        return Scores(values, jnp.broadcast_to(trace.converged, trace.regret.shape))

    def _environment(self, key: Array, bandit: Bandit, options: dict[str, Any]) -> Environment:
        if self.parts.offered:
            return instances.with_new_arms(bandit, *self.parts.offered)
        if self.parts.environment is None:
            return bandit
        own = {
            name.removeprefix(ENVIRONMENT): value
            for name, value in options.items()
            if name.startswith(ENVIRONMENT)
        }
        made = call(self.parts.environment, own, bandit, key=key)
        if not isinstance(made, Environment):
            raise ValueError(f"the environment must return an lpa.Environment, not a {type(made).__name__}.")
        return made

    def _estimator(self, key: Array, bandit: Bandit) -> Any:
        """The policy's estimator.

        It gets the same known quantities as in a study of estimators, and the rank.
        """
        caller, options = caller_of(self.parts.estimator), self.parts.estimator_options

        def estimator(samples: Samples) -> Any:
            return caller.told(key, samples, options, methods.known_of(bandit), rank=self.rank)

        return estimator

    def _measured(
        self, policy: Policy, bandit: Bandit, environment: Environment, state: Any, counts: Array
    ) -> Array:
        """The recorded measures of a state. A policy with no estimate is measured on a matrix of NaN."""
        estimate = None if policy.estimate is None else policy.estimate(state)
        matrix = jnp.full_like(bandit.theta, jnp.nan) if estimate is None else estimate
        most_pulled = first_best(counts.astype(bandit.arms.dtype)) if estimate is None else None
        values = [
            measures.own(measure, matrix, environment, state=state)
            if callable(measure)
            else measures.of_a_policy(measure, matrix, environment, state, most_pulled)
            for measure in self.parts.measures
        ]
        return jnp.stack(values).astype(bandit.arms.dtype)


class PolicyDesign(NamedTuple):
    """The design that a built-in policy explores from. Policies and horizons share it."""

    criterion: str
    product: bool

    def __call__(self, key: Array, earlier: tuple[Bandit], numbers: Numbers) -> SolvedDesign:
        return solve_design(self.criterion, key, earlier[0].arms, numbers["tol"], self.product)


def _policy(
    factory: Any, options: dict[str, Any], key: Array, bandit: Bandit, rank: int, **parts: Any
) -> Policy:
    if factory in methods.POLICIES.values() and methods.is_rule("exploration", options.get("exploration")):
        policy = notebook_lengths.policy(factory, options, jax.random.fold_in(key, 1), bandit, rank)
        return methods.with_parts(policy, **parts)
    return methods.make_policy(factory, options, rank, bandit, **parts)
