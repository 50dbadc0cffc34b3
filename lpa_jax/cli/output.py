"""What the commands print, and where they may write."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DISAGREEMENT = "The sampler's chains disagree, so take the estimates and the intervals as rough."


def note(*messages: str) -> None:
    """Print remarks on standard error, which keeps standard output for the result."""
    for message in messages:
        print(message, file=sys.stderr)


def note_unused(flag: str, given: bool, reason: str) -> None:
    """Note that a harmless flag has no effect. It is not refused, so scripts that pass it keep working."""
    if given:
        note(f"{flag} has no effect {reason}.")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int) -> None:
    """Aligned columns, never cut short: the first `text_columns` to the left, the rest to the right."""
    lines = [[" ".join(cell.split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [f"{c:{'<' if i < text_columns else '>'}{widths[i]}}" for i, c in enumerate(line)]
        print("  ".join(cells).rstrip())


def check_output(
    path: Path | None, force: bool, flag: str, inputs: Iterable[Path | None], is_matrix: bool = False
) -> None:
    """Refuse an output before any work is done. Not even `force` replaces an input, or measurements."""
    if path is None:
        return
    suffixes = (".png", ".pdf", ".svg") if flag == "--plot" else (".csv",)
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{flag} must name a file that ends in {' or '.join(suffixes)}, not {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist; make it, or choose another {flag}.")
    if not path.exists():
        return
    from lpa_jax.io.overwriting import may_hold_measurements

    is_input = any(given is not None and given.exists() and path.samefile(given) for given in inputs)
    if is_input or (flag == "--out" and may_hold_measurements(path, is_matrix)):
        what = "is an input" if is_input else "may hold measurements"
        raise ValueError(f"{path} {what}, so not even --force replaces it; choose another {flag}.")
    if not force:
        raise ValueError(f"{path} exists; choose another {flag}, or replace it with --force.")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from lpa_jax._files import write_text
    from lpa_jax.io.writing import csv_text

    write_text(path, csv_text(header, rows), "utf-8-sig")  # The byte-order mark tells Excel the encoding.
