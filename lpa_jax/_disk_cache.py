"""JAX's cache of compiled programs on disk, and which programs may go into it.

A compiled program holds every array that its function closed over, which may be a user's data. JAX stores a
program if it took some least time to compile. That time is set to infinity, and is lowered to zero only while
a program is compiled that takes all of its user's arrays as arguments.
"""

import contextlib
import math
import re
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from lpa_jax._files import locked

_MAX_BYTES = 2**30
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_MISSING_ACCESS_TIME = re.compile(r"Error writing persistent compilation cache entry .*-atime")


def turn_on() -> None:
    """Keep programs in the user's cache folder, unless JAX has been given another.

    A home that is read-only, or has no locks, gets no cache.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            jax.config.update("jax_compilation_cache_dir", str(_own_folder()))
            jax.config.update(_LEAST_TIME, math.inf)
            if jax.config.values["jax_compilation_cache_max_size"] == -1:
                jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
            compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation.
    if (cache := jax.config.values["jax_compilation_cache_dir"]) is not None:
        _replace_damaged_entries(Path(cache))
        # JAX keeps access times only for a bounded cache.
        if jax.config.values["jax_compilation_cache_max_size"] != -1:
            _restore_access_times(Path(cache))


def store_everything() -> None:
    """Store even single operations. This is for a process that runs no function of a user's."""
    jax.config.update(_LEAST_TIME, 0)


@contextlib.contextmanager
def storing(allowed: bool) -> Iterator[None]:
    """Store all programs that are compiled in this block, or none.

    JAX's setting holds in every thread. So while any thread is in a block that stores none, none is stored.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        yield
        return
    _BLOCKS.change(allowed, +1)
    try:
        yield
    finally:
        _BLOCKS.change(allowed, -1)


class _OpenBlocks:
    """The blocks of `storing` that are running, by whether they allow it."""

    def __init__(self) -> None:
        self._lock, self._counts = threading.Lock(), {True: 0, False: 0}
        self._outside = math.inf

    def change(self, allowed: bool, by: int) -> None:
        with self._lock:
            if not any(self._counts.values()):
                self._outside = getattr(jax.config, _LEAST_TIME)
            self._counts[allowed] += by
            least = math.inf if self._counts[False] else 0 if self._counts[True] else self._outside
            jax.config.update(_LEAST_TIME, least)


_BLOCKS = _OpenBlocks()


def _own_folder() -> Path:
    import platformdirs

    home = platformdirs.user_cache_path("lpa_jax", ensure_exists=True)
    # Up to release 0.3 the entries lay in these two folders, and could hold a user's data.
    for entry in (*home.glob("*-cache"), *home.glob("programs/*")):
        entry.unlink(missing_ok=True)
    (home / "stages").mkdir(mode=0o700, exist_ok=True)
    # JAX locks a bounded cache. Where the file system cannot, it makes a marker file instead, and after a
    # kill every later compilation would wait for that.
    with contextlib.suppress(BlockingIOError), locked(home / ".lock"):
        pass
    return home / "stages"


def _replace_damaged_entries(cache: Path) -> None:
    """Delete a cache entry when JAX warns that it is damaged.

    JAX never overwrites one, but stores a missing one anew.
    """
    show = warnings.showwarning

    def on_warning(message: Any, *details: Any, **more: Any) -> None:
        if _MISSING_ACCESS_TIME.match(str(message)):  # Another process was killed while it wrote an entry.
            return _restore_access_times(cache)
        if not (damaged := _UNREADABLE.match(str(message))):
            return show(message, *details, **more)
        # The warning names only the function, so all its entries go.
        for entry in cache.glob(f"{damaged[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = on_warning
    warnings.filterwarnings("always", _UNREADABLE.pattern)


def _restore_access_times(cache: Path) -> None:
    """Give every cache entry its file of access time.

    If one is missing, as after a kill, JAX stores nothing more.
    """
    for entry in cache.glob("*-cache"):
        with contextlib.suppress(OSError):
            if not (record := entry.with_name(entry.name.removesuffix("cache") + "atime")).exists():
                record.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))
