"""Turn a study into launches: runs of a few compiled programs, which together fill its table of results."""

import contextlib
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lpa_jax.bandits.simulation import checked_horizon
from lpa_jax.bandits.trace import checkpoint_steps
from lpa_jax.parts.exploration import TOL
from lpa_jax.studies import data, layout, methods, playing, trials
from lpa_jax.studies.description import Method, Problem, Study
from lpa_jax.studies.instances import NUMBERS, Origin
from lpa_jax.studies.screen import Screen, Search
from lpa_jax.studies.usable import environment_options
from lpa_jax.sweeps.batches import Program

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(eq=False)
class Launch:
    """One run of a program on a batch of seeds."""

    stage: Any
    program: Program
    earlier: tuple["Launch", ...]
    numbers: dict[str, Any]
    given: str
    """The numbers as text, at full precision. It identifies the launch."""
    cells: list[tuple[int, int, int]] = dataclasses.field(default_factory=list)
    """Where its scores go: for each, its index in this launch's result, the curve, and the position on x."""
    seconds: float = math.inf
    """The time for one seed, in its fastest batch so far."""


@functools.lru_cache(maxsize=128)
def _program(stage: Any, structure: Any, shapes: tuple[Any, ...], x64: bool) -> Program:
    earlier, numbers = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
    return Program(stage, earlier, numbers)


class Schedule:
    """The launches of a study. In `launches`, each comes after those whose results it needs."""

    def __init__(self, study: Study, folder: Path, origin: Origin | Screen, digest: str) -> None:
        assert study.problem is not None
        self._study, self._problem, self._folder = study, study.problem, folder
        self._origin: Any = origin
        self._digest = digest
        files = dict.fromkeys(method.targets_file for method in study.methods)
        self._targets = {name: data.read_targets(folder / name) for name in files if name}
        self.target_digests = {name: data.digest_of(targets) for name, targets in self._targets.items()}
        self._made: dict[tuple[Any, ...], Launch] = {}
        self._sizes = study.grid.get("samples", [study.problem.samples])
        curves = layout.curves(study)
        settings = layout.combinations(study.grid)
        for setting in settings:  # In this order, the results of a launch can be freed soon after it.
            column = study.grid[study.axis].index(setting[study.axis]) if study.grid else 0
            for row, curve in enumerate(curves):
                if all(setting[name] == value for name, value in curve.setting.items()):
                    self._add(curve, setting, settings[0], row, column)
        self.launches = list(self._made.values())

    @property
    def xs(self) -> list[Any]:
        study, problem = self._study, self._problem
        if study.grid:
            return [layout.coordinate(value) for value in study.grid[study.axis]]
        if study.task == "search":
            return [self._origin.batch(problem) * (i + 1) for i in range(problem.batches)]
        if problem.horizon is not None:
            return checkpoint_steps(problem.horizon, min(problem.checkpoints, problem.horizon)).tolist()
        return [problem.samples or max(self.launches[0].program.result.theta.shape)]

    def _add(
        self, curve: layout.Curve, setting: dict[str, Any], first: dict[str, Any], row: int, column: int
    ) -> None:
        study, method, problem = self._study, curve.method, _problem_at(self._problem, setting)
        if method.search:
            sizes = self._origin.batch(problem), problem.batches
            launch = self._launch(
                Search(method.search, self._origin, self._digest, *sizes, study.dtype), (), {}
            )
            launch.cells += [(i, row, i) for i in range(problem.batches)]
            return
        with (
            _blamed_on(f"The generator {problem.generator!r}")
            if problem.generator
            else contextlib.nullcontext()
        ):
            instance = self._instance(problem, setting)
        with _blamed_on(f"Method {method.name!r}"):
            if study.task == "bandit":
                launch = self._play(method, curve.options, problem, setting, instance)
                points = len(launch.program.result.converged)
                launch.cells += (
                    [(points - 1, row, column)] if study.grid else [(i, row, i) for i in range(points)]
                )
                return
            # The arms, and so the designs, do not depend on the noise or on Θ*.
            same = {k: first[k] for k in NUMBERS[:3] if k in first and not problem.generator}
            arms = (
                self._instance(_problem_at(self._problem, setting | same), setting)
                if "rank" not in setting
                else instance
            )
            scored = study.task == "design"
            launch = self._launch(
                trials.Design(self._design(method) or "B", scored), (arms,), {"tol": study.tol}
            )
            if not scored:
                samples = self._launch(trials.Sampling(self._sizes[-1]), (instance, launch), {})
                launch = self._estimate(method, curve.options, (instance, launch, samples))
            launch.cells.append((0 if scored else self._sizes.index(problem.samples), row, column))

    def _instance(self, problem: Problem, setting: dict[str, Any]) -> Launch:
        numbers = {name: value for name in NUMBERS if (value := getattr(problem, name)) is not None}
        shaping = problem.model_dump_json(
            exclude={*NUMBERS, "options", "samples", "horizon", "checkpoints", "environment", "offered"}
        )

        def launch(fixed: dict[str, Any], traced: dict[str, Any]) -> Launch:
            identity = shaping, repr(fixed), self._digest, id(self._origin) if problem.generator else None
            stage = trials.Instance(
                identity, problem.model_copy(update={"options": fixed}), self._study.dtype, self._origin
            )
            return self._launch(stage, (), {**numbers, "options": traced})

        return _launch_users_function(launch, self._generator_options(problem), setting)

    def _generator_options(self, problem: Problem) -> dict[str, Any]:
        """The problem's options, without those that only an environment takes."""
        others = environment_options(self._study, self._folder)
        others -= methods.parameters_of(self._origin) if problem.generator else set()
        return {name: value for name, value in problem.options.items() if name not in others}

    def _load(self, name: str | None, kind: str) -> Any:
        return None if name is None else methods.resolve(name, kind, self._folder)

    def _design(self, method: Method) -> Any:
        """The name or the function of the design that a method states, if it states one."""
        if name := method.targets_file:
            targets, digest = self._targets[name], self.target_digests[name]
            return trials.OwnCriterion(method.design, self._study.tol, targets, digest)
        if method.targets:
            function = self._load(method.targets, "function for targets")
            return trials.OwnCriterion(method.design, self._study.tol, function, function)
        if method.criterion:
            return trials.OwnCriterion(self._load(method.criterion, "criterion"), self._study.tol)
        return self._load(method.design, "design") if ":" in (method.design or "") else method.design

    def _measures(self) -> tuple[Any, ...]:
        return tuple(self._load(name, "measure") if ":" in name else name for name in self._study.recorded)

    def _play(
        self,
        method: Method,
        varied: dict[str, Any],
        problem: Problem,
        setting: dict[str, Any],
        instance: Launch,
    ) -> Launch:
        assert problem.horizon is not None
        checkpoints = problem.checkpoints if self._study.grid else min(problem.checkpoints, problem.horizon)
        shaping: dict[str, Any] = {"rank": problem.rank, "checkpoints": checkpoints}
        factory, options = self._load(method.policy, "policy"), {**method.options, **varied}
        frame = None if method.own_policy else methods.frame_of(factory, options)
        parts = playing.Parts(
            design=self._design(method),
            estimator=self._load(method.estimator, "estimator"),
            estimator_options=method.estimator_options,
            environment=self._load(self._study.environment_of(method), "environment"),
            offered=problem.offered and (str(problem.arms), problem.offered),
            measures=self._measures(),
        )
        keeps_samples = parts.estimator or (frame and frame.needs_values)
        if method.own_code or parts.environment or parts.offered or parts.measures or keeps_samples:
            if parts.estimator is not None:
                methods.check_options(parts.estimator, parts.estimator_options)
            for name in problem.options.keys() & (
                methods.parameters_of(parts.environment) if parts.environment else ()
            ):
                options[playing.ENVIRONMENT + name] = problem.options[name]
            # A built-in policy's numbers can all be traced, so methods that differ in them share a program.
            varying = {
                *varied,
                *method.tuned,
                *(() if method.own_code else method.options.keys() - {"exploration"}),
            }
            varying |= {*(playing.ENVIRONMENT + name for name in setting)}
            # The exploration sets the length of an estimator's samples, so it is not traced.
            varying -= {"exploration"} if keeps_samples else set()
            stage = functools.partial(
                playing.Play, horizon=problem.horizon, parts=parts, parts_identity=repr(parts), **shaping
            )
            return _launch_users_function(self._launcher(stage, factory, (instance,), {}), options, varying)

        earlier: tuple[Launch, ...] = (instance,)
        if frame is not None and isinstance(design := parts.design or frame.blueprint.design, str):
            tol = frame.blueprint.tol or TOL
            earlier += (self._launch(playing.PolicyDesign(design), (instance,), {"tol": tol}),)
        numbers = {"horizon": np.int32(checked_horizon(problem.horizon))}
        launch = self._launcher(functools.partial(playing.Opening, **shaping), factory, earlier, numbers)
        return self._launch(playing.Finish(), (instance, launch(*_split(options, methods.is_number))), {})

    def _estimate(self, method: Method, varied: dict[str, Any], earlier: tuple[Launch, ...]) -> Launch:
        function, options = self._load(method.estimator, "estimator"), {**method.options, **varied}
        own_measures = tuple(filter(callable, self._measures()))
        stage = functools.partial(trials.Estimation, sizes=tuple(self._sizes), own_measures=own_measures)
        launch = self._launcher(stage, function, earlier, {})
        if ":" in str(method.estimator):
            return _launch_users_function(launch, options, varied)
        methods.check_options(function, options)
        return launch(*_split(options, methods.is_number))

    def _launcher(
        self, stage: Callable[..., Any], function: Any, earlier: tuple[Launch, ...], numbers: dict[str, Any]
    ) -> Callable[[dict[str, Any], dict[str, Any]], Launch]:
        """A function that makes the launch of a method's stage, from its fixed and its traced options."""

        def launch(fixed: dict[str, Any], traced: dict[str, Any]) -> Launch:
            made = stage(function, fixed, (id(function), repr(fixed)))
            return self._launch(made, earlier, {**numbers, "options": traced})

        return launch

    def _launch(self, stage: Any, earlier: tuple[Launch, ...], numbers: dict[str, Any]) -> Launch:
        """The launch with these inputs, made only once."""
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            given = repr(numbers)
        identity = stage, earlier, given
        if identity not in self._made:
            numbers = jax.tree.map(self._as_array, numbers, is_leaf=lambda value: isinstance(value, list))
            leaves, structure = jax.tree.flatten((tuple(each.program.result for each in earlier), numbers))
            shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            program = _program(stage, structure, shapes, self._study.dtype == "float64")
            self._made[identity] = Launch(stage, program, earlier, numbers, given)
        return self._made[identity]

    def _as_array(self, value: Any) -> np.ndarray:
        return np.asarray(
            value, value.dtype if isinstance(value, np.ndarray | np.generic) else self._study.dtype
        )


def _problem_at(problem: Problem, setting: dict[str, Any]) -> Problem:
    changes = {name: value for name, value in setting.items() if name in Problem.model_fields}
    changes["options"] = {name: setting.get(name, value) for name, value in problem.options.items()}
    if "dimension" in setting:
        changes["shape"] = [setting["dimension"]] * 2
    if isinstance(setting.get("singular_values"), float):
        changes["singular_values"] = [setting["singular_values"]] * changes.get("rank", problem.rank)
    return problem.model_copy(update=changes)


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
    except _NEEDS_A_VALUE:
        return launch(options, {})


@contextlib.contextmanager
def _blamed_on(culprit: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A user's code may raise anything while it is traced.
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        raise ValueError(f"{culprit}: {kind}{str(error).strip().partition(chr(10))[0]}") from error
