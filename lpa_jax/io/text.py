"""Decode a file's bytes, in its stated or its evident encoding."""

import codecs
import re
import unicodedata

from lpa_jax.io.dialect import AmbiguousFile

_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "mac_roman",
    "cp932",
    "gb18030",
    "big5",
    "cp949",
]


class Uncomputed(str):
    """A formula that was saved with no result, or with 0 as a placeholder.

    It is neither a number nor a blank.
    """


def decode(name: str, data: bytes, given: str | None, notes: list[str]) -> str:
    marks = [
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
        ((codecs.BOM_UTF8,), "utf-8"),
    ]
    encoding = next((codec for mark, codec in marks if data.startswith(mark)), given)
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > min(len(data), 2000) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding; try utf-8 or cp1252.") from None
    except UnicodeError:
        text = _code_page(name, data, encoding, notes)
    if "\0" in text:
        raise ValueError(f"{name} is not a text table; use CSV, TSV or xlsx.")
    return tidy(text.replace("\ufeff", "").rstrip("\x1a"))


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents, and plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")


def _code_page(name: str, data: bytes, failed: str | None, notes: list[str]) -> str:
    """Decode as Windows-1252 if that reads as Western European: accents are letters, seldom in runs."""
    if b"\0" in data and failed is None:
        return "\0"
    text = data.decode("cp1252", errors="replace")
    if failed is None and re.search(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]", data):
        raise ValueError(f"{name} mixes UTF-8 with another encoding; save it again, or use --encoding.")
    odd = re.search(r"\ufffd|[^\x00-\x7f]{4}|[A-Za-z][\x80-\x9f£¥³¹¿ˆ‚„†‡‰‹›˜][A-Za-z]|[a-z][ŠŽŸ]", text)
    if failed is not None or odd:
        raise _other_encoding(f"{name} is not in {failed or 'UTF-8 or Windows-1252'}.", data)
    notes.append(f"{name} is not UTF-8 and was read as Windows-1252; if labels look wrong, use --encoding.")
    return text


def _other_encoding(cause: str, data: bytes) -> ValueError:
    """The error for an unknown encoding.

    No guess is safe on a few labels, so each suggested encoding comes with the first word that it decodes.
    """
    import charset_normalizer

    readings = {}
    for match in charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES):
        if word := re.search(r"\w*[^\x00-\x7f]+\w*", str(match)):
            readings[f"If it holds {word[0][:30]!r}, add"] = {"encoding": match.encoding}
    if not readings:
        return ValueError(f"{cause} Save it as UTF-8, or name its encoding with --encoding.")
    return AmbiguousFile(cause, dict(list(readings.items())[:4]))
