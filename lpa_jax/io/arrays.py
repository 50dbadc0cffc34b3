"""Array files: `.npy`, `.npz` and `.mat`. Nothing is ever unpickled."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lpa_jax._files import PathLike
from lpa_jax.io import usage
from lpa_jax.io.cells import check_size
from lpa_jax.io.dialect import AmbiguousFile, Dialect, with_tried_advice

ARRAY_LIMIT = 2 * 10**9
"""The most bytes in an array file, after unpacking."""


def is_array_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".npy", ".npz", ".mat")


def read_array(path: PathLike, dialect: Dialect | None = None) -> np.ndarray:
    """The real array in a file, as float64. `Dialect(variable=...)` chooses among several.

    Examples:
        >>> np.savez("a.npz", arms=np.ones((4, 2, 3)), other=[1])
        >>> lpa.io.read_array("a.npz", lpa.io.Dialect(variable="arms")).shape
        (4, 2, 3)
    """
    return with_tried_advice(lambda tried: numbers_in(Path(path), tried, allow_complex=False), dialect)


def read_matrices(path: PathLike, dialect: Dialect | None, what: str, allow_complex: bool) -> np.ndarray:
    """An array of shape (K, d1, d2)."""
    if not is_array_file(path):
        raise ValueError(f"{path} is not an array file; save the {what} as .npy, .npz or .mat.")

    def read(tried: Dialect) -> np.ndarray:
        array = numbers_in(Path(path), tried, allow_complex)
        if array.ndim != 3 or not array.size:
            raise ValueError(f"{path} has shape {array.shape}; {what} need the shape (K, d1, d2).")
        return array

    return with_tried_advice(read, dialect)


def numbers_in(path: Path, dialect: Dialect, allow_complex: bool) -> np.ndarray:
    variable = dialect.variable
    check_size(path, ARRAY_LIMIT)
    mat = path.suffix.lower() == ".mat"
    names, load = _guarded(path, _open_mat if mat else _open_numpy, path)
    if names != [None] and variable not in names and (variable is not None or len(names) != 1):
        choices = {f"For {name!r}, add": {"variable": name} for name in names[:6]}
        raise AmbiguousFile(f"{path} holds the arrays {', '.join(names) or '(none)'}.", choices)
    if variable in names:
        usage.used("variable")
    array = _guarded(path, load, variable if variable in names else names[0])
    kind = array.dtype.kind if isinstance(array, np.ndarray) else "O"
    if kind not in "biuf" + "c" * allow_complex:
        raise ValueError(
            f"{path} does not hold real numbers; save a plain numeric array."
            + " Complex Hermitian arms need --hermitian, or in a study hermitian = true." * (kind == "c")
        )
    return np.array(array, complex if kind == "c" else float)


class _Refusal(ValueError):
    pass


def _guarded(path: Path, function: Any, argument: Any) -> Any:
    try:
        return function(argument)
    except (_Refusal, PermissionError):
        raise
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7').") from None
    except Exception:  # The readers raise many kinds of error on a damaged file.
        raise ValueError(
            f"{path} is damaged, or holds pickled objects, which are never loaded; save a numeric array."
        ) from None


def _open_numpy(path: Path) -> tuple[list[Any], Any]:
    opened = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(opened, np.ndarray):
        return [None], lambda _: opened
    return opened.files, opened.__getitem__


def _open_mat(path: Path) -> tuple[list[Any], Any]:
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, _ in whosmat(str(path))}

    def load(name: str) -> Any:
        if 8 * math.prod(shapes[name]) > ARRAY_LIMIT:
            raise _Refusal(f"{path}: {name} unpacks to more than the limit of {ARRAY_LIMIT / 1e6:,.0f} MB.")
        array = loadmat(str(path), variable_names=[name])[name]
        return array.toarray() if hasattr(array, "toarray") else array

    return list(shapes), load
