"""Find and read study files. Nothing here imports JAX."""

import tomllib
from pathlib import Path
from typing import Any

import pydantic

from lpa_jax._files import check_format
from lpa_jax._words import nearest
from lpa_jax.studies.description import VERSION, Study

BUILT_IN = Path(__file__).parent / "builtin"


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
    """The study in a file, or all those in a collection. Reading them all finds mistakes early."""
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
