"""The cells of an xlsx sheet."""

import functools
import io
import re
import warnings
import zipfile
from typing import Any

from lpa_jax.io.dialect import AmbiguousFile
from lpa_jax.io.text import tidy


class Uncomputed(str):
    """A formula that was saved with no result, or with 0 as a placeholder.

    It is neither a number nor a blank.
    """


def read_sheet(name: str, data: bytes, wanted: str | None) -> list[list[str | float]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            titles, sheets = _sheets(data, wanted)
    except Exception:  # openpyxl passes on the errors of its zip and XML readers.
        raise ValueError(f"{name} is not a readable xlsx workbook; save it again as xlsx or CSV.") from None
    if len(sheets) > 1 or (not sheets and wanted):
        choices = {f"For {title!r}, add": {"sheet": title} for title in list(sheets or titles)[:6]}
        raise AmbiguousFile(f"{name} has the sheets {', '.join(titles)}.", choices)
    return next(iter(sheets.values()), [])


def _sheets(data: bytes, wanted: str | None) -> tuple[list[str], dict[str, list[list[str | float]]]]:
    import openpyxl

    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False)
    )
    sheets, cell_of = {}, functools.partial(_cell, calculated=_was_calculated(data))
    for sheet, written in zip(results.worksheets, formulas.worksheets, strict=True):
        if (
            sheet.sheet_state == "visible"
            if wanted is None
            else sheet.title.casefold().split() == wanted.casefold().split()
        ):
            sheet.reset_dimensions()  # Some writers record a wrong extent.
            written.reset_dimensions()
            rows = [
                list(map(cell_of, *both)) for both in zip(sheet.iter_rows(), written.iter_rows(), strict=True)
            ]
            if any(cell != "" for row in rows for cell in row):
                sheets[sheet.title] = rows
    return results.sheetnames, sheets


def _was_calculated(data: bytes) -> bool:
    """Whether the formulas have real results.

    Writers that do not calculate store 0, and ask for a calculation on loading.

    openpyxl reports that request for every workbook that is silent on it, so it is read here.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [archive.read(name) for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]
    return not any(re.search(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""", part) for part in parts)


def _cell(cell: Any, written: Any, calculated: bool) -> str | float:
    value = cell.value
    lacks_result = value is None or (value == 0 and not calculated)
    # A formula whose stored result is "" has the text type, and is not caught here.
    if lacks_result and written.data_type == "f" and cell.data_type == "n":
        return Uncomputed(f"{written.coordinate}: {getattr(written.value, 'text', written.value)}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else tidy(str(value)).strip()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # Keep the leading zeros of a label such as 007.
    return str(value) if isinstance(value, int) else value
