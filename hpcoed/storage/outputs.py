"""A step's result, and its forms in a checkpoint, in `results.h5` and as CSV."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from hpcoed.errors import InputError
from hpcoed.storage import hdf5
from hpcoed.storage.files import check_format, drafted, publish
from hpcoed.storage.records import Record

_NUMBERS_AT_ONCE = 2**16
_LONGEST_ATTRIBUTE = 60_000  # bytes; HDF5 allows 64 kB


def apart_from(taken: Collection[str], name: str) -> str:
    """A column of ours, whose name gives way to a user's variable."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Table:
    """An array whose last axis is `columns`. `labels`, if any, name its rows."""

    values: Any
    columns: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    csv: bool = True
    words: dict[str, list[str]] = field(default_factory=dict)  # that a column's numbers stand for

    def as_text(self, column: str) -> list[str]:
        """Of a column that has `words`."""
        return ["" if k != k else self.words[column][round(k)] for k in self[column].tolist()]

    def __getitem__(self, column: str) -> Any:
        return self.values[..., self.columns.index(column)]

    @property
    def label_heading(self) -> str:
        return apart_from(self.columns, "label")

    def _heading(self) -> dict[str, Any]:
        return {
            "columns": self.columns,
            "units": self.units,
            "labels": self.labels,
            "csv": self.csv,
            "words": self.words,
        }


@dataclass(frozen=True)
class StepResult:
    summary: dict[str, Any]
    tables: dict[str, Table]
    files: dict[str, str] = field(default_factory=dict)  # the text of further ones, by name

    def to_record(self) -> Record:
        headings = {name: table._heading() for name, table in self.tables.items()}
        arrays = {f"table/{name}": np.asarray(table.values) for name, table in self.tables.items()}
        return {"summary": self.summary, "headings": headings, "files": self.files, **arrays}

    @staticmethod
    def from_record(record: Record) -> "StepResult":
        tables = {n: Table(record[f"table/{n}"], **h) for n, h in record["headings"].items()}
        return StepResult(record["summary"], tables, record.get("files", {}))


def _cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    if text.lstrip()[:1] in ("=", "+", "-", "@"):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',"\r\n') else text


def as_csv(table: Table) -> Iterator[bytes]:
    """Numbers at full precision; an empty cell has no value."""
    heading = [table.label_heading, *table.columns] if table.labels else table.columns
    yield (",".join(map(_cell, heading)) + "\n").encode(errors="replace")
    rows_at_once = max(1, _NUMBERS_AT_ONCE // len(heading))
    texts = {table.columns.index(column): table.as_text(column) for column in table.words}
    for first in range(0, len(table.values), rows_at_once):
        rows = slice(first, first + rows_at_once)
        # JSON's numbers round-trip like repr's, and this writes them ten times as fast.
        lines = to_json(table.values[rows].tolist()).decode()[2:-2].replace("NaN", "").split("],[")
        for n in range(len(lines) if texts else 0):
            cells = enumerate(lines[n].split(","))
            lines[n] = ",".join(
                _cell(texts[k][first + n]) if k in texts else cell for k, cell in cells
            )
        if table.labels:
            lines = [f"{_cell(a)},{b}" for a, b in zip(table.labels[rows], lines, strict=True)]
        yield ("\n".join(lines) + "\n").encode(errors="replace")


def _text(document: Any) -> Any:
    """JSON as a dataset of bytes: an attribute holds only 64 kB."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


def write_results(
    path: Path, study: Any, run: Any, steps: Mapping[str, StepResult], write: hdf5.Writer
) -> None:
    datasets = {"study": _text(study), "run": _text(run)}
    attributes: dict[str, dict[str, str]] = {}
    for step, result in steps.items():
        datasets[f"steps/{step}/summary"] = _text(result.summary)
        for name, table in result.tables.items():
            node = f"steps/{step}/{name}"
            datasets[node] = table.values
            attributes[node] = {}
            for part, names in (("columns", table.columns), ("units", table.units)):
                if len(text := json.dumps(names)) > _LONGEST_ATTRIBUTE:
                    text, datasets[f"{node}_{part}"] = "null", _text(names)
                attributes[node][part] = text
            if table.words:
                datasets[f"{node}_words"] = _text(table.words)
            if table.labels:
                datasets[f"{node}_labels"] = _text(table.labels)
    with drafted(path) as draft:
        write(draft, datasets, attributes)
        publish(draft, path)


def read_results(path: Path) -> tuple[Any, dict[str, StepResult]]:
    """The resolved study, and the finished steps in its order."""
    try:
        datasets, attributes = hdf5.read_all(path)
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"{path}: is missing or damaged. Run the study to write it.") from None
    check_format(path, attributes["/"].get("format"))

    def document(node: str) -> Any:
        return json.loads(datasets[node].tobytes()) if node in datasets else []

    steps = {}
    for step in (step["name"] for step in document("study")["steps"]):
        prefix = f"steps/{step}/"
        if f"{prefix}summary" in datasets:
            tables = {
                node.removeprefix(prefix): Table(
                    datasets[node],
                    json.loads(heading["columns"]) or document(f"{node}_columns"),
                    json.loads(heading["units"]) or document(f"{node}_units"),
                    document(f"{node}_labels"),
                    words=document(f"{node}_words") or {},
                )
                for node, heading in attributes.items()
                if node.startswith(prefix) and "columns" in heading
            }
            steps[step] = StepResult(document(f"{prefix}summary"), tables)
    return document("study"), steps
