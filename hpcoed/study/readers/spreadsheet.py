"""Numbers by column name from a CSV file, as people and spreadsheets save one."""

import collections
import contextlib
import csv
import io
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.errors import InputError, suggest
from hpcoed.study import units
from hpcoed.study.readers.cells import MISSING, NUMERIC, THOUSANDS, decimal_mark, reading
from hpcoed.study.readers.headings import (
    MOST_COLUMNS,
    Heading,
    Names,
    find_header,
    rows,
    units_in_comments,
)

Row = tuple[int, list[str]]  # a line's number, and its cells
_STATISTIC = re.compile(
    r"(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|mittelwert|moyenne"
    r"|sd|sem|st(an)?d(ard)?[ ._]*(dev\w*)?)[.:]?",
    re.I,
)
_MAYBE_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?![\deE])")


class NoRows(InputError):
    """It has a header and nothing more."""


@dataclass
class Sheet:
    lines: Any  # where each row stands in the file
    ignored: list[str]  # headings that name nothing
    notes: list[str]
    # By the study's names, in its units:
    columns: dict[str, Any] = field(default_factory=dict)  # NaN where a cell is empty
    errors: dict[str, Any] = field(default_factory=dict)  # the uncertainties that it states
    beyond: dict[str, Any] = field(default_factory=dict)  # as in `Reading`


class _Body:
    """What is under the header. `headings` are of the columns to read, by their place."""

    def __init__(
        self,
        path: Path,
        text: str,
        delimiter: str,
        first: int,
        header: list[str],
        headings: dict[int, Heading],
    ) -> None:
        self.path = path
        self.delimiter = delimiter
        self.first = first
        self.header = header
        self.headings = headings
        self.text = "".join(text.split("\n", first)[first:])
        self.notes = list[str]()

    def plain(self) -> tuple[Any, Any] | None:
        """A large clean file is read many times faster by NumPy."""
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(
                io.StringIO(self.text), delimiter=self.delimiter, comments=None, ndmin=2
            )
            whole = table.shape == (self.text.rstrip().count("\n") + 1, len(self.header))
            doubtful = self.delimiter == ";" and _MAYBE_THOUSANDS.search(self.text)
            if whole and np.isfinite(table).all() and not doubtful:
                return table[..., None], self.first + 1 + np.arange(len(table))
        return None

    def _rows(self, as_printed: bool) -> list[Row]:
        """Without comments. In a file whose every row starts like '#1', those are no comments."""
        try:
            found = [
                (self.first + n, cells)
                for n, cells in rows(self.text, self.delimiter)
                if any(cells)
            ]
        except csv.Error as error:
            raise InputError(
                f"{self.path}: cannot be read as CSV ({error}). Look for a stray quote."
            ) from None
        if as_printed:  # a program may rule its table off, and go on after it
            numeric = [any(map(NUMERIC.fullmatch, cells[:1])) for _, cells in found]
            return [
                row
                for row, kept in zip(found, numeric, strict=True)
                if kept and len(row[1]) == len(self.header)
            ]
        plain = [row for row in found if not row[1][0].startswith("#")]
        if 0 in self.headings or any(NUMERIC.fullmatch(c) for _, cells in plain for c in cells):
            return plain
        return [row for row in found if not re.match(r"#(?!\s*\d+$)", row[1][0])]

    def _take_units(self, cells: list[str]) -> bool:
        bare = [cell.strip("[]()") for cell in cells]
        if not all(not unit or (unit != "1" and units.is_unit(unit)) for unit in bare):
            return False
        for (k, heading), unit in zip(self.headings.items(), bare, strict=True):
            if not heading.over:
                self.headings[k] = heading._replace(
                    unit=heading.unit or unit if unit in ("", "-") else unit
                )
        return True

    def _measurements(self, found: list[Row], words: Collection[int]) -> list[Row]:
        kept: list[Row] = []
        for line, cells in found:
            chosen = [cells[k] if k < len(cells) else "" for k in self.headings]
            if not any(chosen) or cells == self.header:
                continue
            if any(cells[len(self.header) :]):
                cause = (
                    "has more cells than the header. With decimal commas, separate by semicolons."
                )
                raise InputError(f"{self.path}, line {line}: {cause}")
            if kept and 0 not in words and _STATISTIC.fullmatch(cells[0]):
                self.notes.append(
                    f"{self.path.name}, line {line}: '{cells[0]}' is taken for a summary of "
                    "the rows, and left out."
                )
            elif kept or not self._take_units(chosen):
                kept.append((line, chosen))
        return kept

    def careful(self, words: Mapping[int, list[str]], as_printed: bool) -> tuple[Any, Any]:
        """(rows, columns, the parts of a `Reading`), and the rows' lines."""
        found = self._rows(as_printed)
        kept = self._measurements(found, [k for k in words if words[k]])
        numbers = [
            [c for k, c in zip(self.headings, cells, strict=True) if k not in words]
            for _, cells in kept
        ]
        decimal = decimal_mark(
            [part for cells in numbers for c in cells for part in re.split("[ ±<>]+", c[:400])],
            self.delimiter,
        )
        if not decimal:  # a column that is not read may tell
            decimal = decimal_mark(
                [c for _, cells in found for c in cells if NUMERIC.fullmatch(c)], self.delimiter
            )
        table = np.zeros((len(kept), len(self.header), 3))
        for n, k in enumerate(self.headings):
            column, seen = [cells[n] for _, cells in kept], dict[str, int]()
            # Among whole numbers, in a file of a kind that has decimal commas, 2.450 may be 2450.
            doubtful = not decimal and self.delimiter == ";" and any(map(str.isdigit, column))
            for row, cell in enumerate(column):
                try:
                    if k in words:
                        table[row, k, 0] = (
                            _word(cell, words[k]) if words[k] else seen.setdefault(cell, len(seen))
                        )
                    else:
                        table[row, k] = reading(
                            cell, "," if doubtful and THOUSANDS["."].fullmatch(cell) else decimal
                        )
                except ValueError as error:
                    raise InputError(
                        f"{self.path}, line {kept[row][0]}, column {self.header[k]}: {error}."
                    ) from None
        return table, np.array([line for line, _ in kept], int)


def _word(cell: str, choices: list[str]) -> float:
    alike = [cell] if cell in choices else [c for c in choices if c.casefold() == cell.casefold()]
    if len(alike) == 1:
        return choices.index(alike[0])
    if cell.lower() in MISSING:
        return np.nan
    raise ValueError(f"'{cell:.40}' is not listed. {suggest(cell, choices)[:-1]}")


def _check_header(
    where: str, names: list[str], required: Collection[str], ignored: list[str]
) -> None:
    counts = collections.Counter(names)
    for name in required:
        if name not in counts:
            hint = f"Name one '{name}'; the unused headings are {ignored[:12]!r:.400}."
            raise InputError(
                f"{where}: there is no column for '{name}'. {hint if ignored else 'Add it.'}"
            )
    for name, count in counts.items():
        if count > 1:
            raise InputError(f"{where}: two columns are named '{name}'. Remove or rename one.")


def _enter(sheet: Sheet, heading: Heading, unit: str, parts: Any) -> None:
    """One column, converted to `unit`. ValueError if it cannot be."""
    name, values = heading.name, parts[:, 0]

    def converted(numbers: Any) -> Any:
        return units.convert(numbers, heading.unit or unit, unit)

    if heading.error and heading.unit in ("%", "percent") and unit not in ("%", "percent"):
        sheet.errors[name] = np.abs(np.nan_to_num(values * sheet.columns[name] / 100))
    elif heading.error:
        sheet.errors[name] = np.abs(np.nan_to_num(converted(values) - converted(0.0)))
    else:
        with np.errstate(divide="ignore"):
            sheet.columns[name] = converted(heading.over / values if heading.over else values)
        if parts[:, 1:].any():
            sheet.errors[name] = converted(parts[:, 1]) - converted(0.0)
            sheet.beyond[name] = parts[:, 2]


def read_sheet(
    path: Path,
    text: str,
    known: Mapping[str, str],
    wanted: list[str],
    required: Collection[str],
    words: Mapping[str, list[str]] | None = None,
    as_printed: bool = False,
) -> Sheet:
    """`known` gives the unit of every name in the study. `required` columns must be full.

    A column of `words` gives each one's place in its list, or else in the order they come.
    """
    studys, asked, words = Names(known), set(wanted), words or {}
    delimiter, first, header = find_header(text, studys)
    where = f"{path}, line {first}"
    if len(header) > MOST_COLUMNS:
        raise InputError(
            f"{where}: it has over {MOST_COLUMNS:,} columns. Give a row to each point."
        )
    named = {k: found for k, cell in enumerate(header) if (found := studys.heading(cell))}
    ignored = [cell for k, cell in enumerate(header) if cell and k not in named]
    direct = {h.name for h in named.values() if not (h.error or h.over)}
    headings = {
        k: h
        for k, h in named.items()
        if h.name in asked
        and not (h.over and h.name in direct)
        and (h.name in direct or not h.error)
    }
    names = [heading.name for heading in headings.values() if not heading.error]
    required = required or ([] if names else wanted[:1])
    _check_header(where, names, required, ignored)

    body = _Body(path, text, delimiter, first, header, headings)
    worded = {k: words[h.name] for k, h in headings.items() if h.name in words}
    table, lines = (not any(worded.values()) and body.plain()) or body.careful(worded, as_printed)
    if not len(table):
        raise NoRows(f"{path}: there are no rows under the header. Add one for each point.")
    sheet = Sheet(lines, ignored, body.notes)
    said = units_in_comments(text.split("\n", first)[: first - 1], studys)
    for k, heading in sorted(headings.items(), key=lambda item: item[1].error):
        name = heading.name
        said[name] = heading.unit or said.get(name, "")  # an error is in the unit of its value
        try:
            _enter(sheet, heading._replace(unit=said[name]), known[name], table[:, k])
        except ValueError as error:
            fix = f"Correct the heading, or give '{name}' a unit in the study."
            raise InputError(f"{where}, column {header[k]}: {error}. {fix}") from None
        unusable = lines[~np.isfinite(sheet.columns[name]) | (sheet.beyond.get(name, 0) != 0)]
        if name in required and len(unusable):
            raise InputError(
                f"{path}, line {unusable[0]}: '{name}' is empty, or only a bound. "
                "Fill it or drop the row."
            )
    return sheet
