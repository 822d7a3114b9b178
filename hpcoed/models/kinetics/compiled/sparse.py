"""Sparse LU in vector lanes, ordered and planned once for a mechanism.

There is no pivoting, which would send lanes different ways. The matrix I/(γh) − J is dominated by
its diagonal as h shrinks, so a step that a poor pivot spoils is rejected and the next succeeds.
"""

from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper
from hpcoed.numerics.lanes import Rows


class Factorisation(NamedTuple):
    """Entries are stored row by row, fill-in included; the last two rows and columns are full."""

    row_start: Array
    column: Array
    diagonal: Array
    update_start: Array  # for each entry, its range of `updates`
    updates: Array  # pairs of entries, whose product is subtracted


def _pattern(size: int, terms: Array) -> Array:
    pattern = np.eye(size + 2, dtype=bool)
    pattern[terms[:, 0], terms[:, 1]] = True
    return pattern


def elimination_order(size: int, terms: Array) -> list[int]:
    """Markowitz's order: always eliminate the species that causes the least fill-in."""
    pattern, order = _pattern(size, terms)[:size, :size].copy(), []
    in_column = pattern.sum(0)
    in_row = pattern.sum(1)
    left = np.ones(size, bool)
    for _ in range(size):
        k = int(np.argmin(np.where(left, (in_column - 1) * (in_row - 1), size * size)))
        left[k] = False
        below, beside = np.flatnonzero(pattern[:, k] & left), np.flatnonzero(pattern[k] & left)
        fill = ~pattern[np.ix_(below, beside)]
        in_row[below] += fill.sum(1) - 1
        in_column[beside] += fill.sum(0) - 1
        pattern[np.ix_(below, beside)] = True
        order.append(k)
    return order


def plan_factorisation(species: int, terms: Array) -> tuple[Factorisation, Array]:
    """The plan, and the position at which each (row, column) is stored."""
    pattern = _pattern(species, terms)
    pattern[species:] = pattern[:, species:] = True
    for k in range(species):
        pattern[k + 1 + np.flatnonzero(pattern[k + 1 :, k]), k + 1 :] |= pattern[k, k + 1 :]
    position = np.cumsum(pattern, dtype=np.int32).reshape(pattern.shape) - 1
    entry_rows, entry_columns = np.nonzero(pattern)
    updates = []
    for i, j in zip(entry_rows, entry_columns, strict=True):
        between = np.flatnonzero(pattern[i, : min(i, j)] & pattern[: min(i, j), j])
        updates.append(np.column_stack([position[i, between], position[between, j]]))
    parts = (
        np.cumsum([0, *pattern.sum(1)]),
        entry_columns,
        position.diagonal(),
        np.cumsum([0, *map(len, updates)]),
        np.concatenate(updates),
    )
    return Factorisation(*(part.astype(np.uint32, order="C") for part in parts)), position


@helper
def factorise(plan: Factorisation, matrix: Rows) -> None:
    """Doolittle's LU in place, with each pivot replaced by its reciprocal."""
    for i in range(len(plan.diagonal)):
        for entry in range(plan.row_start[i], plan.row_start[i + 1]):
            value = matrix[entry]
            for u in range(plan.update_start[entry], plan.update_start[entry + 1]):
                value -= matrix[plan.updates[u, 0]] * matrix[plan.updates[u, 1]]
            if entry < plan.diagonal[i]:
                value *= matrix[plan.diagonal[plan.column[entry]]]
            elif entry == plan.diagonal[i]:
                value = 1.0 / value
            matrix[entry] = value


@helper
def substitute(plan: Factorisation, matrix: Rows, x: Rows) -> None:
    """Solve LU x = b in place."""
    size = len(plan.diagonal)
    for i in range(size):
        value = x[i]
        for entry in range(plan.row_start[i], plan.diagonal[i]):
            value -= matrix[entry] * x[plan.column[entry]]
        x[i] = value
    for i in range(size - 1, -1, -1):
        value = x[i]
        for entry in range(plan.diagonal[i] + np.uint32(1), plan.row_start[i + 1]):
            value -= matrix[entry] * x[plan.column[entry]]
        x[i] = value * matrix[plan.diagonal[i]]


@helper
def substitute_transposed(plan: Factorisation, matrix: Rows, x: Rows) -> None:
    """Solve (LU)ᵀ x = b in place."""
    size = len(plan.diagonal)
    for i in range(size):
        x[i] = value = x[i] * matrix[plan.diagonal[i]]
        for entry in range(plan.diagonal[i] + np.uint32(1), plan.row_start[i + 1]):
            x[plan.column[entry]] -= matrix[entry] * value
    for i in range(size - 1, -1, -1):
        for entry in range(plan.row_start[i], plan.diagonal[i]):
            x[plan.column[entry]] -= matrix[entry] * x[i]
