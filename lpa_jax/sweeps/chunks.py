"""Results on disk. A chunk is written once, whole, and holds some seeds of some cells.

A cell is named by what was computed, so a folder may hold those of many programs, and never mixes them.
Nothing here imports JAX.
"""

import contextlib
import json
import logging
import math
import uuid
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpa_jax._files import NO_LOCKS, PARTIAL, check_format, locked, read_archive, write_archive

FORMAT = 4
"""The version of a run folder. In earlier ones a chunk held all cells of a study, and did not name them."""
MAX_SEEDS = 2**31 - 1
CHUNKS, _LOCK = "chunks", ".lock"


class Rows(NamedTuple):
    """Results of one shape. Row i is that of `seed[i]` in the cell `cells[cell[i]]`."""

    cells: list[str]
    cell: np.ndarray
    seed: np.ndarray
    leaves: list[np.ndarray]
    seconds: float = math.inf
    """The least time that a row took, if it was timed."""

    def by_cell(self, wanted: Container[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Each cell that is wanted, with the indices of its rows."""
        order = np.argsort(self.cell, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(self.cell, minlength=len(self.cells)))[:-1])
        return ((name, rows) for name, rows in zip(self.cells, groups, strict=True) if name in wanted)


def chunk_files(folder: Path) -> list[Path]:
    return sorted((folder / CHUNKS).glob("[0-9]*.npz"))


def write_chunk(folder: Path, groups: Sequence[Rows]) -> None:
    (folder / CHUNKS).mkdir(exist_ok=True)
    first, last = min(rows.seed.min() for rows in groups), max(rows.seed.max() for rows in groups)
    described = []
    arrays: dict[str, np.ndarray] = {}
    for number, rows in enumerate(groups):
        seconds = rows.seconds if math.isfinite(rows.seconds) else None
        described.append({"cells": rows.cells, "leaves": len(rows.leaves), "seconds": seconds})
        arrays |= {f"{number}.cell": rows.cell, f"{number}.seed": rows.seed}
        arrays |= {f"{number}.{i}": leaf for i, leaf in enumerate(rows.leaves)}
    name = f"{first:010d}-{last:010d}-{uuid.uuid4().hex[:12]}.npz"
    write_archive(folder / CHUNKS / name, {"format": FORMAT, "groups": described}, arrays)


def read_chunks(folder: Path, damaged: list[Path]) -> Iterator[Rows]:
    """The rows of every intact chunk, one chunk at a time. The other files are added to `damaged`."""
    for path in chunk_files(folder):
        try:
            header, arrays = read_archive(path)
        except ValueError:
            damaged.append(path)
            continue
        for number, group in enumerate(header["groups"] if header.get("format") == FORMAT else ()):
            leaves = [arrays[f"{number}.{i}"] for i in range(group["leaves"])]
            seconds = math.inf if group["seconds"] is None else group["seconds"]
            yield Rows(group["cells"], arrays[f"{number}.cell"], arrays[f"{number}.seed"], leaves, seconds)


def check_folder(folder: Path, mark: str, allowed: Container[str] = ()) -> None:
    """Refuse a folder that is not empty, unless it has the file `mark` that an earlier run left."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the results need a folder.")
    if not (folder / mark).exists():
        for other in (path for path in folder.glob("[!.]*") if path.name not in allowed):
            raise ValueError(
                f"{folder} holds other files, such as {other.name}; give the results an empty or new folder."
            )


def read_mark(path: Path) -> dict[str, Any]:
    """The contents of `study.json` or `sweep.json`. A format that this version cannot read is refused."""
    try:
        entries = json.loads(path.read_bytes())
        version = entries["format"]
    except (ValueError, KeyError, TypeError):
        raise not_ours(path) from None
    check_format(path, version, FORMAT)
    return entries


def not_ours(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, or was not written by lpa_jax; use another folder.")


@contextlib.contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """Make the folder, and refuse a second run into it, where the file system can tell that there is one.

    Elsewhere the run goes on. A second one would repeat its work, but could not spoil it: chunks are written
    whole, name their cells, and count once for each seed.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / _LOCK))
        except BlockingIOError:
            raise ValueError(
                f"Another run is writing to {folder}; wait for it, or use another folder."
            ) from None
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            logging.getLogger("lpa_jax").warning(
                "The file system of %s has no locks, so a second run into it would not be refused.", folder
            )
        yield


def clear_leftovers(folder: Path) -> None:
    """Delete the half-written chunks of a run that was killed."""
    for leftover in (folder / CHUNKS).glob(f"{PARTIAL}*"):
        leftover.unlink()
