"""Array files: `.npy`, `.npz` and `.mat`. Nothing is ever unpickled."""

import contextlib
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from lpa_jax._files import PathLike
from lpa_jax.io import limits, usage
from lpa_jax.io.dialect import AmbiguousFile, Dialect, with_tried_advice

_LEAST_BYTES = 4
"""Narrower numbers count as this wide towards the limit, since they are widened when they are read."""
_MAT_NUMBERS = re.compile(r"double|single|logical|sparse|u?int\d+")


class _Header(NamedTuple):
    """What a file says of an array before its contents."""

    shape: tuple[int, ...]
    dtype: np.dtype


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

    def check_shape(shape: tuple[int, ...]) -> None:
        if len(shape) != 3 or 0 in shape:
            raise ValueError(f"{path} has shape {shape}; {what} need the shape (K, d1, d2).")

    return with_tried_advice(lambda tried: numbers_in(Path(path), tried, allow_complex, check_shape), dialect)


def numbers_in(
    path: Path,
    dialect: Dialect,
    allow_complex: bool,
    check_shape: Callable[[tuple[int, ...]], None] = lambda shape: None,
) -> np.ndarray:
    """The chosen array. Its shape, its size and its type are checked before it is unpacked."""
    limits.check_size(path, limits.ARRAY_LIMIT)
    is_mat = path.suffix.lower() == ".mat"
    with _readable(path):
        headers = _mat_headers(path) if is_mat else _numpy_headers(path)
    name = _chosen(path, list(headers), dialect.variable)
    shape, dtype = headers[name]
    _check_type(path, dtype, allow_complex)
    check_shape(shape)
    limits.check_bytes(path, math.prod(shape) * max(dtype.itemsize, _LEAST_BYTES), limits.ARRAY_LIMIT)
    with _readable(path):
        array = _load_mat(path, name) if is_mat else _load_numpy(path, name)
    _check_type(path, array.dtype, allow_complex)  # MATLAB's header does not tell complex from real.
    return np.array(array, complex if array.dtype.kind == "c" else float)


def _chosen(path: Path, names: list[str], variable: str | None) -> str:
    """The name of the array to take. The one array of an `.npy` has the name ""."""
    if variable and variable in names:
        usage.used("variable")
        return variable
    if names == [""] or (variable is None and len(names) == 1):
        return names[0]
    choices = {f"For {name!r}, add": {"variable": name} for name in names[:6]}
    raise AmbiguousFile(f"{path} holds the arrays {', '.join(names) or '(none)'}.", choices)


def _check_type(path: Path, dtype: np.dtype, allow_complex: bool) -> None:
    if dtype.kind == "O":
        raise ValueError(f"{path} holds pickled objects, which are never loaded; save a numeric array.")
    if dtype.kind not in "biuf" + "c" * allow_complex:
        advice = " Complex Hermitian arms need --hermitian, or in a study hermitian = true."
        cause = f"{path} does not hold real numbers; save a plain numeric array."
        raise ValueError(cause + advice if dtype.kind == "c" else cause)


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except NotImplementedError:
        raise ValueError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7').") from None
    except Exception:  # The readers raise many kinds of error on a damaged file.
        raise ValueError(
            f"{path} is damaged, or holds pickled objects, which are never loaded; save a numeric array."
        ) from None


def _numpy_headers(path: Path) -> dict[str, _Header]:
    with open(path, "rb") as file:
        if file.peek().startswith(npy.MAGIC_PREFIX):
            return {"": _numpy_header(file)}
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            return {member.removesuffix(".npy"): _numpy_header(archive.open(member)) for member in members}


def _numpy_header(file: IO[bytes]) -> _Header:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return _Header(shape, dtype)


def _load_numpy(path: Path, name: str) -> np.ndarray:
    opened = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(opened, np.ndarray):
        return opened
    with opened:
        return opened[name]


def _mat_headers(path: Path) -> dict[str, _Header]:
    from scipy.io import whosmat

    return {
        name: _Header(shape, np.dtype(float if _MAT_NUMBERS.fullmatch(kind) else np.void))
        for name, shape, kind in whosmat(str(path))
    }


def _load_mat(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    array = loadmat(str(path), variable_names=[name])[name]
    return array.toarray() if hasattr(array, "toarray") else array
