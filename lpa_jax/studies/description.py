"""What a study file may say. Nothing here imports JAX."""

import difflib
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from lpa_jax._files import check_format

VERSION = 2
BUILT_IN = Path(__file__).parent / "builtin"
MAX_SEEDS = 2**31 - 1


def nearest(word: str, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(choices), 1, 0)[0]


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


ARMS = (
    "frobenius_sphere",
    "frobenius_ball",
    "operator_ball",
    "entries",
    "hard",
    "bilinear",
    "table",
    "movielens",
    "screen",
)
MEASURES = ("nuclear", "frobenius", "operator", "rank")
"""What a study of estimators can record. It always records the first."""
_COLUMNS = ("seed", "method", "x", "mean", "sd", "seeds", "value", "failed", "measure", *MEASURES[:3])
_Degrees = Annotated[float, Field(gt=2)]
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
    l: PositiveFloat | None = None  # noqa: E741
    m: PositiveFloat = 1.0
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

    @property
    def generator(self) -> str | None:
        """The `module:function` that draws the instance, if any."""
        return self.arms if isinstance(self.arms, str) and re.fullmatch(r"[\w.]+:\w+", self.arms) else None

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
        if self.family != "gaussian" and (self.noise is not None or self.degrees_of_freedom):
            raise ValueError(f"the mean sets the noise of the {self.family} family; leave out the noise")
        if self.options and not self.generator:
            raise ValueError("options are for a generator of your own; remove them")
        return self

    @property
    def needs_data(self) -> bool:
        return self.arms in ("table", "movielens", "screen")


def _check_axis(name: str, values: list[Any]) -> None:
    if not values or any(value in values[:i] for i, value in enumerate(values)):
        raise ValueError(f"the grid of {name} must have one or more values, none of them twice")
    if name in _COLUMNS:
        raise ValueError(f"the results have a column named {name}, so no grid can; rename the option")


class Method(_Section):
    """One curve, or one for each combination in its `grid`."""

    name: Annotated[str, Field(min_length=1)]
    design: Literal["B", "E", "A", "D", "uniform"] = "B"
    estimator: str | None = None
    policy: str | None = None
    search: Literal["best", "map", "random"] | None = None
    options: dict[str, Any] = {}
    grid: dict[str, list[int | float | bool | str]] = {}
    slope: float | None = None

    @model_validator(mode="after")
    def _sound_grid(self) -> Self:
        for name, values in self.grid.items():
            _check_axis(name, values)
            if name in self.options:
                raise ValueError(f"{name} is in both options and grid; keep one")
        return self

    @property
    def own_code(self) -> str | None:
        """The `module:function` that it runs, unless it is built in."""
        name = self.estimator or self.policy or ""
        return name if ":" in name else None


class Study(_Section):
    """A study, or a collection of them if it has `parts`."""

    version: int = VERSION
    title: str = ""
    parts: list[str] = []
    seeds: Annotated[int, Field(ge=1, le=MAX_SEEDS)] = 60
    seed: Annotated[int, Field(ge=0, le=MAX_SEEDS)] = 0
    dtype: Literal["float32", "float64"] = "float32"
    tol: PositiveFloat = 1e-3
    optimize: Literal[0, 1, 2] = 2
    scale: Literal["linear", "log"] = "linear"
    problem: Problem | None = None
    record: list[Literal["nuclear", "frobenius", "operator", "rank"]] = []
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] = []
    grid: dict[str, list[Any]] = {}
    methods: list[Method] = []

    @field_validator("grid", mode="before")
    @classmethod
    def _typed_axes(cls, grid: Any) -> Any:
        if not isinstance(grid, dict):
            return grid
        typed = {}
        for name, values in grid.items():
            if values is None:  # version 1 stored the unused axes too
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
        """What it records beside its main value."""
        return [name for name in MEASURES[1:] if name in self.record]

    @property
    def own_code(self) -> list[str]:
        """Every `module:function` that it runs."""
        names = [self.problem and self.problem.generator, *(method.own_code for method in self.methods)]
        return [name for name in names if isinstance(name, str)]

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
        if len({method.name for method in self.methods}) < len(self.methods):
            raise ValueError("two methods have the same name; rename one")
        if any(_task(m) != self.task or (m.estimator and m.policy) for m in self.methods):
            raise ValueError("every method must have an estimator, or every one a policy, or all neither")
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
        if self.task == "design" and any(method.design == "uniform" for method in self.methods):
            raise ValueError('the design "uniform" needs an estimator')
        for key, task in (("samples", "recovery"), ("horizon", "bandit")):
            given = getattr(self.problem, key) is not None or key in self.grid
            if given != (self.task == task):
                raise ValueError(
                    f"a {self.task} study {'has no' if given else 'needs'} {key}, in [problem] or [grid]"
                )
        if self.record and self.task != "recovery":
            raise ValueError("record needs methods with an estimator; remove it")
        self._check_grid(self.problem)
        return self

    def _check_grid(self, problem: Problem) -> None:
        for name in self.grid:
            if name not in _AXES and name not in problem.options:
                raise ValueError(
                    f"grid: unknown key {name!r}; the nearest valid one is "
                    f"{nearest(name, [*_AXES, *problem.options])!r}. A method's options vary in its own grid"
                )
            if any(name in method.grid for method in self.methods):
                raise ValueError(f"{name} is in both the study's grid and a method's; keep one")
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
    return "recovery" if method.estimator else "bandit" if method.policy else "design"


def built_in() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def locate(name: str, beside: Path = Path()) -> Path:
    """The file of a built-in study, or a path relative to the folder `beside`."""
    if name in built_in():
        return BUILT_IN / f"{name}.toml"
    if (beside / name).is_file():
        return beside / name
    if Path(name).suffix or len(Path(name).parts) > 1:
        raise ValueError(f"The study file {beside / name} does not exist; check the path.")
    raise ValueError(
        f"There is no study {name!r}; the nearest is {nearest(name, built_in())!r}. See `lpa list`."
    )


def read_study(path: Path) -> Study:
    data = path.read_bytes()
    try:
        given = tomllib.loads(
            data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    return parse_study(given, path)


def studies_in(path: Path, within: tuple[Path, ...] = ()) -> list[Study]:
    """The study in a file, or all those in a collection. Reading them all finds slips early."""
    if path.resolve() in within:
        raise ValueError(f"{path} is a part of itself; remove the loop.")
    study = read_study(path)
    parts = [studies_in(locate(part, path.parent), (*within, path.resolve())) for part in study.parts]
    return [each for part in parts for each in part] or [study]


def parse_study(given: dict[str, Any], source: Path) -> Study:
    check_format(source, given.get("version", VERSION), VERSION)
    try:
        return Study.model_validate(given)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        place = ".".join(str(part) for part in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        raise ValueError(
            f"{source}: {place}{': ' if place else ''}{message[0].lower()}{message[1:]}."
        ) from None
