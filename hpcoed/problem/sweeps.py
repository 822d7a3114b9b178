"""Solves of a model with many parameters, and their slopes.

Their points are too wide to store, so a task is known by a hash of them, for one step only.
"""

import hashlib
from typing import Any

import numpy as np

from hpcoed.models.base import Model
from hpcoed.numerics import Array
from hpcoed.parallel.pool import Routine
from hpcoed.parallel.tasks import Task
from hpcoed.problem.solves import ModelFailed, Solver, Solves
from hpcoed.storage.records import Record
from hpcoed.study.experiments import Points

_DEARER_WITH_SLOPES = 8
_DIFFERENCE = 0.1  # of a prior's scale
_NUMBERS_AT_ONCE = 2**23


def _sweep(model: Model, points: Points, with_slopes: bool) -> Record:
    if not with_slopes:
        solved = model.solve(points)
        return {"values": solved.values, "failures": sorted(solved.failures.items())}
    solved, slopes = model.solve_with_slopes(points)
    return {
        "values": solved.values,
        "failures": sorted(solved.failures.items()),
        "slopes": slopes.astype(np.float32),
    }


class Sweeper(Solver):
    """With an `anchor`, dear experiments are solved at those parameters alone, and are log-linear
    about them. If it is `tolerant`, a failed point is NaN whatever `on_failure` says."""

    def __init__(self, model: Model, solves: Solves, prefix: str) -> None:
        super().__init__(model, solves, pooled=True)
        self._prefix, self.tolerant = prefix, False
        self.anchor: Array | None = None
        self.first_failure = ""

    def _records(self, blocks: list[Points], with_slopes: bool) -> list[Record]:
        solves, tasks = self._solves, []
        if not (solves and solves.pool.can_wait):
            return [_sweep(self.model, block, with_slopes) for block in blocks]
        for block in blocks:
            name = hashlib.sha256(block.as_rows().tobytes()).hexdigest()[:24]
            tasks.append(
                Task(
                    f"{self._prefix}{name}/{with_slopes}", _sweep, self.model, (block, with_slopes)
                )
            )
        new = {task.key: task for task in tasks if task.key not in solves.pool.checkpoint.payloads}
        solves.tally.begin(sum(len(task.args[0]) for task in new.values()))

        def counted(task: Task) -> Routine:
            yield task
            solves.new += len(task.args[0])

        solves.pool.drive(list(map(counted, new.values())))
        return solves.pool.map(tasks)

    def _solved(self, points: Points, with_slopes: bool) -> tuple[Array, Array]:
        model, dear = self.model, self.model.dear(points.experiments)
        size = max(model.block // (_DEARER_WITH_SLOPES if with_slopes else 1), 1)
        quick = np.flatnonzero(~dear)
        groups: list[Any] = [
            *np.flatnonzero(dear)[:, None],
            *(quick[n : n + size] for n in range(0, len(quick), size)),
        ]
        values = np.empty((len(points), len(model.outputs)))
        slopes = np.empty((*values.shape, len(model.nominal) * with_slopes))
        for rows, record in zip(
            groups, self._records([points[rows] for rows in groups], with_slopes), strict=True
        ):
            values[rows], slopes[rows] = record["values"], record.get("slopes", 0)
            for row, cause in record["failures"][:1]:
                place = model.describe(points[rows[[row]]])
                if not (self.tolerant or model.skip):
                    raise ModelFailed(len(record["failures"]), place, cause)
                self.first_failure = self.first_failure or cause
            self._lost += len(record["failures"])
        return values, slopes

    def _anchored(self, points: Points, with_slopes: bool) -> tuple[Array, Array]:
        dear = self.model.dear(points.experiments)
        if self.anchor is None or not dear.any():
            return self._solved(points, with_slopes)
        distinct, which = points.experiments[dear].distinct()
        base, pull = self._solved(Points.crossed(self.anchor[None], distinct), True)
        pull = np.nan_to_num(pull / base[..., None])[which]
        moved = points.parameters[dear] - self.anchor
        values = np.empty((len(points), base.shape[1]))
        slopes = np.empty((*values.shape, len(self.anchor) * with_slopes))
        values[~dear], slopes[~dear] = self._solved(points[~dear], with_slopes)
        values[dear] = base[which] * np.exp((pull @ moved[..., None])[..., 0])
        slopes[dear] = pull * values[dear, :, None] if with_slopes else 0
        return values, slopes

    def __call__(self, points: Points) -> Array:
        return self._anchored(points, False)[0]

    def with_slopes(self, points: Points, outputs: Array, scale: Array) -> tuple[Array, Array]:
        """Of these outputs. Those that the model lacks are differences on the priors' `scale`."""
        values, slopes = (part[:, outputs] for part in self._anchored(points, True))
        lacking = np.argwhere(
            (~np.isfinite(slopes)).any(1) & np.isfinite(values).all(1, keepdims=True)
        )
        for some in (
            np.array_split(lacking, 1 + len(lacking) * len(scale) // _NUMBERS_AT_ONCE)
            if len(lacking)
            else ()
        ):
            (rows, k), ends = some.T, []
            for side in (1, -1):
                moved = points[rows]
                moved.parameters[np.arange(len(rows)), k] += side * _DIFFERENCE * scale[k]
                ends.append(self(moved)[:, outputs])
            slopes[rows, :, k] = (ends[0] - ends[1]) / (2 * _DIFFERENCE * scale[k, None])
        return values, slopes
