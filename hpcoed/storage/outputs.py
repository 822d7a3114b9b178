"""A step's result, and its forms in a checkpoint, in `results.h5` and as CSV."""

import csv
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from hpcoed.errors import InputError
from hpcoed.storage import hdf5
from hpcoed.storage.files import check_format, drafted, publish
from hpcoed.storage.records import Record

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Table:
    """An array whose last axis is `columns`. `labels`, if any, name its rows."""

    values: Any
    columns: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    csv: bool = True

    def __getitem__(self, column: str) -> Any:
        return self.values[..., self.columns.index(column)]

    def _heading(self) -> dict[str, Any]:
        return {
            "columns": self.columns,
            "units": self.units,
            "labels": self.labels,
            "csv": self.csv,
        }


@dataclass(frozen=True)
class StepResult:
    summary: dict[str, Any]
    tables: dict[str, Table]

    def to_record(self) -> Record:
        headings = {name: table._heading() for name, table in self.tables.items()}
        arrays = {f"table/{name}": np.asarray(table.values) for name, table in self.tables.items()}
        return {"summary": self.summary, "headings": headings, **arrays}

    @staticmethod
    def from_record(record: Record) -> "StepResult":
        tables = {n: Table(record[f"table/{n}"], **h) for n, h in record["headings"].items()}
        return StepResult(record["summary"], tables)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") else cell


def write_csv(path: Path, table: Table) -> None:
    """Numbers at full precision; an empty cell has no value."""
    with drafted(path) as draft:
        with open(draft, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            heading = ["label", *table.columns] if table.labels else table.columns
            writer.writerow(map(_as_text, heading))
            for first in range(0, len(table.values), _ROWS_AT_ONCE):
                # JSON's numbers round-trip like repr's, and this writes them ten times as fast.
                rows = to_json(table.values[first : first + _ROWS_AT_ONCE].tolist()).decode()
                lines = rows[2:-2].replace("NaN", "").split("],[")
                if table.labels:
                    labels = map(_as_text, table.labels[first : first + _ROWS_AT_ONCE])
                    writer.writerows([a, *b.split(",")] for a, b in zip(labels, lines, strict=True))
                else:
                    file.write("\n".join(lines) + "\n")
        publish(draft, path)


def _text(document: Any) -> Any:
    """JSON as a dataset of bytes: an attribute holds only 64 kB."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8)


def write_results(
    path: Path, study: Any, run: Any, steps: Mapping[str, StepResult], write: hdf5.Writer
) -> None:
    datasets, attributes = {"study": _text(study), "run": _text(run)}, {}
    for step, result in steps.items():
        datasets[f"steps/{step}/summary"] = _text(result.summary)
        for name, table in result.tables.items():
            node = f"steps/{step}/{name}"
            datasets[node] = table.values
            attributes[node] = {
                "columns": json.dumps(table.columns),
                "units": json.dumps(table.units),
            }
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
                    json.loads(heading["columns"]),
                    json.loads(heading["units"]),
                    document(f"{node}_labels"),
                )
                for node, heading in attributes.items()
                if node.startswith(prefix) and "columns" in heading
            }
            steps[step] = StepResult(document(f"{prefix}summary"), tables)
    return document("study"), steps
