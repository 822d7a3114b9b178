"""Model solves as tasks. Each point is solved once, whichever step or run asks for it."""

import collections
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcoed.errors import RunError
from hpcoed.models.answers import PointFailed
from hpcoed.models.base import Model, Solved
from hpcoed.numerics import Array
from hpcoed.parallel import hosting
from hpcoed.parallel.pool import Pool
from hpcoed.parallel.tasks import Task
from hpcoed.problem.solved_points import SolvedPoints, as_record, record_name
from hpcoed.problem.tally import Tally
from hpcoed.storage.records import Record, decode
from hpcoed.study.experiments import Points

PREFIX = "solves/"

_DEAR = 5e-4  # seconds for a solve, from which keeping it costs less than it does
_DEAR_CALL = 0.02  # the same for a vectorised function's call
_SECONDS_IN_TASK = 0.1  # so that a kill loses little beside what the checkpoint does
_TASKS_AHEAD = 32  # for each rank
_WHOLE_BATCH = 1024  # points of a vectorised function that an algorithm asked for at once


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


def _solve(model: Model, rows: Array, tries_left: int | None) -> Record:
    """With `tries_left`, exactly one solve for each point: the master counts every try."""
    points = Points.from_rows(rows, len(model.nominal))
    if tries_left is None:
        return as_record(model, rows, model.solve(points, extras=True))
    blameless = False
    try:
        solved = model.solve_once(points, extras=True)
    except PointFailed as failure:
        solved = Solved.blank(len(rows), len(model.outputs))
        solved.failures.update(dict.fromkeys(range(len(rows)), str(failure)))
        blameless = len(rows) > 1  # any one of them may have spoilt the call
        tries_left += blameless
    record = as_record(model, rows, solved)
    return record | {"tries_left": tries_left, "patience": None if blameless else model.patience}


@dataclass
class _Batch:
    """Rows that wait to be sent out."""

    rows: range
    size: int  # of a task, at most
    urgent: bool
    tries_left: int
    request: "_Request"


@dataclass(eq=False)
class _Request:
    rows: range
    unfinished: int = field(init=False)

    def __post_init__(self) -> None:
        self.unfinished = len(self.rows)


class Solves:
    def __init__(self, pool: Pool, model: Model, version: str, tally: Tally, keep: bool) -> None:
        self.pool, self.tally, self._model = pool, tally, model
        self._prefix, self._keep = f"{PREFIX}{version}/", keep
        self._known = SolvedPoints(model)
        self._queues = {urgent: collections.deque[_Batch]() for urgent in (True, False)}
        self._out = {True: 0, False: 0}  # tasks in the pool, by urgency
        self._requests: list[_Request] = []
        self._loaded = False
        self.seconds_for_call = 0.0  # of a vectorised function, at one point
        self.begin_step()

    def begin_step(self) -> None:
        self.lost: dict[int, str] = {}  # failed rows that the step asked for
        self.new = self.reused = self.finished = 0
        self._unused = np.ones(self._known.points.count, bool)  # solves from before this step

    @property
    def dear(self) -> bool:
        """Must every solve come here, even those of chains and searches?

        A timing decides this and the size of a task, neither of which can change a result.
        """
        if self.tally.cap is not None:
            return True
        if not self._keep:
            return self.seconds_for_call > _DEAR_CALL
        return self.tally.seconds_each is None or self.tally.seconds_each > _DEAR

    def _task_size(self, batch: _Batch) -> int:
        fewest, seconds = self._model.task_sizes[0], self.tally.seconds_each
        if self._model.batched:
            return batch.size
        return min(batch.size, max(fewest, int(_SECONDS_IN_TASK / seconds) if seconds else 0))

    def _feed(self) -> None:
        """Under a cap no task waits in a rank's hand, where a stop would count it as begun."""
        capped, ranks = self.tally.cap is not None, self.pool.size
        for urgent, queue in self._queues.items():
            while queue:
                out = sum(self._out.values()) if capped else self._out[urgent]
                if out >= (ranks if capped else _TASKS_AHEAD * ranks):
                    break
                batch = queue[0]
                size = self._task_size(batch)
                if capped and out and min(size, len(batch.rows)) > self.tally.room:
                    break  # what is under way is paid for: let it finish first
                rows, batch.rows = batch.rows[:size], batch.rows[size:]
                if not batch.rows:
                    queue.popleft()
                self._submit(batch, rows)

    def _submit(self, batch: _Batch, rows: range) -> None:
        known, points = self._known, self._known.points.rows[rows.start : rows.stop].copy()

        def store(record: Record) -> None:
            outputs = len(self._model.outputs)
            known.values.rows[rows.start : rows.stop] = record["values"][:, :outputs]
            failures = {rows[row]: cause for row, cause in record["failures"]}
            known.failures.update(failures)
            unblamed = record.get("tries_left", 0) > batch.tries_left
            again = list(failures) if record.get("tries_left") else []
            again = [row for row in again if self.tally.may_retry() or unblamed]
            for row in again:
                retry = range(row, row + 1), 1, True, record["tries_left"] - 1, batch.request
                self._queues[True].append(_Batch(*retry))
            batch.request.unfinished -= len(rows) - len(again)
            self.finished += len(rows) - len(again)
            self._out[batch.urgent] -= 1
            self._feed()

        self.tally.begin(len(rows))
        self._out[batch.urgent] += 1
        tries_left = None if self.tally.cap is None else batch.tries_left
        key = self._prefix + record_name(self._model, points)
        self.pool.submit(Task(key, _solve, self._model, (points, tries_left)), store, batch.urgent)

    def request(self, points: Points, urgent: bool = True, whole: bool = False) -> Array:
        """Start solving the points that are new, and return a ticket for `gather`.

        `whole` asks that a vectorised function's batch be not spread thinly over the ranks.
        """
        if not self._loaded:
            self._loaded, stored = True, self.pool.checkpoint.payloads
            self._known.load(decode(stored[key]) for key in stored if key.startswith(self._prefix))
            self.begin_step()
        rows, added = self._known.place(points.as_rows())
        self.new += len(added)
        earlier = np.unique(rows[rows < len(self._unused)])
        self.reused += int(self._unused[earlier].sum())
        self._unused[earlier] = False
        if added:
            model = self._model
            size = int(np.clip(len(points) // model.tasks_wanted, *model.task_sizes))
            size = _WHOLE_BATCH if whole and model.batched and not self.tally.cap else size
            self._requests.append(_Request(added))
            self._queues[urgent].append(
                _Batch(added, size, urgent, model.retries, self._requests[-1])
            )
            self._feed()
        return rows

    def gather(self, rows: Array) -> Solved:
        """Wait for a request; points that failed are NaN."""
        self._requests = [request for request in self._requests if request.unfinished]
        needed = [
            r for r in self._requests if np.any((rows >= r.rows.start) & (rows < r.rows.stop))
        ]
        self.pool.wait(lambda: not any(request.unfinished for request in needed))
        values, causes = self._known.values.rows[rows], self._known.failures
        failed = np.flatnonzero(np.isnan(values[:, 0])).tolist()
        self.lost.update({rows[n]: causes[rows[n]] for n in failed})
        return Solved(values, {n: causes[rows[n]] for n in failed}, {})

    def lost_points(self) -> tuple[Points, list[str]]:
        rows = self._known.points.rows[list(self.lost)]
        return Points.from_rows(rows, len(self._model.nominal)), list(self.lost.values())

    def drain(self) -> None:
        self.pool.wait(lambda: not any(request.unfinished for request in self._requests))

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
    """The full model as a function.

    On the master its solves are spread over the ranks and kept, if it is `pooled` or they are
    dear. In a task that went to a rank, they are done on the spot.
    """

    def __init__(self, model: Model, solves: Solves | None, pooled: bool) -> None:
        self.model, self._pooled, self._lost = model, pooled, 0
        self._solves: Solves | None = solves
        self.needed = False  # does anything predict with it, and not with a surrogate?

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solves": None}

    def __call__(self, points: Points) -> Array:
        solves = self._solves
        if solves and solves.pool.can_wait and (self._pooled or hosting.in_guest() or solves.dear):
            values, failures, _ = solves.gather(solves.request(points, whole=not self._pooled))
            solves.require_solved()
        else:
            values, failures, _ = self.model.solve(points)
        if failures and not self.model.skip:
            row = min(failures)
            raise ModelFailed(len(failures), self.model.describe(points[[row]]), failures[row])
        self._lost += len(failures)
        return values

    @property
    def hosted(self) -> bool:
        """Must a task that predicts with it run on the master, so that every solve is kept?"""
        return self.needed and bool(self._solves and self._solves.dear)

    def take_lost(self) -> int:
        """How many points failed since this was last asked."""
        lost, self._lost = self._lost, 0
        return lost
