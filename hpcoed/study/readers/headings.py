"""Which row of a sheet is its header, and what each heading stands for."""

import collections
import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hpcoed.study import bounds, units
from hpcoed.study.readers.cells import NUMERIC

MOST_COLUMNS = 20_000
_DELIMITERS = ",;\t| "
_HEADER_WITHIN, _HEADER_WITHIN_CHARACTERS = 200, 2_000_000  # lines; characters
_UNIT_IN_HEADER = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\)|(?:/|,|\sin\s)\s*(.+))")
_ERROR = r"(?:err(?:or)?|sd|std|stdev|sigma|unc|uncertainty)"
_OF_ERROR = re.compile(rf"(.+?)_{_ERROR}|(?:{_ERROR}_|δ_?|σ_?|±_?)(.+)")
_RECIPROCAL = re.compile(r"(10*)\s*K?\s*/\s*(\w+)\s*(?:[\[(].*[\])])?")


class Heading(NamedTuple):
    name: str
    unit: str = ""
    error: bool = False  # the column is that variable's uncertainty
    over: float = 0.0  # the column is this number over the variable, in kelvin


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip(" #'\"").casefold())


class Names:
    """The study's names with their units, to be found however a heading writes them."""

    def __init__(self, known: Mapping[str, str]) -> None:
        self.units, self._by_folded = known, collections.defaultdict(list)
        for name in known:
            self._by_folded[_folded(name)].append(name)
        self._numeric = any(map(NUMERIC.fullmatch, self._by_folded))
        self._temperatures = [n for n, unit in known.items() if unit in ("K", "degC", "C", "°C")]

    def _find(self, written: str) -> str | None:
        alike = [written] if written in self.units else self._by_folded.get(_folded(written), [])
        return alike[0] if len(alike) == 1 else None

    def heading(self, cell: str) -> Heading | None:
        if cell in self.units:
            return Heading(cell)
        if not self._numeric and NUMERIC.fullmatch(cell):
            return None
        readings = [(cell, "")]
        # A long name may have a unit too, but no unit is long.
        start = max(len(cell) - bounds.WORD, 0)
        if match := _UNIT_IN_HEADER.fullmatch(cell, start):
            readings.append(
                (cell[:start] + match[1], (match[2] or match[3] or match[4] or "").strip())
            )
        for written, unit in readings:
            if name := self._find(written):
                return Heading(name, unit)
        for written, unit in () if start else readings:
            error = _OF_ERROR.fullmatch(_folded(written))
            if error and (name := self._find(error[1] or error[2])):
                return Heading(name, unit, error=True)
        if not start and (over := _RECIPROCAL.fullmatch(cell)):
            meant = self._temperatures if over[2] == "T" else [self._find(over[2])]
            if len(meant) == 1 and meant[0] in self._temperatures:
                return Heading(str(meant[0]), "K", over=float(over[1]))
        return None


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    stream = io.StringIO(text)
    lines = (
        (line.replace("\t", " ").strip() + "\n" for line in stream) if delimiter == " " else stream
    )
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _with_their_units(words: list[str]) -> list[str]:
    """Of a header that spaces divide."""
    cells: list[str] = []
    for word in words[words[:1] == ["#"] :]:
        if cells and word.startswith(("[", "(")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _credit(heading: Heading, known: Mapping[str, str]) -> float:
    """Under the wrong delimiter a whole line can pass for one name and a strange unit."""
    try:
        units.convert(1.0, heading.unit or known[heading.name], known[heading.name])
    except ValueError:
        return 0.8 if set(heading.unit) & set(_DELIMITERS) else 0.9
    return 1.0


def _heads_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Units or a ruled line may come between."""
    return any(len(row) == len(cells) and all(map(NUMERIC.fullmatch, row)) for row in below)


def find_header(text: str, names: Names) -> tuple[str, int, list[str]]:
    """The delimiter, line and cells of the row that names the most columns."""
    head = "".join(itertools.islice(io.StringIO(text[:_HEADER_WITHIN_CHARACTERS]), _HEADER_WITHIN))
    best, found = 0.0, (",", 1, head.split("\n")[0].split(","))
    for delimiter in _DELIMITERS:
        lines: list[tuple[int, list[str]]] = []
        with contextlib.suppress(csv.Error):
            lines.extend(rows(head, delimiter))
        for n, (line, cells) in enumerate(lines):
            comment = bool(cells) and cells[0].startswith("#")
            cells = _with_their_units(cells) if delimiter == " " else cells
            matched = {
                (h.name, h.error): h for c in cells[:MOST_COLUMNS] if (h := names.heading(c))
            }
            score = sum(
                _credit(heading, names.units) for heading in matched.values() if not heading.error
            )
            score -= 0.5 * (delimiter == " ") + 0.2 * comment + 1e-3 * min(len(cells), 50)
            # Prose splits on spaces too, so there every word must be a name or head a number.
            if score > best and (
                delimiter != " "
                or len(matched) == len(cells)
                or _heads_numbers(cells, [row for _, row in lines[n + 1 : n + 4]])
            ):
                best, found = score, (delimiter, line, cells)
    return found


def units_in_comments(lines: list[str], names: Names) -> dict[str, str]:
    """From lines such as '# T0 in K, tau in us'."""
    said = (
        part.strip(' ."')
        for line in lines
        if line.lstrip('"').startswith("#")
        for part in re.split("[,;:\t]", line)
    )
    headings = filter(None, map(names.heading, itertools.islice(said, MOST_COLUMNS)))
    return {
        h.name: h.unit for h in headings if h == Heading(h.name, h.unit) and units.is_unit(h.unit)
    }
