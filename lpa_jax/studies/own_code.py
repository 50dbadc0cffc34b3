"""Load the `module:function` that a study names.

Python keeps one module for each name, and the parts of a collection may each have a `mine.py`. So the modules
that came from beside one study file are set aside while those of another are loaded.
"""

import hashlib
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


class _Folders:
    """The modules that each study's folder has brought in. Only one folder's are in `sys.modules`."""

    def __init__(self) -> None:
        self._current: Path | None = None
        self._before: set[str] = set()
        self._set_aside: dict[Path, dict[str, ModuleType]] = {}

    def enter(self, folder: Path) -> None:
        if folder == self._current:
            return
        if (last := self._current) is not None:
            own = [name for name in sys.modules.keys() - self._before if _lies_in(last, name)]
            self._set_aside[last] = {name: sys.modules.pop(name) for name in own}
            if str(last) in sys.path:
                sys.path.remove(str(last))
        self._current, self._before = folder, set(sys.modules)
        for name, module in self._set_aside.pop(folder, {}).items():
            sys.modules.setdefault(name, module)
        sys.path.insert(0, str(folder))


_FOLDERS = _Folders()


def _lies_in(folder: Path, name: str) -> bool:
    """Whether the loaded module of this name was found in this folder."""
    top = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None)
    places = (
        [file] if file else list(vars(sys.modules[name]).get("__path__", ())) if sys.modules.get(name) else []
    )
    inside = (
        Path(place) == folder / f"{top}.py" or Path(place).is_relative_to(folder / top) for place in places
    )
    return top != "lpa_jax" and any(inside)


def _module(name: str, folder: Path) -> ModuleType:
    """Import a module from `folder`, or else the working folder, or else Python's path."""
    folder, top = folder.resolve(), name.partition(".")[0]
    importlib.invalidate_caches()
    beside = [place for place in (folder, Path.cwd()) if _has_module(place, top)]
    _FOLDERS.enter(beside[0] if beside else folder)
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(1, str(Path.cwd()))
    if not beside or top == "lpa_jax" or top not in sys.modules or _lies_in(beside[0], top):
        return importlib.import_module(name)
    # The name is taken, perhaps by the standard library. The user's module goes into a package of its own.
    package = "_lpa_study_" + hashlib.sha256(str(beside[0]).encode()).hexdigest()[:12]
    if package not in sys.modules:
        spec = importlib.machinery.ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [str(beside[0])]
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"{package}.{name}")


def _has_module(folder: Path, top: str) -> bool:
    return (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()


def load(name: str, kind: str, folder: Path) -> Any:
    module, _, attribute = name.partition(":")
    try:
        return getattr(_module(module, folder), attribute)
    except Exception as error:  # The user's module may raise anything.
        raise ValueError(f"Cannot load the {kind} {name!r}: {type(error).__name__}: {error}") from error
