"""JAX's cache of compiled programs on disk, and which programs may go into it.

A compiled program holds every array that its function closed over, which may be a user's data. JAX stores a
program if it took some least time to compile. That time is set to infinity, and is lowered to zero only while
a program is compiled that takes all of its user's arrays as arguments.
"""

import contextlib
import functools
import math
import re
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MAX_BYTES = 2**30
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
_COMPILATION = "/jax/core/compile/backend_compile_duration"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def turn_on() -> None:
    """Keep programs in the user's cache folder, unless JAX has been given another.

    A home that is read-only gets no cache.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):
            jax.config.update("jax_compilation_cache_dir", str(_own_folder()))
            jax.config.update(_LEAST_TIME, math.inf)
            compilation_cache.reset_cache()  # JAX looks for a cache only at its first compilation.
    if (cache := jax.config.values["jax_compilation_cache_dir"]) is not None:
        _watch_compilations()
        _replace_damaged_entries(Path(cache))


def store_everything() -> None:
    """Store even single operations. This is for a process that runs no function of a user's."""
    jax.config.update(_LEAST_TIME, 0)


@contextlib.contextmanager
def storing(allowed: bool) -> Iterator[None]:
    """Store all programs that are compiled in this block, or none.

    JAX's setting holds in every thread, so the strictest of the blocks that are running decides.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        yield
        return
    with _BLOCKS.running(0 if allowed else math.inf):
        yield


class _Blocks:
    """The blocks that are running in any thread. Each asks for a least time, and JAX gets the longest.

    A compilation outside of `storing` is the user's, and counts as a block that asks for the usual time.
    """

    def __init__(self) -> None:
        self._lock, self._usual = threading.Lock(), math.inf
        self._asked: dict[int, list[float]] = {}
        """What each thread's nested blocks ask for."""

    @contextlib.contextmanager
    def running(self, least_time: float) -> Iterator[None]:
        self._enter(least_time)
        try:
            yield
        finally:
            self._leave()

    def before_event(self, event: str, *details: Any, **more: Any) -> None:
        if event == _COMPILATION:
            self._enter(None)

    def after_event(self, event: str, *details: Any, **more: Any) -> None:
        if event == _COMPILATION and threading.get_ident() in self._asked:
            self._leave()

    def _enter(self, least_time: float | None) -> None:
        """With `None`, it asks for the same as the block around it, if there is one."""
        with self._lock:
            if not self._asked:
                self._usual = getattr(jax.config, _LEAST_TIME)
            own = self._asked.setdefault(threading.get_ident(), [])
            own.append((own[-1] if own else self._usual) if least_time is None else least_time)
            self._apply()

    def _leave(self) -> None:
        with self._lock:
            own = self._asked[threading.get_ident()]
            own.pop()
            if not own:
                del self._asked[threading.get_ident()]
            self._apply()

    def _apply(self) -> None:
        jax.config.update(_LEAST_TIME, max(map(max, self._asked.values()), default=self._usual))


_BLOCKS = _Blocks()


@functools.cache
def _watch_compilations() -> None:
    jax.monitoring.register_scalar_listener(_BLOCKS.before_event)
    jax.monitoring.register_event_duration_secs_listener(_BLOCKS.after_event)


def _own_folder() -> Path:
    import platformdirs

    home = platformdirs.user_cache_path("lpa_jax", ensure_exists=True)
    # Up to release 0.3 the entries lay in these two folders, and could hold a user's data.
    for entry in (*home.glob("*-cache"), *home.glob("programs/*")):
        entry.unlink(missing_ok=True)
    (home / "stages").mkdir(mode=0o700, exist_ok=True)
    _trim(home / "stages")
    return home / "stages"


def _trim(cache: Path) -> None:
    """Delete the least recently used entries beyond the limit, once for each process.

    JAX's own limit reads every entry at each store, which makes a full cache slower than none.
    """
    with contextlib.suppress(FileNotFoundError):  # Another process is trimming it.
        entries = {entry: entry.stat() for entry in cache.iterdir()}
        size = 0
        for entry in sorted(entries, key=lambda entry: entries[entry].st_atime, reverse=True):
            size += entries[entry].st_size
            if size > _MAX_BYTES:
                entry.unlink()


def _replace_damaged_entries(cache: Path) -> None:
    """Delete a cache entry when JAX warns that it is damaged.

    JAX never overwrites one, but stores a missing one anew.
    """
    show = warnings.showwarning

    def on_warning(message: Any, *details: Any, **more: Any) -> None:
        if not (damaged := _UNREADABLE.match(str(message))):
            return show(message, *details, **more)
        # The warning names only the function, so all its entries go.
        for entry in cache.glob(f"{damaged[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = on_warning
    warnings.filterwarnings("always", _UNREADABLE.pattern)
