"""The cells of an xlsx sheet."""

import io
import re
import warnings
from typing import Any

from lpa_jax.io.dialect import Doubt
from lpa_jax.io.text import tidy


class Uncomputed(str):
    """A formula that was saved with no result. It is neither a number nor a blank."""


def read_sheet(name: str, data: bytes, wanted: str | None) -> list[list[str | float]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            titles, sheets = _sheets(data, wanted)
    except Exception:  # openpyxl lets the errors of its zip and XML readers through
        raise ValueError(f"{name} is not a readable xlsx workbook; save it again as xlsx or CSV.") from None
    if len(sheets) > 1 or (not sheets and wanted):
        choices = {f"For {title!r}, add": {"sheet": title} for title in list(sheets or titles)[:6]}
        raise Doubt(f"{name} has the sheets {', '.join(titles)}.", choices)
    return next(iter(sheets.values()), [])


def _sheets(data: bytes, wanted: str | None) -> tuple[list[str], dict[str, list[list[str | float]]]]:
    import openpyxl

    results, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False)
    )
    sheets = {}
    for sheet, written in zip(results.worksheets, formulas.worksheets, strict=True):
        if (
            sheet.sheet_state == "visible"
            if wanted is None
            else sheet.title.casefold().split() == wanted.casefold().split()
        ):
            sheet.reset_dimensions()  # some writers record a wrong extent
            written.reset_dimensions()
            rows = [
                list(map(_cell, *both)) for both in zip(sheet.iter_rows(), written.iter_rows(), strict=True)
            ]
            if any(cell != "" for row in rows for cell in row):
                sheets[sheet.title] = rows
    return results.sheetnames, sheets


def _cell(cell: Any, written: Any) -> str | float:
    value = cell.value
    if value is None and written.data_type == "f" and cell.data_type == "n":  # a stored "" has a text type
        return Uncomputed(f"{written.coordinate}: {getattr(written.value, 'text', written.value)}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else tidy(str(value)).strip()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # the label 007, as the sheet shows it
    return str(value) if isinstance(value, int) else value
