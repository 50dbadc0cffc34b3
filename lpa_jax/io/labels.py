"""Labels that differ, though they may be meant as one."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

from lpa_jax.io.cells import key, looks_numeric

_MAX_NOTES = 5
_PUNCTUATION = r"""[-\s.,;:!?'"‘’“”()/_–—。、]"""


def canonical_form(level: str) -> str:
    """One form for levels that a spreadsheet or a typist may turn into each other, such as 0.10 and 0,1."""
    try:
        return (
            repr(float(level.replace(",", "."))) if looks_numeric(level) and len(level) < 16 else key(level)
        )
    except ValueError:
        return key(level)


def lookalikes(name: str, where: str, labels: Iterable[str]) -> list[str]:
    """Notes on the first few pairs that differ only in case, spacing, punctuation or the width of letters."""
    first: dict[str, str] = {}
    twins = ((a, b) for b in dict.fromkeys(labels) if (a := first.setdefault(_bare(b), b)) != b)
    return [
        f"{name}: in {where}, {a!r} and {b!r} count as different."
        for a, b in itertools.islice(twins, _MAX_NOTES)
    ]


def _bare(label: str) -> str:
    """The label without punctuation. Between digits it stays, since there it changes the number."""
    text = canonical_form(unicodedata.normalize("NFKC", label))
    if looks_numeric(text):
        return text
    return re.sub(rf"(?<!\d){_PUNCTUATION}|{_PUNCTUATION}(?!\d)", "", text) or text
