"""The points that a model has been asked for, each in one row, and their stored form."""

import hashlib
from collections.abc import Iterable

import numpy as np

from hpcoed.models.base import Model, Solved
from hpcoed.numerics import Array
from hpcoed.numerics.chaos.grid import Table
from hpcoed.storage.records import Record


def _hashes(points: Array) -> Array:
    mixed = np.zeros(len(points), np.uint64)
    for column in points.view(np.uint64).T:
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
        mixed *= np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(32)
    return mixed


def as_record(model: Model, points: Array, solved: Solved) -> Record:
    """With the names of its columns, so that a study with other columns can still use it."""
    return {
        "points": points,
        "values": np.column_stack([solved.values, *solved.extras.values()]),
        "inputs": model.input_keys,
        "outputs": [*model.output_keys, *solved.extras],
        "failures": sorted(solved.failures.items()),
        "patience": model.patience,
    }


def record_name(model: Model, points: Array) -> str:
    columns = repr([model.input_keys, model.output_keys]).encode()
    return hashlib.sha256(columns + points.tobytes()).hexdigest()[:24]


def _places(wanted: list[str], stored: list[str]) -> list[int] | None:
    place = {key: k for k, key in enumerate(stored)}
    return [place[key] for key in wanted] if place.keys() >= set(wanted) else None


class SolvedPoints:
    """Points are in their stored form, as rows."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.points, self.values = Table(len(model.inputs) + 1), Table(len(model.outputs))
        self.failures: dict[int, str] = {}
        self._sorted_hashes, self._sorted_rows = np.zeros(0, np.uint64), np.zeros(0, int)

    def place(self, points: Array) -> tuple[Array, range]:
        """Each point's row, and the rows that had to be added, in the order they were asked for."""
        points = np.ascontiguousarray(points + 0.0)  # −0.0 becomes 0.0
        hashes, first, which = np.unique(_hashes(points), return_index=True, return_inverse=True)
        at = np.searchsorted(self._sorted_hashes, hashes)
        known = at < len(self._sorted_hashes)
        known[known] = self._sorted_hashes[at[known]] == hashes[known]
        rows, start = np.empty(len(hashes), int), self.points.count
        rows[known] = self._sorted_rows[at[known]]
        added = np.flatnonzero(~known)
        in_order = added[np.argsort(first[added])]
        rows[in_order] = start + np.arange(len(added))
        if len(added):
            self._sorted_hashes = np.insert(self._sorted_hashes, at[added], hashes[added])
            self._sorted_rows = np.insert(self._sorted_rows, at[added], rows[added])
            self._append(points[first[in_order]])
        rows = rows[which]
        collided = np.flatnonzero((self.points.rows[rows] != points).any(1))
        rows[collided] = self.points.count + np.arange(len(collided))
        self._append(points[collided])
        return rows, range(start, self.points.count)

    def _append(self, points: Array) -> None:
        self.points.grow(len(points))
        self.values.grow(len(points))
        self.points.rows[self.points.count - len(points) :] = points

    def load(self, records: Iterable[Record]) -> None:
        """Those that have the model's inputs, in any order, and at least its outputs."""
        model, points, values, failed = self._model, [], [], []
        for record in records:
            inputs = _places(model.input_keys, record["inputs"])
            outputs = _places(model.output_keys, record["outputs"])
            if inputs is None or outputs is None or len(inputs) < len(record["inputs"]):
                continue
            points.append(record["points"][:, [*inputs, -1]])
            values.append(record["values"][:, outputs])
            # A failure is tried again, unless it is to be skipped and would be tried as before.
            same = set(record["outputs"][: len(outputs)]) == set(model.output_keys)
            if model.skip and same and record["patience"] == model.patience:
                failed += [(points[-1][row], cause) for row, cause in record["failures"]]
        if not points:
            return
        stored = np.concatenate(values)
        solved = np.isfinite(stored).all(1)
        rows = self.place(np.concatenate(points)[solved])[0]
        self.values.rows[rows] = stored[solved]
        if failed:
            rows, added = self.place(np.array([point for point, _ in failed]))
            self.values.rows[added.start :] = np.nan
            causes = zip(rows.tolist(), (cause for _, cause in failed), strict=True)
            self.failures = {row: cause for row, cause in causes if row in added}
