"""From a study to its trials: pure functions of a key, each filling part of the (method, x) table."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import replace
from lpa_jax.bandits.environment import Bandit
from lpa_jax.bandits.phases import origin_of
from lpa_jax.bandits.protocol import Policy
from lpa_jax.bandits.simulation import checkpoint_steps, simulate
from lpa_jax.design.optimal import optimal_design, oriented
from lpa_jax.estimators.samples import Samples, head, sample
from lpa_jax.linalg.kernels import svd
from lpa_jax.studies import methods, notebook_lengths
from lpa_jax.studies.data import Source
from lpa_jax.studies.description import Method, Problem, Study
from lpa_jax.studies.instances import draw_instance

Scores = tuple[Array, Array]
"""Values, and whether every solver behind them converged."""


class Trial(NamedTuple):
    run: Callable[[Array], Scores]
    rows: slice
    columns: slice


def x_values(study: Study) -> list[Any]:
    problem = study.problem
    assert problem is not None
    if study.grid.given:
        return study.grid.given[study.axis]
    if problem.horizon is not None:
        return checkpoint_steps(problem.horizon, min(problem.checkpoints, problem.horizon)).tolist()
    return [problem.samples or max(problem.shape or ())]


def make_trials(study: Study, folder: Path, source: Source | None) -> list[Trial]:
    """One trial for each shape and, among bandits, for each policy, so that they compile side by side."""
    assert study.problem is not None
    xs, everything = x_values(study), slice(None)
    problems = [(study.problem, everything)]
    if study.axis in study.grid.given and study.axis in ("dimension", "noise"):
        changes = [{"shape": [x, x]} if study.axis == "dimension" else {"noise": x} for x in xs]
        problems = [(study.problem.model_copy(update=c), slice(i, i + 1)) for i, c in enumerate(changes)]
    kind = "policy" if study.task == "bandit" else "estimator"
    names = {m.name: getattr(m, kind) for m in study.methods if getattr(m, kind)}
    functions = {method: methods.resolve(name, kind, folder) for method, name in names.items()}
    groups = [slice(i, i + 1) for i in range(len(study.methods))] if study.task == "bandit" else [everything]
    score = {"recovery": _recovery, "bandit": _bandit, "design": _design}[study.task]

    def trial(problem: Problem, chosen: list[Method]) -> Callable[[Array], Scores]:
        def run(key: Array) -> Scores:
            instance, play = jax.random.split(key)
            bandit = draw_instance(instance, problem, study.dtype, source)
            scores = list(score(play, study, problem, bandit, chosen, functions))
            return jnp.stack([value for value, _ in scores]), jnp.stack([good for _, good in scores])

        return run

    return [Trial(trial(p, study.methods[rows]), rows, columns) for p, columns in problems for rows in groups]


@contextlib.contextmanager
def _blamed_on(method: Method) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's method may raise anything while it is traced
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        raise ValueError(
            f"Method {method.name!r}: {kind}{str(error).strip().partition(chr(10))[0]}"
        ) from error


def _recovery(
    key: Array,
    study: Study,
    problem: Problem,
    bandit: Bandit,
    chosen: list[Method],
    functions: dict[str, Any],
) -> Iterator[Scores]:
    """The nuclear-norm error on nested samples. Methods with the same design share them."""
    arms, theta = bandit.arms, bandit.theta
    sizes = study.grid.samples or [problem.samples or 0]
    known = methods.Known(bandit.noise, jnp.abs(arms.values(theta)).max())
    drawn = {}
    for name in dict.fromkeys(method.design for method in chosen):
        design = None if name == "uniform" else optimal_design(arms, name, study.tol)
        weights = jnp.ones(len(arms), arms.dtype) if design is None else design.weights
        samples = sample(
            key, arms, weights, theta, sizes[-1], bandit.noise, distribution=bandit.distribution.func
        )
        drawn[name] = samples, jnp.bool_(True) if design is None else design.converged

    def errors(method: Method) -> Scores:
        samples, designed = drawn[method.design]

        def error(samples: Samples) -> Scores:
            result = methods.estimate(functions[method.name], method.options, samples, known)
            difference = methods.matrix_of(result, theta.shape) - theta
            return svd(difference)[1].sum(), designed & getattr(result, "converged", True)

        if len(sizes) == 1 or method.own_code:  # theirs need not honour `size`
            return jax.tree.map(lambda *each: jnp.stack(each), *(error(head(samples, n)) for n in sizes))
        return lax.map(lambda n: error(replace(samples, size=n)), jnp.array(sizes, jnp.int32))

    for method in chosen:
        with _blamed_on(method):
            scores = errors(method)
        yield scores


def _bandit(
    key: Array,
    study: Study,
    problem: Problem,
    bandit: Bandit,
    chosen: list[Method],
    functions: dict[str, Any],
) -> Iterator[Scores]:
    """The regret at checkpoints or, along a grid, at the horizon."""
    (method,) = chosen
    with _blamed_on(method):
        if isinstance(method.options.get("exploration"), str) and not method.own_code:
            policy = notebook_lengths.policy(method, jax.random.fold_in(key, 1), bandit, problem)
        else:
            policy = methods.make_policy(functions[method.name], method.options, problem.rank, bandit)
        if study.grid.horizon:
            scores = _final_regrets(key, policy, bandit, study.grid.horizon)
        else:
            checkpoints = 1 if study.grid.given else problem.checkpoints
            trace = simulate(key, policy, bandit, problem.horizon or 0, checkpoints=checkpoints)
            scores = trace.regret, jnp.broadcast_to(trace.converged, trace.regret.shape)
    yield scores


def _final_regrets(key: Array, policy: Policy, bandit: Bandit, horizons: list[int]) -> Scores:
    """The last regret and `converged` of one run for each horizon. A built-in policy compiles only once."""

    def run(horizon: Any) -> Scores:
        trace = simulate(key, policy, bandit, horizon, checkpoints=1)
        return trace.regret[0], trace.converged

    if origin_of(policy) is None:
        return jax.tree.map(lambda *each: jnp.stack(each), *map(run, horizons))
    return lax.map(run, jnp.asarray(horizons, jnp.int32))


def _design(
    key: Array,
    study: Study,
    problem: Problem,
    bandit: Bandit,
    chosen: list[Method],
    functions: dict[str, Any],
) -> Iterator[Scores]:
    """Each criterion's optimum, turned so that smaller is better: B_min, 1/C_min, and so on."""
    for method in chosen:
        design = optimal_design(bandit.arms, method.design, study.tol)
        yield oriented(method.design, design.value)[None], design.converged[None]
