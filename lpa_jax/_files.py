"""Writing files whole or not at all, locking them, and archives that are checked and never unpickled."""

import contextlib
import errno
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]
PARTIAL = ".partial-"
"""The start of the name of a file that is still being written."""
UNFINISHED: set[Path] = set()
"""The partial files of this process. The command removes them if a signal ends it."""
NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
"""The errors of a file system without locks, such as Lustre mounted without `flock`."""


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` once the block has succeeded.

    Each call has a temporary file of its own, so of several writers the last one wins whole. A link stays,
    and its target is replaced. A file that exists keeps its mode.
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f"{PARTIAL}{uuid.uuid4().hex}{Path(path).suffix}"
    UNFINISHED.add(temporary)
    try:
        mode = _mode_of(target)
        # The new contents of a private file are private while they are written, too.
        temporary.touch(0o666 if mode is None else 0o600, exist_ok=False)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
        UNFINISHED.discard(temporary)


def _mode_of(path: Path) -> int | None:
    """The permissions of the file that is to be replaced, or `None` if there is none yet."""
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "It is a folder, a device or a pipe, and not a file")
    return stat.S_IMODE(mode)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold the operating system's lock on `path`, which ends with the process, however that dies.

    It raises `BlockingIOError` if another process holds the lock, and an `OSError` with a number in
    `NO_LOCKS` if the file system has none.
    """
    import filelock

    # By default filelock would then make a marker file, which a killed process leaves behind.
    lock = filelock.FileLock(path, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(errno.EAGAIN, "Another process holds the lock", str(path)) from None
    try:
        yield
    finally:
        lock.release()


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding=encoding, newline="")


def write_archive(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """An `.npz` of the arrays, with `header` as JSON."""
    with atomic(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read a file from `write_archive`. Any damage fails a checksum, and raises `ValueError`."""
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            # Under NumPy 2.0 and 2.1, lpa_jax 0.1 stored this keyword as an array.
            arrays.pop("allow_pickle", None)
            return json.loads(str(arrays.pop("header"))), arrays
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            KeyError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is damaged, or was not written by lpa_jax.") from error


def check_format(path: PathLike, found: Any, newest: int) -> None:
    """Refuse a stored format that this version cannot read."""
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path} has the version {found!r}; write a whole number from 1, with no quotes.")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found}, and this lpa_jax reads up to {newest}; upgrade it."
        )
