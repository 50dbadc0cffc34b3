"""A run's folder: its manifest, which names the cells that the study has now, and the earlier manifests."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from lpa_jax._files import write_text
from lpa_jax.studies.description import Description, described_by
from lpa_jax.sweeps import chunks

MANIFEST = "study.json"
TUNING = "tuning"
"""The subfolder with the run on which options were chosen."""
_EARLIER = "earlier"
_OPTIONAL_TABLES = "measures.csv", "paired.csv", "standings.csv", "slopes.csv"
_TABLES = "summary.csv", "failures.csv", "scores.csv", *_OPTIONAL_TABLES
_DERIVED = *_TABLES, "results.nc", "figure.png", "figure.pdf", "index.html"
"""The files that a report makes from the chunks."""


class Manifest(NamedTuple):
    study: Description
    entries: dict[str, Any]
    """All of the file."""

    @property
    def names_cells(self) -> bool:
        """Whether it says what was computed. Before format 4, nothing shows that a cell is still the same."""
        return self.entries["format"] >= 4


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(
            f"{folder} holds no run, since it has no {MANIFEST}; name the folder of a study's run."
        )
    entries = chunks.read_mark(path)
    if not isinstance(entries.get("study"), dict):
        raise chunks.not_ours(path)
    study = described_by(entries["study"], path)
    # Before format 3 every method had a design, but policies and searches ignored it.
    if entries["format"] < 3:
        methods = [
            m.model_copy(update={"design": None}) if m.policy or m.search else m for m in study.methods
        ]
        study = study.model_copy(update={"methods": methods})
    return Manifest(study, entries)


def write_manifest(folder: Path, study: Description, entries: dict[str, Any]) -> None:
    _write(folder, {"format": chunks.FORMAT, "study": as_json(study), **entries})


def _write(folder: Path, entries: dict[str, Any]) -> None:
    write_text(folder / MANIFEST, json.dumps(entries, indent=2, ensure_ascii=False) + "\n")


def as_json(study: Description) -> dict[str, Any]:
    """An option that JSON cannot hold, such as a function or an array, stands as its name or its type's."""
    text = json.dumps(study.model_dump(), default=lambda x: f"<{getattr(x, '__name__', type(x).__name__)}>")
    return json.loads(text)


def earlier_run(folder: Path, study: Description) -> Manifest | None:
    """The manifest that an earlier run left, if any. A folder that cannot be this study's is refused."""
    # A run that tunes begins with its subfolder for that.
    chunks.check_folder(folder, MANIFEST, [TUNING] if any(method.tune for method in study.methods) else [])
    if not (folder / MANIFEST).exists():
        return None
    earlier = read_manifest(folder)
    if earlier.entries.get("set_aside"):
        raise ValueError(
            f"{folder} holds results that were set aside; run into {chunks_folder(folder, earlier)}."
        )
    if bool(earlier.study.parts) != bool(study.parts):
        kind = "a collection of studies" if earlier.study.parts else "a single study"
        raise ValueError(f"{folder} holds {kind}, and this is none; use another folder.")
    return earlier


def set_aside(folder: Path, earlier: Manifest) -> Path:
    """Keep a manifest with its tables and figures in a subfolder, which opens as any run does.

    The chunks stay where they are, so a cell that the study has again one day is not computed again.
    """
    numbers = [int(path.name) for path in (folder / _EARLIER).glob("*") if path.name.isdecimal()]
    aside = folder / _EARLIER / str(max(numbers, default=0) + 1)
    aside.mkdir(parents=True)
    _write(aside, earlier.entries | {"set_aside": True})
    for name in _DERIVED:
        if (folder / name).exists():
            (folder / name).replace(aside / name)
    return aside


def remove_optional_tables(folder: Path) -> None:
    """Before the results change, remove the tables that the next report may not write again."""
    for name in _OPTIONAL_TABLES:
        (folder / name).unlink(missing_ok=True)


def chunks_folder(folder: Path, manifest: Manifest) -> Path:
    """The folder whose chunks this manifest describes."""
    return folder.resolve().parents[1] if manifest.entries.get("set_aside") else folder


def part_names(study: Description) -> list[str]:
    """The folder of each part of a collection."""
    return [Path(part).stem for part in study.parts]


def check_part_names(study: Description, source: Path) -> None:
    """A part's folder must lie inside the collection's, and be no other's where case does not count."""
    taken = {MANIFEST, *_DERIVED}
    for name in part_names(study):
        if name.startswith(".") or name.casefold() in taken:
            raise ValueError(f"{source}: a part cannot have the folder {name!r}; rename its file.")
        taken.add(name.casefold())
