"""An Excel workbook's one sheet of numbers, as CSV text."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from hpcoed.errors import InputError
from hpcoed.study import bounds
from hpcoed.study.readers.text import require_size

SUFFIXES = (".xlsx", ".xlsm")


def _sheets(path: Path) -> dict[str, list[Any]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        require_size(path, sum(part.file_size for part in archive.infolist()), bounds.XML_BYTES)
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        book, found = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state a wrong size
            found[sheet.title] = list(sheet.iter_rows(values_only=True))
        return found


def read_workbook(path: Path) -> str:
    try:
        sheets = _sheets(path)
    except InputError:
        raise
    except Exception as error:  # the library lets through whatever its parsers raise
        raise InputError(
            f"{path}: cannot be read as a workbook ({error!s:.100}). Export it as CSV."
        ) from None
    numeric = [
        name
        for name, rows in sheets.items()
        if any(isinstance(c, int | float) for row in rows for c in row)
    ]
    if len(numeric) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(numeric)} all hold numbers. "
            "Save the one that is meant alone."
        )
    rows = sheets[numeric[0]] if numeric else next(iter(sheets.values()), [])
    text = io.StringIO()
    cells = ([" ".join(c.split()) if isinstance(c, str) else c for c in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()
