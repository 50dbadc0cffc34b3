"""Help with misspelt names. Nothing here imports JAX."""

import difflib
import re
from collections.abc import Iterable, Sequence


def nearest(word: str, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(choices), 1, 0)[0]


def printable(text: str) -> str:
    """The text on one line, with a space for each character that a terminal or a typesetter would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def first_few(values: Sequence[object], most: int) -> str:
    """A list for a message, which ends in "…" if there are more."""
    return ", ".join(map(str, values[:most])) + (", …" if len(values) > most else "")
