"""What the commands print, and where they may write."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path


def note(*messages: str) -> None:
    """Remarks go to standard error, which leaves standard output to the result."""
    for message in messages:
        print(message, file=sys.stderr)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Aligned columns, never cut short: the first `text_columns` to the left, the rest to the right."""
    lines = [[" ".join(cell.split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [f"{c:{'<' if i < text_columns else '>'}{widths[i]}}" for i, c in enumerate(line)]
        print("  ".join(cells).rstrip())


def check_output(path: Path | None, force: bool, flag: str, suffixes: tuple[str, ...]) -> None:
    """Refuse an output before any work is done."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{flag} must name a file that ends in {' or '.join(suffixes)}, not {path}.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists; choose another {flag}, or replace it with --force.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist; make it, or choose another {flag}.")
