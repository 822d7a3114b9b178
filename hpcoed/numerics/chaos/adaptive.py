"""Dimension-adaptive constructions, with one adaptation for all outputs.

`plan` names the next indices, `absorb` takes their values. A round may be planned before the one
ahead of it is absorbed, so that ranks never wait between rounds.
"""

import functools
import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.chaos import rules
from hpcoed.numerics.chaos.expansion import Basis, Expansion
from hpcoed.numerics.chaos.grid import Index, SparseGrid, Table, add_compensated, parents
from hpcoed.numerics.priors import Axis

_ROUNDING = 1e-12  # indicators below it are all alike, and the lowest level goes first
_EXPLORING = 0.02  # the share of a round that ignores the indicators, which can vanish by symmetry
_EXPLORING_BLIND = 0.75  # that share, when they foresee less than _BLIND of the measured error
_BLIND = 0.02
_CLEAR = 4.5  # standard errors, by which a product must stand out of the errors
_UNSOLVED_DECAY = 0.25  # the guess at an unsolved index, against its parents' geometric mean


class Misses(NamedTuple):
    """Random points, and the error of each output at them; zero for an output that is done."""

    points: Array
    errors: Array


class Construction:
    """A sparse grid over `axes`, with an output for each entry of `logarithmic`."""

    def __init__(self, axes: Sequence[Axis], logarithmic: Array) -> None:
        self.grid = SparseGrid(axes, len(logarithmic))
        self.logarithmic = logarithmic
        self.contribution: dict[Index, Array] = {}  # of each solved index, to each output
        self.solved = 0

    def start(self, room: int) -> list[Index]:
        """The centre, and one step along each axis as far as `room` goes."""
        centre = (0,) * len(self.grid.axes)
        first = [centre, *self.grid.children(centre)][: (room + 1) // 2]
        for index in first:
            self._add(index)
        return first

    def _add(self, index: Index) -> None:
        self.grid.add(index)

    def absorb(self, indices: Sequence[Index], values: Array) -> None:
        """Take the fitted values (logarithms where asked; NaN where lost) of a planned round."""
        self.grid.values.rows[self.solved : self.solved + len(values)] = values
        self.solved += len(values)
        for index in indices:
            self.grid.fill_lost(index)
            self.contribution[index] = self._integrate(index)

    def _integrate(self, index: Index) -> Array:
        raise NotImplementedError

    def plan(self, size: int, room: int, weights: Array, misses: Misses) -> list[Index]:
        """About `size` and at most `room` more points.

        `weights` make the outputs comparable.
        """
        raise NotImplementedError

    def expansion(self) -> Expansion:
        """Of the indices absorbed so far."""
        raise NotImplementedError


@functools.cache
def _projection_difference(axis: Axis, level: int) -> Array:
    difference = rules.projection(axis, level).copy()
    below = rules.size(axis, level - 1)
    difference[:below, :below] -= rules.projection(axis, level - 1)
    return difference


class Pseudospectral(Construction):
    """Conrad and Marzouk's adaptive Smolyak pseudospectral approximation (arXiv 1209.1406).

    A point's positions along the axes double as the degrees of one term.
    """

    def __init__(self, axes: Sequence[Axis], logarithmic: Array) -> None:
        super().__init__(axes, logarithmic)
        self._sums, self._lost = Table(len(logarithmic)), Table(len(logarithmic))
        self._frontier: dict[Index, tuple[int, list[Index]]] = {}  # cost and parents

    def _add(self, index: Index) -> None:
        self.grid.add(index)
        self._frontier.pop(index, None)
        for child in self.grid.children(index):
            below = parents(child)
            if all(parent in self.grid.own for parent in below):
                self._frontier[child] = self.grid.cost(child), below

    def _difference(self, index: Index) -> Array:
        refined = [pair for pair in zip(self.grid.axes, index, strict=True) if pair[1]]
        change = self.grid.contract(index, [_projection_difference(*pair) for pair in refined])
        return change.reshape(-1, len(self.logarithmic))

    def tapered(self) -> Expansion:
        """The expansion with its outermost differences damped by up to half.

        At a kink those are as much alias as signal, and ring; for a smooth output this is worse.
        """
        expansion = self.expansion()
        for index in self.contribution:
            exposed = sum(child not in self.contribution for child in self.grid.children(index))
            if exposed:
                rows = self.grid.tensor[index].ravel()
                expansion.coefficients[rows] -= exposed / len(index) / 2 * self._difference(index)
        return expansion

    def _integrate(self, index: Index) -> Array:
        change = self._difference(index)
        for table in (self._sums, self._lost):
            table.grow(self.grid.cost(index))
        add_compensated(self._sums.rows, self._lost.rows, self.grid.tensor[index].ravel(), change)
        return np.sqrt(np.einsum("to,to->o", change, change))

    def _hidden_products(self, misses: Misses, missing: Array) -> dict[Index, Array]:
        """Products of inputs that the errors point to. Their parents may well be zero."""
        products = [index for index in self._frontier if max(index) == 1]
        if not products:
            return {}
        terms = Basis(self.grid.axes, np.array(products)).values(misses.points)
        sizes = np.abs(terms @ misses.errors) / len(misses.points)
        clear = (sizes > _CLEAR * missing / np.sqrt(len(misses.points))).any(1)
        return {products[n]: sizes[n] for n in np.flatnonzero(clear)}

    def plan(self, size: int, room: int, weights: Array, misses: Misses) -> list[Index]:
        missing = np.sqrt((misses.errors**2).mean(0))
        sizes = self.contribution | self._hidden_products(misses, missing)
        planned: list[Index] = []

        def guess(index: Index) -> Array:
            if index not in sizes:
                logs = [np.log(guess(parent) + 1e-300) for parent in parents(index)]
                sizes[index] = _UNSOLVED_DECAY * np.exp(np.mean(logs, axis=0))
            return sizes[index]

        def by_promise(index: Index) -> float:
            return -float(np.max(weights * guess(index)) ** 2) / self._frontier[index][0]

        def by_level(index: Index) -> float:
            return self._frontier[index][0] * sum(index)

        solved = np.array(list(self.contribution)) > 0
        weighted = (np.array(list(self.contribution.values())) * weights).max(1)
        importance = (solved * weighted[:, None]).max(0) + _ROUNDING

        def among_important(index: Index) -> float:
            return by_level(index) / float(importance[np.flatnonzero(index)].min())

        start = self.grid.positions.count
        foreseen = np.sqrt(sum(guess(index) ** 2 for index in self._frontier))
        exploring = _EXPLORING_BLIND if np.any(foreseen < _BLIND * missing) else _EXPLORING
        stages = (among_important, exploring / 2), (by_level, exploring), (by_promise, 1.0)
        for priority, share in stages:
            queue = [(priority(index), index) for index in self._frontier]
            heapq.heapify(queue)
            while queue and self.grid.positions.count - start < share * size:
                index = heapq.heappop(queue)[1]
                if self.grid.positions.count - start + self._frontier[index][0] <= room:
                    self._add(index)
                    planned.append(index)
                    for child in self.grid.children(index):
                        if child in self._frontier:
                            heapq.heappush(queue, (priority(child), child))
        return planned

    def expansion(self) -> Expansion:
        basis = Basis(self.grid.axes, self.grid.positions.rows[: self.solved].copy())
        return Expansion(basis, self._sums.rows + self._lost.rows, self.logarithmic)


def total_order_degrees(dimensions: int, order: int) -> Array:
    """Every multi-index of at most this total order, lowest first."""
    products = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(range(dimensions), n) for n in range(order + 1)
    )
    counts = [np.bincount(np.array(product, int), minlength=dimensions) for product in products]
    return np.array(counts, np.int32)


@functools.cache
def _quadrature_difference(axis: Axis, level: int, order: int) -> Array:
    weights = rules.weights(axis, level).copy()
    if level:
        weights[: rules.size(axis, level - 1)] -= rules.weights(axis, level - 1)
    return rules.polynomials(axis, rules.points(axis)[: len(weights)], order) * weights


class Quadrature(Construction):
    """Huan and Marzouk's Algorithm 1: one sparse rule for every coefficient of a fixed order.

    It retires several active indices a round, where the paper retires one.
    """

    def __init__(
        self, axes: Sequence[Axis], logarithmic: Array, order: int, indicator: str
    ) -> None:
        super().__init__(axes, logarithmic)
        self._basis = Basis(axes, total_order_degrees(len(axes), order))
        self._order, self._norm = order, np.inf if indicator == "max" else 2
        self._sums, self._lost = np.zeros((2, len(self._basis.degrees), len(logarithmic)))
        self._old: set[Index] = {(0,) * len(axes)}

    def _integrate(self, index: Index) -> Array:
        degrees, refined = self._basis.degrees, np.flatnonzero(index)
        matrices = [
            _quadrature_difference(axis, level, self._order)
            for axis, level in zip(self.grid.axes, index, strict=True)
        ]
        tensor = self.grid.contract(index, [matrices[k] for k in refined])
        change = tensor[tuple(degrees[:, refined].T)] * np.ones((len(degrees), 1))
        for k in np.flatnonzero(np.equal(index, 0)):
            change *= matrices[k][degrees[:, k]]
        add_compensated(self._sums, self._lost, slice(None), change)
        return np.linalg.norm(change, self._norm, axis=0)

    def plan(self, size: int, room: int, weights: Array, misses: Misses) -> list[Index]:
        active = sorted(
            (-max(float(np.linalg.norm(weights * sizes, self._norm)), _ROUNDING), sum(index), index)
            for index, sizes in self.contribution.items()
            if index not in self._old
        )
        planned: list[Index] = []
        used = 0
        for *_, index in active:
            if used >= size:
                break
            admissible = [
                child
                for child in self.grid.children(index)
                if all(parent == index or parent in self._old for parent in parents(child))
            ]
            cost = sum(map(self.grid.cost, admissible))
            if used + cost <= room:
                self._old.add(index)
                used += cost
                planned += admissible
        for index in planned:
            self._add(index)
        return planned

    def expansion(self) -> Expansion:
        return Expansion(self._basis, self._sums + self._lost, self.logarithmic)
