"""Low-rank matrix estimation, experimental design and low-rank bandits in JAX.

The names in `__init__.pyi`, and those in the `__all__` of `arms`, `policies`, `parts`, `testing`, `theory`
and `io`, are the whole public API. They load on first use, so that `lpa --help` does not wait for JAX.

A checkout that is not installed must import too, with only the JAX stack. So this file needs neither the
package's metadata nor another library.
"""

import ast as _ast
import importlib as _importlib
import pathlib as _pathlib

__version__ = "0.3.0"

_STUB = _ast.parse(_pathlib.Path(__file__).with_suffix(".pyi").read_bytes())
_MODULE_OF = {
    imported.name: statement.module
    for statement in _STUB.body
    if isinstance(statement, _ast.ImportFrom)
    for imported in statement.names
}
"""The module that defines each public name, or `None` if the name is itself a module."""

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if (module := _MODULE_OF[name]) is None:
        return _importlib.import_module(f".{name}", __name__)
    globals()[name] = getattr(_importlib.import_module(f".{module}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
