"""The largest files that are read, and checks of them that parse nothing."""

import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

TABLE_LIMIT = 200 * 10**6
"""The most bytes in a table, after unpacking."""
ARRAY_LIMIT = 2 * 10**9
"""The most bytes in an array file, after unpacking."""
MAX_CELLS = 50_000_000
"""The most cells in a table, blank or not."""


def check_size(path: Path, limit: int) -> None:
    """Refuse a missing or oversized file without reading it."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file.")
    if not path.exists():
        raise ValueError(f"{path} does not exist; check the path.")
    size = path.stat().st_size
    if size <= limit and path.is_file() and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile:
            raise ValueError(f"{path} is damaged; save it again.") from None
    check_bytes(path, size, limit)


def check_bytes(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB; use less."
        )


def check_cells(name: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{name} makes a {rows:,} × {columns:,} table, and the limit is {MAX_CELLS:,} cells; "
            "drop the rarest rows or columns."
        )


def text_within_limit(name: str, blocks: Iterable[bytes], delimiter: str) -> Iterator[bytes]:
    """Pass on the blocks of a text below its header, and refuse it as soon as they have too many cells.

    A line has a delimiter for each cell but its label, and counts as one cell at least.
    """
    cells = lines = 0
    for block in blocks:
        codes = np.frombuffer(block, np.uint8)
        cells += _delimiters_in(codes, delimiter)
        lines += max(int(np.count_nonzero(codes == end)) for end in b"\r\n")
        if max(cells, lines) > MAX_CELLS:
            raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells; use less.")
        yield block


def _delimiters_in(codes: np.ndarray, delimiter: str) -> int:
    """Those outside quotes. A run of spaces is one."""
    is_delimiter, quotes = codes == delimiter.encode()[-1], np.flatnonzero(codes == ord('"'))
    if delimiter == " ":
        is_delimiter[1:] &= ~is_delimiter[:-1]
    are_paired = len(quotes) % 2 == 0 and codes[-1] == ord("\n")
    quoted = np.add.reduceat(is_delimiter, quotes, dtype=np.int32)[::2].sum() if are_paired else 0
    return int(np.count_nonzero(is_delimiter) - quoted)
