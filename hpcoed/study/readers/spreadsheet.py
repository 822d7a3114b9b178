"""Numbers by column name from a CSV file, as people and spreadsheets save one."""

import collections
import contextlib
import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.study import bounds, units

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_HEADER_WITHIN_CHARACTERS, _MOST_COLUMNS = 2_000_000, 20_000
_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "–", "—"}
_UNIT_IN_HEADER = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|(?:/|,|\sin\s)\s*(.+))")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_NUMERIC = re.compile(r"[-+]?[\d.,]++([eE][-+]?\d++)?")
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Any]  # by the study's names, in its units; NaN where a cell is empty
    lines: Any  # where each row stands in the file
    ignored: list[str]  # headings that name nothing


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip(" #'\"").casefold())


class _Names:
    """The study's names with their units, to be found however a heading writes them."""

    def __init__(self, known: Mapping[str, str]) -> None:
        self.units, self._by_folded = known, collections.defaultdict(list)
        for name in known:
            self._by_folded[_folded(name)].append(name)
        self._numeric = any(map(_NUMERIC.fullmatch, self._by_folded))

    def heading(self, cell: str) -> tuple[str, str] | None:
        """The name that a heading stands for, and the unit that it gives."""
        if cell in self.units:
            return cell, ""
        if not self._numeric and _NUMERIC.fullmatch(cell):
            return None
        readings = [(cell, "")]
        # A long name may have a unit too, but no unit is long.
        start = max(len(cell) - bounds.WORD, 0)
        if match := _UNIT_IN_HEADER.fullmatch(cell, start):
            unit = (match[2] or match[3] or match[4] or "").strip()
            readings.append((cell[:start] + match[1], unit))
        for written, unit in readings:
            alike = (
                [written] if written in self.units else self._by_folded.get(_folded(written), [])
            )
            if len(alike) == 1:
                return alike[0], unit
        return None


def _rows(stream: io.StringIO, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.strip() + "\n" for line in stream) if delimiter == " " else stream
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _credit(name: str, unit: str, known: Mapping[str, str]) -> float:
    """Under the wrong delimiter a whole line can pass for one name and a strange unit."""
    try:
        units.convert(1.0, unit or known[name], known[name])
    except ValueError:
        return 0.8 if set(unit) & set(_DELIMITERS) else 0.9
    return 1.0


def _find_header(text: str, names: _Names) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that names the most columns."""
    head = "".join(itertools.islice(io.StringIO(text[:_HEADER_WITHIN_CHARACTERS]), _HEADER_WITHIN))
    best, found = 0.0, (",", 1, head.split("\n")[0].split(","))
    for delimiter in _DELIMITERS:
        with contextlib.suppress(csv.Error):
            for line, cells in _rows(io.StringIO(head), delimiter):
                matched = dict(h for cell in cells[:_MOST_COLUMNS] if (h := names.heading(cell)))
                score = sum(_credit(*heading, names.units) for heading in matched.items())
                # Prose splits on spaces too, so there every word must be a name.
                score -= 0.5 * (delimiter == " ") + 1e-3 * min(len(cells), 50)
                if score > best and (delimiter != " " or len(matched) == len(cells)):
                    best, found = score, (delimiter, line, cells)
    return found


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the file's numbers prove to be its decimal one, if they prove one."""
    proven = set()
    for cell in cells:
        if "." in cell and "," in cell:
            proven.add(max(".,", key=cell.rindex))
        else:
            proven |= {m for m in ".," if cell.count(m) == 1 and not _THOUSANDS[m].fullmatch(cell)}
    if len(proven) == 1:
        return proven.pop()
    has_points = any("." in cell for cell in cells)
    return "," if delimiter == ";" and not proven and not has_points else None


def _number(cell: str, decimal: str | None) -> float:
    if len(cell) > bounds.WORD:
        raise ValueError(f"'{cell:.20}...' is too long for a number. Correct it")
    text = cell.lower().replace("−", "-").replace("d", "e").lstrip("'")
    if cell.lower() in _MISSING:
        return math.nan
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)
    if "." in text and "," in text:
        whole, mark, fraction = text.rpartition(max(".,", key=text.rindex))
        other = ",."[mark == ","]
        text = (
            f"{whole.replace(other, '')}.{fraction}" if _THOUSANDS[other].fullmatch(whole) else text
        )
    elif any(_THOUSANDS[mark].fullmatch(text) for mark in {".": ",", ",": ".", None: ","}[decimal]):
        raise ValueError(f"'{cell}' could hold a decimal or a thousands mark. Write it without one")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"'{cell}' is not a number. Correct it, or empty the cell")
    return float(text)


def _plain_table(body: str, delimiter: str, width: int) -> Any:
    """A large clean file is read many times faster by NumPy."""
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        table = np.loadtxt(io.StringIO(body), delimiter=delimiter, comments=None, ndmin=2)
        if table.shape == (body.rstrip().count("\n") + 1, width) and np.isfinite(table).all():
            return table
    return None


def _careful_table(
    path: Path, body: str, delimiter: str, first: int, header: list[str], stated: dict[int, str]
) -> tuple[Any, Any]:
    """The columns in `stated`, whose units a row under the header may give, and their lines."""
    kept: list[tuple[int, list[str]]] = []
    try:
        rows = [(first + line, cells) for line, cells in _rows(io.StringIO(body), delimiter)]
    except csv.Error as error:
        raise InputError(
            f"{path}: cannot be read as CSV ({error}). Look for a stray quote."
        ) from None
    for line, cells in rows:
        chosen = [cells[k] if k < len(cells) else "" for k in stated]
        comment = bool(cells) and cells[0].startswith("#") and len(cells) != len(header)
        if comment or not any(chosen) or cells == header:
            continue
        if any(cells[len(header) :]):
            cause = "has more cells than the header. With decimal commas, separate by semicolons."
            raise InputError(f"{path}, line {line}: {cause}")
        bare = [cell.strip("[]()") for cell in chosen]
        if not kept and all(not u or (u != "1" and units.is_unit(u)) for u in bare):
            for k, unit in zip(list(stated), bare, strict=True):
                stated[k] = stated[k] or unit if unit in ("", "-") else unit
        else:
            kept.append((line, chosen))
    decimal = _decimal_mark([cell for _, cells in kept for cell in cells], delimiter)
    if not decimal:  # a column that is not read may tell
        numbers = [cell for _, cells in rows for cell in cells if _NUMERIC.fullmatch(cell)]
        decimal = _decimal_mark(numbers, delimiter)
    table = np.full((len(kept), len(header)), np.nan)
    for row, (line, cells) in enumerate(kept):
        for k, cell in zip(stated, cells, strict=True):
            try:
                table[row, k] = _number(cell, decimal)
            except ValueError as error:
                raise InputError(f"{path}, line {line}, column {header[k]}: {error}.") from None
    return table, np.array([line for line, _ in kept], int)


def read_sheet(
    path: Path, text: str, known: Mapping[str, str], wanted: list[str], required: Collection[str]
) -> Sheet:
    """`known` gives the unit of every name in the study. `required` columns must be full."""
    studys = _Names(known)
    delimiter, first, header = _find_header(text, studys)
    if len(header) > _MOST_COLUMNS:
        cause = f"it has over {_MOST_COLUMNS:,} columns. Give a row to each point."
        raise InputError(f"{path}, line {first}: {cause}")
    asked = set(wanted)
    named = {k: found for k, cell in enumerate(header) if (found := studys.heading(cell))}
    headings = {k: heading for k, heading in named.items() if heading[0] in asked}
    names = [name for name, _ in headings.values()]
    ignored = [cell for k, cell in enumerate(header) if cell and k not in named]
    where = f"{path}, line {first}"
    if not required and not names:
        required = wanted[:1]
    counts = collections.Counter(names)
    for name in required:
        if name not in counts:
            hint = f"Name one '{name}'; the unused headings are {ignored[:12]!r:.400}."
            fix = hint if ignored else "Add it."
            raise InputError(f"{where}: there is no column for '{name}'. {fix}")
    for name, count in counts.items():
        if count > 1:
            raise InputError(f"{where}: two columns are named '{name}'. Remove or rename one.")

    body = "".join(text.split("\n", first)[first:])
    stated = {k: unit for k, (_, unit) in headings.items()}
    table = _plain_table(body, delimiter, len(header))
    if table is None:
        table, lines = _careful_table(path, body, delimiter, first, header, stated)
    else:
        lines = first + 1 + np.arange(len(table))
    if not len(table):
        raise InputError(f"{path}: there are no rows under the header. Add one for each point.")
    columns = {}
    for k, (name, _) in headings.items():
        try:
            columns[name] = units.convert(table[:, k], stated[k] or known[name], known[name])
        except ValueError as error:
            fix = f"Correct the heading, or give '{name}' a unit in the study."
            raise InputError(f"{where}, column {header[k]}: {error}. {fix}") from None
        empty = lines[np.isnan(table[:, k])]
        if name in required and len(empty):
            cause = f"'{name}' is empty. Fill it or drop the row."
            raise InputError(f"{path}, line {empty[0]}: {cause}")
    return Sheet(columns, lines, ignored)
