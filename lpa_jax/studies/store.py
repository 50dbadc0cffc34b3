"""A run's folder: the resolved study, and per-seed results in chunks that are written whole or not at all."""

from __future__ import annotations

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpa_jax._files import NO_LOCKS, PARTIAL, check_format, locked, read_archive, write_archive, write_text

if TYPE_CHECKING:  # These load on use, so that importing the library needs only the JAX stack.
    from lpa_jax.studies.description import Study

FORMAT = 3
MANIFEST, _LOCK = "study.json", ".lock"
TUNING = "tuning"
"""The subfolder with the run on which options were chosen."""


class Chunk(NamedTuple):
    seed: np.ndarray
    value: np.ndarray
    """Shape (seeds, curves, x). In version 1, each method was one curve."""
    converged: np.ndarray
    measures: np.ndarray
    """What else the study records, shape (seeds, curves, x, measures)."""


def read_manifest(folder: Path) -> tuple[dict[str, Any], Study]:
    from lpa_jax.studies.study_files import parse_study

    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(
            f"{folder} holds no run, since it has no {MANIFEST}; name the --out folder of `lpa run`."
        )
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version, given = manifest["format"], dict(manifest["study"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or was not written by lpa; use another folder.") from None
    check_format(path, version, FORMAT)
    study = parse_study(given, path)
    if version < 3:  # Before format 3 every method had a design, but policies and searches ignored it.
        methods = [
            m.model_copy(update={"design": None}) if m.policy or m.search else m for m in study.methods
        ]
        study = study.model_copy(update={"methods": methods})
    return manifest, study


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_text(
        folder / MANIFEST, json.dumps({**manifest, "format": FORMAT}, indent=2, ensure_ascii=False) + "\n"
    )


@contextlib.contextmanager
def claim(folder: Path, study: Study, inputs: dict[str, str]) -> Iterator[dict[str, Any] | None]:
    """Lock `folder` for this study, and give the manifest that an earlier run of it left, if any."""
    check_folder(folder, tunes=any(method.tuned for method in study.methods))
    folder.mkdir(parents=True, exist_ok=True)
    with _only_writer(folder):
        manifest = None
        if (folder / MANIFEST).exists():
            manifest, stored = read_manifest(folder)
            if reason := _difference(_identity(stored, manifest["inputs"]), _identity(study, inputs)):
                raise ValueError(f"{folder} holds a different study: {reason}. Use another --out.")
        for leftover in folder.glob(f"chunks/{PARTIAL}*"):
            leftover.unlink()
        yield manifest


@contextlib.contextmanager
def _only_writer(folder: Path) -> Iterator[None]:
    """Refuse a second run into the folder, where the file system can tell that there is one.

    Elsewhere the run goes on. A second one would repeat its work, but could not spoil it: chunks are written
    whole, carry the name of their run, and count once for each seed.
    """
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / _LOCK))
        except BlockingIOError:
            raise ValueError(
                f"Another run is writing to {folder}; wait for it, or use another --out."
            ) from None
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            logging.getLogger("lpa_jax").warning(
                "The file system of %s has no locks, so a second run into it would not be refused.", folder
            )
        yield


def check_folder(folder: Path, tunes: bool) -> None:
    """Refuse a folder that cannot be this run's. A run that tunes begins with its subfolder for that."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give --out a folder.")
    if (folder / MANIFEST).exists():
        if tunes and not any(method.tuned for method in read_manifest(folder)[1].methods):
            raise ValueError(f"{folder} holds a different study, which tunes nothing. Use another --out.")
        return
    others = [p for p in folder.glob("[!.]*") if not (tunes and p.name == TUNING and p.is_dir())]
    if others:
        raise ValueError(
            f"{folder} holds other files, such as {others[0].name}; give --out an empty or new folder."
        )


def _identity(study: Study, inputs: dict[str, str]) -> dict[str, Any]:
    """Everything that a seed's result depends on."""
    ignored: Any = {
        "version": True,
        "seeds": True,
        "title": True,
        "scale": True,
        "optimize": True,
        "quantiles": True,
        "standings": True,
        "against": True,
        "record": True,
        "methods": {"__all__": {"slope"}},
    }
    orders = [list(grid) for grid in (study.grid, *(method.grid for method in study.methods))]
    derived = {"record": study.measures, "order of the axes": orders, "inputs": inputs}
    stated = study.model_dump(mode="json", exclude=ignored)
    for method in stated["methods"]:
        if not (method["policy"] or method["search"] or method["criterion"]):
            method["design"] = method["design"] or "B"
    return {**stated, **derived}


def _difference(old: Any, new: Any, place: str = "") -> str | None:
    if old == new:
        return None
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in {**old, **new} if old.get(key) != new.get(key))
        if place == "inputs":
            return f"the {key} has changed"
        return _difference(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    return f"its {place} differ" if len(f"{old}{new}") > 80 else f"its {place} is {old}, not {new}"


def write_chunk(folder: Path, run: str, chunk: Chunk) -> None:
    (folder / "chunks").mkdir(exist_ok=True)
    name = f"{chunk.seed[0]:010d}-{chunk.seed[-1]:010d}.npz"
    write_archive(folder / "chunks" / name, {"format": FORMAT, "run": run}, chunk._asdict())


def read_chunks(folder: Path, run: str) -> tuple[list[Chunk], list[Path]]:
    """The intact chunks of this run, and the files that are damaged or belong to another."""
    chunks, damaged = [], []
    for path in sorted(folder.glob("chunks/[0-9]*.npz")):
        try:
            header, arrays = read_archive(path)
        except ValueError:
            header = {}
        if header.get("run") == run:
            chunks.append(Chunk(**{"measures": arrays["value"][..., None][..., :0], **arrays}))
        else:
            damaged.append(path)
    return chunks, damaged


def join(chunks: list[Chunk]) -> Chunk:
    """The chunks as one, in order of seed."""
    whole = [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
    first = np.unique(whole[0], return_index=True)[1]
    return Chunk(*(part[first] for part in whole))


def part_names(study: Study) -> list[str]:
    """The folder of each part of a collection."""
    return [Path(part).stem for part in study.parts]
