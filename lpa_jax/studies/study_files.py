"""Find and read study files. Nothing here imports JAX."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lpa_jax._words import nearest
from lpa_jax.studies import limits
from lpa_jax.studies.description import Description, described_by
from lpa_jax.studies.folder import check_part_names

BUILT_IN = Path(__file__).parent / "builtin"


class StudyFile(NamedTuple):
    path: Path
    description: Description
    parts: list["StudyFile"]

    def studies(self) -> Iterator[Description]:
        """The study itself, or all those in a collection."""
        if not self.parts:
            yield self.description
        for part in self.parts:
            yield from part.studies()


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


def read_study_file(top: Path) -> StudyFile:
    """The file with all its parts. Reading them all finds mistakes early."""
    sizes: list[int] = []

    def read(path: Path, within: tuple[Path, ...]) -> StudyFile:
        if path.resolve() in within:
            raise ValueError(f"{path} is a part of itself; remove the loop.")
        sizes.append(path.stat().st_size)
        _check_limits(top, sizes, len(within))
        study = _parsed(path)
        check_part_names(study, path)
        parts = [read(locate(part, path.parent), (*within, path.resolve())) for part in study.parts]
        return StudyFile(path, study, parts)

    file = read(top, ())
    limits.check_size(file.studies(), top)
    return file


def _check_limits(top: Path, sizes: list[int], depth: int) -> None:
    if depth > limits.MAX_NESTING:
        raise ValueError(
            f"{top} nests its parts more than {limits.MAX_NESTING} deep, the limit; flatten them."
        )
    if len(sizes) - 1 > limits.MAX_PARTS:
        raise ValueError(f"{top} has more than {limits.MAX_PARTS} parts in all, the limit; split it.")
    if sum(sizes) > limits.MAX_BYTES:
        raise ValueError(
            f"{top} has more than {limits.MAX_BYTES // 1024} KiB with all its parts, the limit; split it."
        )


def _parsed(path: Path) -> Description:
    data = path.read_bytes()
    try:
        given = tomllib.loads(
            data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    except RecursionError:
        raise ValueError(f"{path} nests its lists or tables too deeply to be a study.") from None
    return described_by(given, path)
