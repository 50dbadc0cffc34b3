"""What the commands print."""

import sys
from collections.abc import Iterable, Sequence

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
