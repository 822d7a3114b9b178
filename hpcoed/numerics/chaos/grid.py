"""The points of a sparse grid, and the Smolyak differences that both constructions sum."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos import rules
from hpcoed.numerics.priors import Axis

Index = tuple[int, ...]  # a level for each axis, from 0


def shifted(index: Index, axis: int, by: int) -> Index:
    """The index with one level changed."""
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def parents(index: Index) -> list[Index]:
    """The indices that are one level lower along one axis."""
    return [shifted(index, k, -1) for k, level in enumerate(index) if level]


class Table:
    """Rows that grow at the end, in amortised constant time."""

    def __init__(self, width: int, dtype: type = float) -> None:
        self._rows: Array = np.zeros((64, width), dtype)
        self.count = 0

    def grow(self, count: int) -> None:
        """Add `count` rows of zeros."""
        self.count += count
        if self.count > len(self._rows):
            larger = np.zeros((2 * self.count, self._rows.shape[1]), self._rows.dtype)
            larger[: len(self._rows)] = self._rows
            self._rows = larger

    @property
    def rows(self) -> Array:
        return self._rows[: self.count]


def add_compensated(total: Array, lost: Array, where: Array | slice, amount: Array) -> None:
    """Add to `total`, keeping in `lost` exactly what rounding took (Knuth's two-sum)."""
    before = total[where].copy()
    after = before + amount
    taken = after - before
    lost[where] += (before - (after - taken)) + (amount - taken)
    total[where] = after


class SparseGrid:
    """Each index owns the points that none below it has, so no point is listed twice."""

    def __init__(self, axes: Sequence[Axis], outputs: int) -> None:
        self.axes = tuple(axes)
        self.positions = Table(len(axes), np.int32)  # of each point, along each axis
        self.values = Table(outputs)
        self.tensor: dict[Index, Array] = {}  # the rows of an index's full tensor grid
        self.own: dict[Index, slice] = {}

    def children(self, index: Index) -> Iterator[Index]:
        """The indices that are one level higher along one axis."""
        for k, axis in enumerate(self.axes):
            if index[k] < rules.top_level(axis):
                yield shifted(index, k, 1)

    def _spans(self, index: Index) -> list[tuple[int, int, int]]:
        """For each refined axis: its number, and the range of points that this level adds."""
        return [
            (k, rules.size(self.axes[k], level - 1), rules.size(self.axes[k], level))
            for k, level in enumerate(index)
            if level
        ]

    def cost(self, index: Index) -> int:
        """The number of points that an index adds."""
        return math.prod(end - start for _, start, end in self._spans(index))

    def add(self, index: Index) -> None:
        """List the points of an index whose parents are all listed."""
        spans = self._spans(index)
        first = self.positions.count
        cost = self.cost(index)
        shape = [end - start for _, start, end in spans]
        self.positions.grow(cost)
        self.values.grow(cost)
        tensor = np.empty([end for _, _, end in spans], np.int32)
        tensor[tuple(slice(start, None) for _, start, _ in spans)] = np.arange(
            first, first + cost
        ).reshape(shape)
        for n, ((k, start, _), along) in enumerate(zip(spans, np.indices(shape), strict=True)):
            self.positions.rows[first:, k] = start + along.ravel()
            below = tensor[(slice(None),) * n + (slice(start),)]
            below[...] = self.tensor[shifted(index, k, -1)].reshape(below.shape)
        self.tensor[index], self.own[index] = tensor, slice(first, first + cost)

    def points(self, indices: Sequence[Index]) -> Array:
        """The points that a run of consecutively added indices owns."""
        positions = self.positions.rows[self.own[indices[0]].start : self.own[indices[-1]].stop]
        along = [rules.points(axis)[positions[:, k]] for k, axis in enumerate(self.axes)]
        return np.column_stack(along)

    def contract(self, index: Index, matrices: Sequence[Array]) -> Array:
        """The values on an index's tensor grid, times one matrix along each refined axis."""
        values = self.values.rows[self.tensor[index]]
        for n, matrix in enumerate(matrices):
            before, after = values.shape[:n], values.shape[n + 1 :]
            flat = values.reshape(math.prod(before), values.shape[n], -1)
            values = (matrix @ flat).reshape(*before, len(matrix), *after)
        return values

    def fill_lost(self, index: Index) -> None:
        """Give a failed point the value that the indices below predict, so that it adds nothing."""
        own = self.values.rows[self.own[index]]
        lost = np.isnan(own)
        if lost.any():
            own[lost] = 0.0
            surpluses = []
            for k, start, end in self._spans(index):
                axis = self.axes[k]
                basis = rules.polynomials(axis, rules.points(axis)[start:end], start - 1).T
                predicted = basis @ rules.projection(axis, index[k] - 1)
                surpluses.append(np.hstack([-predicted, np.eye(end - start)]))
            own[lost] = -self.contract(index, surpluses).reshape(own.shape)[lost]
