"""Model solves as tasks. Each point is solved once, whichever step or run asks for it."""

import hashlib

import numpy as np

from hpcoed.errors import RunError
from hpcoed.models.base import Model, Solved
from hpcoed.numerics import Array
from hpcoed.numerics.chaos.grid import Table
from hpcoed.parallel.pool import Pool
from hpcoed.parallel.tasks import Task
from hpcoed.storage.records import Record, decode
from hpcoed.study.experiments import Points

PREFIX = "solves/"


class ModelFailed(RunError):
    def __init__(self, count: int, point: str, cause: str) -> None:
        super().__init__(count, point, cause)

    def __str__(self) -> str:
        count, point, cause = self.args
        others = f" and {count - 1:,} other points" if count > 1 else ""
        return (
            f"The model failed at ({point}){others}: {cause}\n"
            "Everything else is saved. Mend the model or narrow the ranges, and run the same "
            'command; or set on_failure = "skip" in [model] to go on without such points.'
        )


def _solve(model: Model, points: Array) -> Record:
    values, failures = model.solve(Points.from_rows(points, len(model.nominal)))
    lost = {"failures": sorted(failures.items()), "patience": model.patience}
    return {"points": points, "values": values, **lost}


def _hashes(points: Array) -> Array:
    mixed = np.zeros(len(points), np.uint64)
    for column in points.view(np.uint64).T:
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
        mixed *= np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(32)
    return mixed


class Solves:
    def __init__(self, pool: Pool, model: Model, model_digest: str) -> None:
        self._pool, self._model, self._prefix = pool, model, f"{PREFIX}{model_digest}/"
        self._points, self._values = Table(len(model.inputs) + 1), Table(len(model.outputs))
        self._sorted_hashes, self._sorted_rows = np.zeros(0, np.uint64), np.zeros(0, int)
        self._failures: dict[int, str] = {}
        self._waiting: dict[tuple[int, int], int] = {}  # unfinished tasks, by range of rows
        self._loaded = False
        self.begin_step()

    def begin_step(self) -> None:
        self.lost: dict[int, str] = {}  # failed rows that the step asked for
        self.new = self.reused = self.finished = 0
        self._unused = np.ones(self._points.count, bool)  # solves from before this step

    def _place(self, points: Array) -> tuple[Array, slice]:
        """Each point's row, and the rows that had to be added, in the order they were asked for."""
        points = np.ascontiguousarray(points + 0.0)  # −0.0 becomes 0.0
        hashes, first, which = np.unique(_hashes(points), return_index=True, return_inverse=True)
        at = np.searchsorted(self._sorted_hashes, hashes)
        known = at < len(self._sorted_hashes)
        known[known] = self._sorted_hashes[at[known]] == hashes[known]
        rows, start = np.empty(len(hashes), int), self._points.count
        rows[known] = self._sorted_rows[at[known]]
        added = np.flatnonzero(~known)
        in_order = added[np.argsort(first[added])]
        rows[in_order] = start + np.arange(len(added))
        self._sorted_hashes = np.insert(self._sorted_hashes, at[added], hashes[added])
        self._sorted_rows = np.insert(self._sorted_rows, at[added], rows[added])
        self._append(points[first[in_order]])
        rows = rows[which]
        collided = np.flatnonzero((self._points.rows[rows] != points).any(1))
        rows[collided] = self._points.count + np.arange(len(collided))
        self._append(points[collided])
        return rows, slice(start, self._points.count)

    def _append(self, points: Array) -> None:
        self._points.grow(len(points))
        self._values.grow(len(points))
        self._points.rows[self._points.count - len(points) :] = points

    def _load(self) -> None:
        self._loaded, payloads = True, self._pool.checkpoint.payloads
        records = [decode(payloads[key]) for key in payloads if key.startswith(self._prefix)]
        if not records:
            return
        points, values = (
            np.concatenate([r[name] for r in records]) for name in ("points", "values")
        )
        solved = ~np.isnan(values[:, 0])
        rows = self._place(points[solved])[0]
        self._values.rows[rows] = values[solved]
        # A failure is tried again, unless it is to be skipped and would be tried just as before.
        settled = [r for r in records if self._model.skip and r["patience"] == self._model.patience]
        for record in settled:
            for row, cause in record["failures"]:
                added = self._place(record["points"][row : row + 1])[1]
                if added.stop > added.start:
                    self._values.rows[added], self._failures[added.start] = np.nan, cause

    def _submit(self, batch: tuple[int, int], rows: slice, urgent: bool) -> None:
        points = self._points.rows[rows].copy()

        def store(record: Record) -> None:
            self._values.rows[rows] = record["values"]
            self._failures.update({rows.start + row: cause for row, cause in record["failures"]})
            self._waiting[batch] -= 1
            self.finished += len(points)

        self._waiting[batch] = self._waiting.get(batch, 0) + 1
        key = self._prefix + hashlib.sha256(points.data).hexdigest()[:24]
        self._pool.submit(Task(key, _solve, self._model, (points,)), store, urgent)

    def request(self, points: Points, urgent: bool = True) -> Array:
        """Start solving the points that are new, and return a ticket for `gather`."""
        if not self._loaded:
            self._load()
            self.begin_step()
        rows, added = self._place(points.as_rows())
        self.new += added.stop - added.start
        earlier = np.unique(rows[rows < len(self._unused)])
        self.reused += int(self._unused[earlier].sum())
        self._unused[earlier] = False
        size = int(np.clip(len(points) // self._model.tasks_wanted, *self._model.task_sizes))
        for first in range(added.start, added.stop, size):
            self._submit(
                (added.start, added.stop), slice(first, min(first + size, added.stop)), urgent
            )
        return rows

    def gather(self, rows: Array) -> Solved:
        """Wait for a request; points that failed are NaN."""
        self._waiting = {batch: count for batch, count in self._waiting.items() if count}
        needed = [b for b in self._waiting if np.any((rows >= b[0]) & (rows < b[1]))]
        self._pool.wait(lambda: not any(self._waiting[batch] for batch in needed))
        values = self._values.rows[rows]
        failed = np.flatnonzero(np.isnan(values[:, 0])).tolist()
        self.lost.update({rows[n]: self._failures[rows[n]] for n in failed})
        return Solved(values, {n: self._failures[rows[n]] for n in failed})

    def lost_points(self) -> tuple[Points, list[str]]:
        points = Points.from_rows(self._points.rows[list(self.lost)], len(self._model.nominal))
        return points, list(self.lost.values())

    def drain(self) -> None:
        self._pool.wait(lambda: not any(self._waiting.values()))

    def require_solved(self) -> None:
        if self.lost and not self._model.skip:
            self.drain()
            points, causes = self.lost_points()
            raise ModelFailed(len(causes), self._model.describe(points[:1]), causes[0])

    def collect(self, rows: Array) -> Array:
        values = self.gather(rows).values
        self.require_solved()
        return values


class Solver:
    """The full model as a function: through the pool on the master, or else directly."""

    def __init__(self, model: Model, solves: Solves | None = None) -> None:
        self.model, self._solves, self._lost = model, solves, 0

    def __call__(self, points: Points) -> Array:
        if self._solves:
            values, failures = self._solves.gather(self._solves.request(points))
            self._solves.require_solved()
        else:
            values, failures = self.model.solve(points)
        if failures and not self.model.skip:
            row = min(failures)
            raise ModelFailed(len(failures), self.model.describe(points[[row]]), failures[row])
        self._lost += len(failures)
        return values

    def take_lost(self) -> int:
        """How many points failed since this was last asked."""
        lost, self._lost = self._lost, 0
        return lost
