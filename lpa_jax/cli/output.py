"""What the commands print."""

import re
import sys
from collections.abc import Iterable, Sequence

from lpa_jax._words import printable

_ADVICE_FOR_THE_COMMAND = {
    "use lpa.arms.bilinear(x, z) with a product design, or lpa.arms.entries(d1, d2)": "give the arms as two "
    "feature tables, and cut those with --standardise",
    "use fit, which needs no span": "leave out --estimator",
    ", or compute in float64": ", or add --standardise",
    ", or use float64": "",
    "Raise it, or use fewer features.": "Raise it, use fewer features, or search the table with lpa next.",
    "or use another folder": "or use another --out",
    "leave out estimator": "leave out --estimator",
    "pass rank or max_rank": "pass --rank",
    "Leave out robust": "Leave out --robust",
    "taken and cost need": "--taken and --cost need",
    "that is always one.": "that is always one. For two feature tables, add --standardise",
}
"""Advice in the library's messages, and its rewording in terms of the command's flags."""


def in_terms_of_flags(message: str) -> str:
    """A message of the library, with its arguments and its advice as the command has them."""
    message = re.sub(r"^(budget|rank|robust|criterion|tol|noise|against(?= n))\b", r"--\1", message)
    for python, flags in _ADVICE_FOR_THE_COMMAND.items():
        message = message.replace(python, flags)
    return message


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
    lines = [[" ".join(printable(cell).split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [f"{c:{'<' if i < text_columns else '>'}{widths[i]}}" for i, c in enumerate(line)]
        print("  ".join(cells).rstrip())
