"""What a study may say, with each function under a name `module:function`. Nothing here imports JAX."""

import bisect
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from lpa_jax._files import check_format
from lpa_jax._words import nearest
from lpa_jax.design.names import CRITERIA
from lpa_jax.sweeps.chunks import MAX_SEEDS

VERSION = 3


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(
                    f"unknown key {key!r}; the nearest valid one is {nearest(key, cls.model_fields)!r}"
                )
        return given


STRUCTURED = ("sketches", "duels", "pauli")
_RANDOM_ARMS = ("frobenius_sphere", "frobenius_ball", "operator_ball")
ARMS = (
    *_RANDOM_ARMS,
    "entries",
    "hard",
    "near_tie",
    "bilinear",
    "table",
    "movielens",
    "screen",
    *STRUCTURED,
)
MEASURES = ("nuclear", "frobenius", "operator", "rank")
"""What a study of estimators can record. It always records the first."""
RECOMMENDATION_MEASURES = ("simple_regret", "wrong_answer", "stopping_time")
"""What only a study of policies can record."""
_POLICY_MEASURES = (*MEASURES, *RECOMMENDATION_MEASURES)
TUNED = ", tuned"
"""The suffix of the name of the tuned copy that a run adds for each method with `tune`."""
PROBLEMS_RANK = "rank"
"""The value of a method's option `rank` that stands for the rank of the problem."""
_OWN = r"[\w.]+:\w+"
_COLUMNS = ("seed", "method", "x", "mean", "sd", "seeds", "value", "failed", "measure", *MEASURES[:3])
_Degrees = Annotated[float, Field(gt=2)]


def _own_or(*names: str) -> Any:
    """A validator that accepts one of these names, or a `module:function`."""

    def checked(name: str) -> str:
        if name not in names and not re.fullmatch(_OWN, name):
            raise ValueError(f"input should be {' or '.join([*map(repr, names), 'module:function'])}")
        return name

    return pydantic.AfterValidator(checked)


_Function = Annotated[str, _own_or()]

_AXES: dict[str, Any] = {
    **dict.fromkeys(["samples", "horizon", "dimension", "count", "rank"], list[PositiveInt]),
    **dict.fromkeys(["l", "m"], list[PositiveFloat]),
    "noise": list[NonNegativeFloat],
    "degrees_of_freedom": list[_Degrees],
    "singular_values": list[PositiveFloat] | list[list[PositiveFloat]],
}


class Problem(_Section):
    """How each seed draws its instance."""

    arms: str | Annotated[list[str], Field(min_length=1, max_length=2)]
    shape: Annotated[list[PositiveInt], Field(min_length=2, max_length=2)] | None = None
    count: PositiveInt | None = None
    offered: Annotated[int, Field(ge=2)] | None = None
    l: PositiveFloat | None = None  # noqa: E741
    m: PositiveFloat = 1.0
    angle: PositiveFloat | None = None
    rank: PositiveInt = 1
    singular_values: list[PositiveFloat] | None = None
    noise: NonNegativeFloat | None = None
    degrees_of_freedom: _Degrees | None = None
    samples: PositiveInt | None = None
    horizon: PositiveInt | None = None
    checkpoints: PositiveInt = 20
    options: dict[str, Any] = {}
    family: Literal["gaussian", "bernoulli", "poisson"] = "gaussian"
    budget: PositiveInt | None = None
    batches: Annotated[int, Field(ge=2)] = 6
    lowest: bool = False
    environment: _Function | None = None
    subspace: bool = False
    hermitian: bool = False

    @property
    def generator(self) -> str | None:
        """The `module:function` that draws the instance, if any."""
        return self.arms if isinstance(self.arms, str) and re.fullmatch(_OWN, self.arms) else None

    @property
    def files(self) -> list[str]:
        """The files that hold the arms, if any."""
        if isinstance(self.arms, list):
            return self.arms
        return [] if self.arms in ARMS or self.generator else [self.arms]

    @model_validator(mode="after")
    def _known_arms(self) -> Self:
        for name in self.files:
            if not Path(name).suffix:
                raise ValueError(
                    f"there are no arms {name!r}; the nearest are {nearest(name, ARMS)!r}. Name your own as "
                    "module:function, or give a file"
                )
        if (self.subspace or self.hermitian) and not self.files:
            raise ValueError("subspace and hermitian are for arms from files; a generator marks its own arms")
        if (self.angle is None) == (self.arms == "near_tie"):
            raise ValueError('arms = "near_tie" need an angle, and no others take one')
        if self.offered and self.arms not in _RANDOM_ARMS:
            raise ValueError(f"offered draws new arms in each round, so arms must be one of {_RANDOM_ARMS}")
        if self.family != "gaussian" and (self.noise is not None or self.degrees_of_freedom):
            raise ValueError(f"the mean sets the noise of the {self.family} family; leave out the noise")
        return self

    @property
    def needs_data(self) -> bool:
        return self.arms in ("table", "movielens", "screen")


def _check_axis(name: str, values: list[Any]) -> None:
    distinct = {tuple(value) if isinstance(value, list) else value for value in values}
    if not values or len(distinct) < len(values):
        raise ValueError(f"the grid of {name} must have one or more values, none of them twice")
    if name in _COLUMNS:
        raise ValueError(f"the results have a column named {name}, so no grid can; rename the option")


class Method(_Section):
    """One curve, or one for each combination in its `grid`."""

    name: Annotated[str, Field(min_length=1)]
    design: Annotated[str, _own_or(*CRITERIA, "uniform")] | None = None
    criterion: _Function | None = None
    targets: Annotated[str, Field(min_length=1)] | None = None
    estimator: str | None = None
    policy: str | None = None
    search: Literal["best", "map", "random"] | None = None
    environment: _Function | None = None
    options: dict[str, Any] = {}
    estimator_options: dict[str, Any] = {}
    grid: dict[str, list[int | float | bool | str]] = {}
    tune: dict[str, list[int | float | bool | str]] = {}
    tuned: list[str] = []
    """The options that a run has chosen by tuning."""
    slope: float | None = None
    up_to: float | None = None
    """The largest x at which it runs."""

    @model_validator(mode="after")
    def _sound_grid(self) -> Self:
        for name, values in self.grid.items():
            _check_axis(name, values)
            if name in self.options:
                raise ValueError(f"{name} is in both options and grid; keep one")
        for name, values in self.tune.items():
            _check_axis(name, values)
        if self.tune and (self.grid or not (self.policy or self.estimator)):
            raise ValueError("tune is for a policy or an estimator that has no grid; remove one of them")
        if stray := set(self.tuned) - self.options.keys():
            raise ValueError(f"tuned names {min(stray)}, which is not among the options; did you mean tune?")
        return self

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.criterion and (self.design or self.search):
            raise ValueError("criterion stands for a design, so it goes with no design or search; keep one")
        if self.targets and self.design not in ("G", "XY"):
            raise ValueError('targets are for design = "G" or "XY"; choose one, or remove them')
        if self.estimator_options and not (self.policy and self.estimator):
            raise ValueError("estimator_options are for the estimator of a policy; use options")
        if self.policy and self.estimator in ("gl_lowpopart", "posterior"):
            raise ValueError(f"{self.estimator} needs more than samples, so a policy cannot use it; use fit")
        return self

    @property
    def own_policy(self) -> bool:
        return ":" in (self.policy or "")

    @property
    def own_code(self) -> list[str]:
        """Every `module:function` that it names."""
        names = self.policy, self.estimator, self.design, self.criterion, self.environment
        return [
            name for name in (*names, None if self.targets_file else self.targets) if name and ":" in name
        ]

    @property
    def targets_file(self) -> str | None:
        return None if self.targets is None or re.fullmatch(_OWN, self.targets) else self.targets


class Description(_Section):
    """A study, or a collection of them if it has `parts`."""

    version: int = VERSION
    title: str = ""
    parts: list[str] = []
    seeds: Annotated[int, Field(ge=1, le=MAX_SEEDS)] = 60
    seed: Annotated[int, Field(ge=0, le=MAX_SEEDS)] = 0
    tuning_seeds: Annotated[int, Field(ge=1, le=MAX_SEEDS)] = 16
    dtype: Literal["float32", "float64"] = "float32"
    tol: PositiveFloat = 1e-3
    optimize: Literal[0, 1, 2] = 2
    scale: Literal["linear", "log"] = "linear"
    problem: Problem | None = None
    record: list[Annotated[str, _own_or(*_POLICY_MEASURES)]] = []
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] = []
    standings: str | None = None
    against: str | None = None
    timed: bool = False
    grid: dict[str, list[Any]] = {}
    methods: list[Method] = []

    @field_validator("grid", mode="before")
    @classmethod
    def _typed_axes(cls, grid: Any) -> Any:
        if not isinstance(grid, dict):
            return grid
        typed = {}
        for name, values in grid.items():
            if values is None:  # Format 1 stored the unused axes too.
                continue
            try:
                adapter = pydantic.TypeAdapter(
                    _AXES.get(name, list[int | float]), config={"allow_inf_nan": False}
                )
                typed[name] = values = adapter.validate_python(values, strict=True)
            except pydantic.ValidationError as errors:
                raise ValueError(f"{name}: {errors.errors()[0]['msg'].lower()}") from None
            _check_axis(name, values)
            if not isinstance(values[0], list) and values != sorted(values):
                raise ValueError(f"the values of {name} must increase")
        return typed

    @property
    def measures(self) -> list[str]:
        """What it records beside its main value. A user's measure goes by the name of its function."""
        return [name.rpartition(":")[2] for name in self.recorded]

    @property
    def recorded(self) -> list[str]:
        """Those measures as the file names them, with the built-in ones first."""
        built_in = _POLICY_MEASURES if self.methods and self.task == "bandit" else MEASURES[1:]
        return [name for name in built_in if name in self.record] + [
            name for name in self.record if ":" in name
        ]

    def environment_of(self, method: Method) -> str | None:
        return method.environment or (self.problem.environment if self.problem else None)

    @property
    def own_code(self) -> list[str]:
        """Every `module:function` that it runs."""
        names = [self.problem.generator, self.problem.environment] if self.problem else []
        names += [*self.record, *(name for method in self.methods for name in method.own_code)]
        return [name for name in names if name and ":" in name]

    @property
    def task(self) -> str:
        return _task(self.methods[0])

    @property
    def axis(self) -> str:
        """The quantity on the x axis."""
        return next(
            iter(self.grid),
            {"recovery": "samples", "bandit": "round", "search": "cells"}.get(self.task, "dimension"),
        )

    @property
    def reports_time(self) -> bool:
        """Whether the time of a round is among its results."""
        return self.timed or self.standings is not None

    def reach_of(self, method: Method, xs: int) -> int:
        """Of the `xs` values on the x axis, how many the method runs at. They are the first ones."""
        return xs if method.up_to is None else bisect.bisect_right(self.grid[self.axis], method.up_to)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.parts:
            if extra := self.model_dump(exclude_defaults=True).keys() - {"version", "title", "parts"}:
                raise ValueError(
                    f"a collection has only a title and parts; move {min(extra)!r} into the parts"
                )
            if len({Path(part).stem for part in self.parts}) < len(self.parts):
                raise ValueError("two parts have the same name; rename one")
            return self
        if self.problem is None or not self.methods:
            raise ValueError("a study needs a [problem] and at least one [[methods]]")
        names = [method.name for method in self.methods] + [m.name + TUNED for m in self.methods if m.tune]
        if len(set(names)) < len(names):
            raise ValueError("two methods have the same name; rename one")
        self._check_comparison(self.problem, names)
        if any(_task(method) != self.task for method in self.methods):
            raise ValueError("every method must have an estimator, or every one a policy, or all neither")
        self._check_up_to()
        self._check_timed()
        if self.task != "bandit" and any(map(self.environment_of, self.methods)):
            raise ValueError("an environment needs methods with a policy; remove it")
        if (self.problem.arms == "screen") != (self.task == "search"):
            raise ValueError('methods with a search need arms = "screen", and those arms need such methods')
        if self.task == "search":
            if (
                self.grid
                or self.problem.family != "gaussian"
                or any(m.grid or m.options or m.estimator or m.policy for m in self.methods)
            ):
                raise ValueError("a search has no family, grid, options, estimator or policy; remove them")
            return self
        if {"budget", "batches", "lowest"} & self.problem.model_dump(exclude_defaults=True).keys():
            raise ValueError('budget, batches and lowest are for arms = "screen"; remove them')
        if self.task == "design" and any(m.design not in (None, *CRITERIA) for m in self.methods):
            raise ValueError('the design "uniform", or one of your own, needs an estimator')
        for key, task in (("samples", "recovery"), ("horizon", "bandit")):
            given = getattr(self.problem, key) is not None or key in self.grid
            if given != (self.task == task):
                raise ValueError(
                    f"a {self.task} study {'has no' if given else 'needs'} {key}, in [problem] or [grid]"
                )
        self._check_record()
        self._check_grid(self.problem)
        return self

    def _check_comparison(self, problem: Problem, names: list[str]) -> None:
        if self.grid and any(method.tune for method in self.methods):
            raise ValueError("tune chooses options for one problem; make a part for each value of the grid")
        if self.standings is not None:
            if self.task != "bandit" or self.grid or any(method.grid for method in self.methods):
                raise ValueError("standings rank policies on one problem; remove them, or every grid")
            if self.standings not in (known := ["regret", *self.measures]):
                raise ValueError(f"standings must be a recorded measure: {', '.join(known)}")
        if self.against is not None:
            if self.standings is None or len(names) == 1:
                raise ValueError("against is for the standings of two or more methods; remove it")
            if self.against not in names:
                raise ValueError(f"against names no method; the nearest is {nearest(self.against, names)!r}")
        if problem.offered and (self.task != "bandit" or any(map(self.environment_of, self.methods))):
            raise ValueError("offered is for policies, and goes with no environment; remove it")

    def _check_up_to(self) -> None:
        for method in (method for method in self.methods if method.up_to is not None):
            whose = f"up_to of {method.name!r}"
            if not self.grid:
                raise ValueError(f"{whose} ends a curve along a [grid], and there is none; remove it")
            if isinstance(first := self.grid[self.axis][0], list):
                raise ValueError(
                    f"{whose} needs numbers on the x axis, and {self.axis} has lists; remove it, or put "
                    "another axis first"
                )
            if method.up_to < first:
                raise ValueError(
                    f"{whose} is below the first {self.axis}, {first:,}, so the method would never run; "
                    "raise it, or remove the method"
                )

    def _check_timed(self) -> None:
        if self.timed and self.task != "bandit":
            raise ValueError("timed gives the time of a round, so it needs methods with a policy; remove it")
        if self.timed and not self.grid:
            raise ValueError("timed is for a [grid]; remove it. On one problem, standings give the time")

    def _check_record(self) -> None:
        if self.record and self.task == "design":
            raise ValueError("record needs methods with an estimator or a policy; remove it")
        if (of_policies := {*self.record} & {*RECOMMENDATION_MEASURES}) and self.task != "bandit":
            raise ValueError(f"{min(of_policies)} needs methods with a policy; remove it")
        taken = {*_COLUMNS, *_POLICY_MEASURES, "regret", "estimated_rank", *self.grid}
        taken |= {name for method in self.methods for name in method.grid}
        for name in (name.partition(":")[2] for name in self.record if ":" in name):
            if name in taken:
                raise ValueError(f"the results already have a column named {name}; rename the measure")
            taken.add(name)

    def _check_grid(self, problem: Problem) -> None:
        for name in self.grid:
            if name not in _AXES and name not in problem.options:
                raise ValueError(
                    f"grid: unknown key {name!r}; the nearest valid one is "
                    f"{nearest(name, [*_AXES, *problem.options])!r}. A method's options vary in its own grid"
                )
            if any(name in method.grid for method in self.methods):
                told = ', or tell it by options = { rank = "rank" }' if name == "rank" else ""
                raise ValueError(f"{name} is in both the study's grid and a method's; keep one{told}")
        if problem.family != "gaussian" and {"noise", "degrees_of_freedom"} & self.grid.keys():
            raise ValueError(f"the mean sets the noise of the {problem.family} family, so it cannot vary")
        if self.task == "design" and any(method.grid for method in self.methods):
            raise ValueError(
                "a method with no estimator and no policy has no options to vary; remove its grid"
            )
        if problem.files and {"dimension", "count"} & self.grid.keys():
            raise ValueError("the file fixes the arms, so their dimension and count cannot vary")
        if (
            problem.shape is None
            and "dimension" not in self.grid
            and not (problem.files or problem.generator)
        ):
            raise ValueError("give problem.shape, or grid.dimension")


def _task(method: Method) -> str:
    if method.search:
        return "search"
    return "bandit" if method.policy else "recovery" if method.estimator else "design"


def described_by(given: dict[str, Any], source: object) -> Description:
    """Check the keys of a study. An error begins with their `source`."""
    check_format(str(source), given.get("version", VERSION), VERSION)
    try:
        return Description.model_validate(given)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        place = ".".join(str(part) for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        raise ValueError(
            f"{source}: {place}{': ' if place else ''}{message[0].lower()}{message[1:]}."
        ) from None
