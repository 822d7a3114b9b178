"""A cell of a sheet as a number, with whatever its writer added to it."""

import math
import re
from typing import NamedTuple

from hpcoed.study import bounds

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "–", "—"}
NUMERIC = re.compile(r"[-+]?[\d.,]++([eE][-+]?\d++)?")
THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_PLUS_MINUS = re.compile(r"\s*(?:±|\+/?-)\s*")
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}


class Reading(NamedTuple):
    value: float
    error: float = 0.0
    beyond: int = 0  # −1 if the truth is below the value, and 1 if above


def decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the file's numbers prove to be its decimal one, if they prove one."""
    proven = set()
    for cell in cells:
        if "." in cell and "," in cell:
            proven.add(max(".,", key=cell.rindex))
        else:
            proven |= {m for m in ".," if cell.count(m) == 1 and not THOUSANDS[m].fullmatch(cell)}
    if len(proven) == 1:
        return proven.pop()
    has_points = any("." in cell for cell in cells)
    return "," if delimiter == ";" and not proven and not has_points else None


def _number(cell: str, decimal: str | None) -> float:
    if len(cell) > bounds.WORD:
        raise ValueError(f"'{cell:.20}...' is too long for a number. Correct it")
    text = cell.lower().replace("−", "-").replace("d", "e").lstrip("'")
    if cell.lower() in MISSING:
        return math.nan
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)
    if "." in text and "," in text:
        whole, mark, fraction = text.rpartition(max(".,", key=text.rindex))
        other = ",."[mark == ","]
        text = (
            f"{whole.replace(other, '')}.{fraction}" if THOUSANDS[other].fullmatch(whole) else text
        )
    elif any(THOUSANDS[mark].fullmatch(text) for mark in {".": ",", ",": ".", None: ","}[decimal]):
        raise ValueError(f"'{cell}' could hold a decimal or a thousands mark. Write it without one")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"'{cell}' is not a number. Correct it, or empty the cell")
    return float(text)


def reading(cell: str, decimal: str | None) -> Reading:
    """From '120', '120 ± 10', '120 ± 5%' or '>2000'. ValueError otherwise."""
    if beyond := _SIDES.get(cell[:1], 0):
        return Reading(_number(cell[1:].lstrip("= ") or cell, decimal), 0.0, beyond)
    value, *error = _PLUS_MINUS.split(cell, 1) if len(cell) <= bounds.WORD else [cell]
    if not (value and error):
        return Reading(_number(cell, decimal))
    number, size = _number(value, decimal), _number(error[0].rstrip("% ") or cell, decimal)
    return Reading(number, abs(size * number / 100 if cell.endswith("%") else size))
