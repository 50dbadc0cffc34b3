"""Turn a study into launches: runs of a few traced programs, which together fill its table of results."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lpa_jax.bandits.simulation import checked_horizon
from lpa_jax.bandits.trace import checkpoint_steps
from lpa_jax.parts.exploration import TOL
from lpa_jax.studies import data, layout, methods, playing, trials
from lpa_jax.studies.description import Description, Method, Problem
from lpa_jax.studies.instances import NUMBERS, Origin
from lpa_jax.studies.launcher import NEEDS_A_VALUE, Launcher
from lpa_jax.studies.screen import Screen, Search
from lpa_jax.studies.usable import Loader, environment_options
from lpa_jax.sweeps.launches import Launch

Bracket = tuple[int, int]
"""The least and the largest of some sample sizes. They share one draw of the largest, and one program."""
_OF_THE_METHODS = {"samples", "horizon", "checkpoints", "environment", "offered"}
"""The keys of a problem on which its instance does not depend."""


def with_bracket_for(sizes: Sequence[int], brackets: Sequence[Bracket]) -> list[Bracket]:
    """Those of a folder's earlier runs, and a new one for the sizes outside them.

    A size takes the first bracket that holds it. So adding a size leaves the programs of the others alone.
    """
    outside = [n for n in sizes if not any(least <= n <= largest for least, largest in brackets)]
    return [*brackets, (min(outside), max(outside))] if outside else list(brackets)


class Schedule:
    """The launches of a study, traced as its code is now.

    Attributes:
        cells: For each curve, the launch for each value of the grid's first axis, as far as its method's
            `up_to`. With no grid there is one, whose results have a point for each x.
        scored: Those launches, each once, in an order in which earlier results can soon be freed.
    """

    def __init__(
        self,
        study: Description,
        load: Loader,
        beside: Path,
        origin: Origin | Screen,
        launcher: Launcher,
        brackets: Sequence[Bracket] = (),
    ) -> None:
        assert study.problem is not None
        self.study, self._problem, self.launcher = study, study.problem, launcher
        self._load, self._origin = functools.cache(load), origin
        self._targets = functools.cache(lambda name: data.read_targets(beside / name))
        self._sizes = study.grid.get("samples", [study.problem.samples] if study.problem.samples else [])
        self.brackets = with_bracket_for(self._sizes, brackets)

        by_curve: dict[Any, list[Launch]] = {}
        scored: dict[Launch, None] = {}
        further, xs = layout.further_settings(study), layout.first_settings(study)
        for place, later in enumerate(further):
            for column, first in enumerate(xs):
                setting = first | later
                problem = _problem_at(self._problem, setting)
                for number, method in enumerate(study.methods):
                    if column >= study.reach_of(method, len(xs)):
                        continue
                    for variant, varied in enumerate(layout.combinations(method.grid)):
                        launch = self._scored(method, varied, problem, setting)
                        by_curve.setdefault((number, place, variant), []).append(launch)
                        scored[launch] = None
        self.cells = [by_curve[curve] for curve in sorted(by_curve)]
        self.scored = list(scored)

    @property
    def xs(self) -> list[Any]:
        study, problem = self.study, self._problem
        if study.grid:
            return [layout.coordinate(value) for value in study.grid[study.axis]]
        if isinstance(self._origin, Screen):
            return [self._origin.batch(problem) * (i + 1) for i in range(problem.batches)]
        if problem.horizon is not None:
            return checkpoint_steps(problem.horizon, min(problem.checkpoints, problem.horizon)).tolist()
        return [problem.samples or max(self.scored[0].earlier[0].program.result.theta.shape)]

    def _scored(
        self, method: Method, varied: dict[str, Any], problem: Problem, setting: dict[str, Any]
    ) -> Launch:
        """The launch that gives one cell's scores."""
        study, launch = self.study, self.launcher.launch
        if isinstance(self._origin, Screen):
            sizes = self._origin.batch(problem), problem.batches
            return launch(Search(str(method.search), self._origin, *sizes, study.dtype), (), {})
        instance = self._instance(problem, setting)
        with _blamed_on(f"Method {method.name!r}"):
            if study.task == "bandit":
                return self._play(method, varied, problem, setting, instance)
            # Built-in arms do not depend on the noise or on Θ*, so all values of those share a design.
            arms = instance if problem.generator else self._instance(_with_plain_rewards(problem), setting)
            step = trials.Design(self._design(method) or "B", scored=study.task == "design")
            design = launch(step, (arms,), {"tol": study.tol})
            return design if step.scored else self._estimate(method, varied, problem, instance, design)

    def _instance(self, problem: Problem, setting: dict[str, Any]) -> Launch:
        numbers = {name: value for name in NUMBERS if (value := getattr(problem, name)) is not None}
        shaping = {name: value for name, value in problem if name not in {*NUMBERS, *_OF_THE_METHODS}}
        origin: Any = self._origin

        def launch(fixed: dict[str, Any], traced: dict[str, Any]) -> Launch:
            step = trials.Instance(shaping | {"options": fixed}, self.study.dtype, origin)
            return self.launcher.launch(step, (), {**numbers, "options": traced})

        options = {
            name: value for name, value in problem.options.items() if name not in self._of_environments
        }
        if not problem.generator:
            return launch(options, {})
        with _blamed_on(f"The generator {problem.generator!r}"):
            return _launch_users_function(launch, options, setting)

    @functools.cached_property
    def _of_environments(self) -> set[str]:
        """The problem's options that only an environment takes."""
        of_generator = methods.parameters_of(self._origin) if self._problem.generator else set()
        return environment_options(self.study, self._load) - of_generator

    def _function(self, name: str | None, kind: str) -> Any:
        return None if name is None else self._load(name, kind)

    def _design(self, method: Method) -> Any:
        """The name or the function of the design that a method states, if it states one."""
        if name := method.targets_file:
            return trials.OwnCriterion(method.design, self.study.tol, self._targets(name))
        if method.targets:
            function = self._load(method.targets, "function for targets")
            return trials.OwnCriterion(method.design, self.study.tol, function)
        if method.criterion:
            return trials.OwnCriterion(self._load(method.criterion, "criterion"), self.study.tol)
        return self._function(method.design, "design") if ":" in (method.design or "") else method.design

    @functools.cached_property
    def _measures(self) -> tuple[Any, ...]:
        return tuple(self._load(name, "measure") if ":" in name else name for name in self.study.recorded)

    def _play(
        self,
        method: Method,
        varied: dict[str, Any],
        problem: Problem,
        setting: dict[str, Any],
        instance: Launch,
    ) -> Launch:
        assert problem.horizon is not None
        factory = self._function(method.policy, "policy")
        options = methods.with_rank({**method.options, **varied}, problem.rank)
        frame = None if method.own_policy else methods.frame_of(factory, options)
        parts = playing.Parts(
            design=self._design(method),
            estimator=self._function(method.estimator, "estimator"),
            estimator_options=methods.with_rank(method.estimator_options, problem.rank),
            environment=self._function(self.study.environment_of(method), "environment"),
            offered=problem.offered and (str(problem.arms), problem.offered),
            measures=self._measures,
        )
        if parts.estimator is not None:
            methods.check_options(parts.estimator, parts.estimator_options)
        keeps_samples = parts.estimator is not None or bool(frame and frame.needs_values)
        has_own_parts = method.own_code or parts.environment or parts.offered or parts.measures
        horizon, earlier, numbers = checked_horizon(problem.horizon), [instance], {}

        # With nothing that may size an array by it, the horizon is traced, and all horizons share a design.
        if is_plain := not (has_own_parts or keeps_samples):
            numbers["horizon"] = np.int32(horizon)
            if frame is not None and isinstance(design := parts.design or frame.blueprint.design, str):
                tol = {"tol": frame.blueprint.tol or TOL}
                solving = playing.PolicyDesign(design, frame.blueprint.drops_complement)
                earlier.append(self.launcher.launch(solving, (instance,), tol))
                parts = parts._replace(design=None)

        def launch(fixed: dict[str, Any], traced: dict[str, Any]) -> Launch:
            checkpoints = min(problem.checkpoints, horizon)
            step = playing.Play(
                factory, fixed, parts, problem.rank, checkpoints, None if is_plain else horizon
            )
            return self.launcher.launch(step, tuple(earlier), {**numbers, "options": traced}, work=horizon)

        if is_plain:
            return launch(*_split(options, methods.is_number))
        of_environment = methods.parameters_of(parts.environment) if parts.environment else set()
        options |= {playing.ENVIRONMENT + k: v for k, v in problem.options.items() if k in of_environment}
        varying = {*varied, *method.tuned, *(playing.ENVIRONMENT + name for name in setting)}
        # A built-in policy's numbers can all be traced, so methods that differ in them share a program.
        varying |= set() if method.own_code else method.options.keys() - {"exploration"}
        # The exploration sets the length of an estimator's samples, so it is not traced.
        varying -= {"exploration"} if keeps_samples else set()
        return _launch_users_function(launch, options, varying)

    def _estimate(
        self, method: Method, varied: dict[str, Any], problem: Problem, instance: Launch, design: Launch
    ) -> Launch:
        assert problem.samples is not None
        function, n = self._function(method.estimator, "estimator"), problem.samples
        options = methods.with_rank(methods.default_options(function) | method.options | varied, problem.rank)
        least, largest = next(bracket for bracket in self.brackets if bracket[0] <= n <= bracket[1])
        samples = self.launcher.launch(trials.Sampling(largest), (instance, design), {}, work=largest)
        own_measures = tuple(filter(callable, self._measures))

        def launch(
            size: int, numbers: dict[str, Any], fixed: dict[str, Any], traced: dict[str, Any]
        ) -> Launch:
            step = trials.Estimation(function, fixed, own_measures, size)
            given = {**numbers, "options": traced}
            return self.launcher.launch(
                step, (instance, design, samples), given, work=largest // len(self._sizes)
            )

        def with_options(launch: Callable[..., Launch]) -> Launch:
            if ":" in str(method.estimator):
                return _launch_users_function(launch, options, varied)
            methods.check_options(function, options)
            return launch(*_split(options, methods.is_number))

        # One trace serves all sizes of a bracket, unless the estimator needs to know its own.
        if least < largest:
            with contextlib.suppress(trials.ReadsArrays, *NEEDS_A_VALUE):
                return with_options(functools.partial(launch, least, {"size": np.int32(n)}))
        return with_options(functools.partial(launch, n, {}))


def _problem_at(problem: Problem, setting: dict[str, Any]) -> Problem:
    changes = {name: value for name, value in setting.items() if name in Problem.model_fields}
    changes["options"] = {name: setting.get(name, value) for name, value in problem.options.items()}
    if "dimension" in setting:
        changes["shape"] = [setting["dimension"]] * 2
    if isinstance(setting.get("singular_values"), float):
        changes["singular_values"] = [setting["singular_values"]] * changes.get("rank", problem.rank)
    return problem.model_copy(update=changes)


def _with_plain_rewards(problem: Problem) -> Problem:
    """The same program and the same arms, with fixed values for the numbers that only shape the rewards."""
    plain = {
        "noise": 1.0,
        "degrees_of_freedom": 3.0,
        "singular_values": [1.0] * len(problem.singular_values or ()),
    }
    return problem.model_copy(update={k: v for k, v in plain.items() if getattr(problem, k) is not None})


def _split(
    options: dict[str, Any], is_traced: Callable[[str, Any], bool]
) -> tuple[dict[str, Any], dict[str, Any]]:
    traced = {name: value for name, value in options.items() if is_traced(name, value)}
    return {name: value for name, value in options.items() if name not in traced}, traced


def _launch_users_function(
    launch: Callable[..., Launch], options: dict[str, Any], varied: Container[str]
) -> Launch:
    """Launch a user's function with a grid's real numbers traced, or constant if it needs their values."""
    fixed, traced = _split(options, lambda name, value: name in varied and isinstance(value, float))
    try:
        return launch(fixed, traced)
    except NEEDS_A_VALUE:
        return launch(options, {})


@contextlib.contextmanager
def _blamed_on(culprit: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A user's code may raise anything while it is traced.
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        raise ValueError(f"{culprit}: {kind}{str(error).strip().partition(chr(10))[0]}") from error
