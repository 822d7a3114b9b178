"""A polynomial chaos expansion: its values, derivatives, moments, and collapse at a design."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcoed.numerics import Array, lanes
from hpcoed.numerics.chaos import rules
from hpcoed.numerics.jit import inlined, kernel
from hpcoed.numerics.lanes import WIDTH, exp, rows, splat
from hpcoed.numerics.priors import Axis

_ROUNDING, _LAST_DIGITS = 1e-12, 1e-14
_TERMS_AT_ONCE = 128  # their values stay in the first-level cache
_OUTPUTS_AT_ONCE = 4  # their sums stay in registers


class BasisTables(NamedTuple):
    """Row r of the one-dimensional polynomials is (ξ c0 + c1) · row[r−1] − c2 · row[r−2]."""

    axis_start: Array  # the row of each axis's degree 0
    recurrence: Array
    factor_start: Array  # for each term, its range of `factors`
    factors: Array  # rows of degree above 0, made up to two with row 0, which is 1


class Basis:
    """Products of orthonormal polynomials; `degrees` has one row for each term."""

    def __init__(self, axes: Sequence[Axis], degrees: Array) -> None:
        self.axes, self.degrees = tuple(axes), degrees
        self.highest = degrees.max(axis=0)

    @functools.cached_property
    def tables(self) -> BasisTables:
        start = np.cumsum([0, *(self.highest + 1)])
        recurrence = np.zeros((start[-1], 3))
        for k, axis in enumerate(self.axes):
            a, b = rules.recurrence(axis, self.highest[k])
            steps = np.column_stack([np.ones_like(a), -a, b[:-1]]) / b[1:, None]
            recurrence[start[k] + 1 : start[k + 1]] = steps
        varying = self.degrees > 0
        used = np.hstack([varying, varying.sum(1, keepdims=True) < [1, 2]])
        factor_start = np.concatenate([[0], np.cumsum(used.sum(1))])
        factors = np.pad(self.degrees + start[:-1], ((0, 0), (0, 2)))[used]
        return BasisTables(
            start, recurrence, factor_start.astype(np.uint32), factors.astype(np.uint32)
        )

    def values(self, xi: Array, derivative: int | None = None) -> Array:
        """Every term at every point, as (terms, points), or its derivative along one axis."""
        values = np.ones((len(self.degrees), len(xi)))
        for k, axis in enumerate(self.axes):
            table = rules.polynomials(axis, xi[:, k], self.highest[k], k == derivative)
            values *= table[self.degrees[:, k]]
        return values


@inlined
def term_value(factors: Array, first: int, end: int, table: Any) -> Any:
    """Most terms have two factors, and never enter the loop."""
    value, i = table[factors[first]] * table[factors[first + np.uint32(1)]], first + np.uint32(2)
    while i < end:
        value *= table[factors[i]]
        i += np.uint32(1)
    return value


@kernel
def sum_expansion(
    basis: BasisTables, coefficients: Array, logarithmic: Array, xi: Array, work: Array, out: Array
) -> None:
    """`xi` and `out` have one row for each axis and output, padded to whole lanes."""
    terms, blocks = coefficients.shape[1], xi.shape[1] // WIDTH
    x, result, term = rows(xi), rows(out), rows(work)
    table = lanes.skip(term, _TERMS_AT_ONCE)
    table[0] = 1.0
    for block in range(blocks):
        for k in range(len(xi)):
            previous, current, here = splat(0.0), splat(1.0), x[k * blocks + block]
            for r in range(basis.axis_start[k] + 1, basis.axis_start[k + 1]):
                rising = here * basis.recurrence[r, 0] + basis.recurrence[r, 1]
                previous, current = current, rising * current - basis.recurrence[r, 2] * previous
                table[r] = current
        for first in range(0, terms, _TERMS_AT_ONCE):
            count = min(_TERMS_AT_ONCE, terms - first)
            starts = basis.factor_start[first:]
            for t in range(count):
                term[t] = term_value(basis.factors, starts[t], starts[t + 1], table)
            for group in range(len(coefficients)):
                weights = coefficients[group, first:]
                a = b = c = d = splat(0.0)
                for t in range(count):
                    value = term[t]
                    a, b = a + weights[t, 0] * value, b + weights[t, 1] * value
                    c, d = c + weights[t, 2] * value, d + weights[t, 3] * value
                at = group * _OUTPUTS_AT_ONCE * blocks + block
                for value in (a, b, c, d):
                    result[at] = result[at] + value if first else value
                    at += blocks
        for o in range(len(logarithmic)):
            if logarithmic[o]:
                result[o * blocks + block] = exp(result[o * blocks + block])


@dataclass(frozen=True)
class Expansion:
    """G(ξ) ≈ Σ_i c_i Ψ_i(ξ), for several outputs on one basis."""

    basis: Basis
    coefficients: Array  # (terms, outputs)
    logarithmic: Array  # outputs whose logarithm the expansion holds

    @functools.cached_property
    def _grouped(self) -> Array:
        """The coefficients as (group of outputs, term, output in the group)."""
        terms, outputs = self.coefficients.shape
        padded = np.zeros((terms, outputs + -outputs % _OUTPUTS_AT_ONCE))
        padded[:, :outputs] = self.coefficients
        return padded.reshape(terms, -1, _OUTPUTS_AT_ONCE).swapaxes(0, 1).copy()

    def __call__(self, xi: Array) -> Array:
        """ξ (points, axes) to (points, outputs). Columns past the basis's axes are not read."""
        count, size, tables = len(xi), len(self.basis.axes), self.basis.tables
        points = np.zeros((size, lanes.padded(count)))
        points[:, :count] = xi[:, :size].T
        out = lanes.zeros(len(self._grouped) * _OUTPUTS_AT_ONCE, False, points.shape[1])
        work = lanes.zeros(_TERMS_AT_ONCE + len(tables.recurrence))
        sum_expansion(tables, self._grouped, self.logarithmic, points, work, out)
        return out[: len(self.logarithmic), :count].T

    def part(self, outputs: Array) -> "Expansion":
        """Only these outputs."""
        return Expansion(self.basis, self.coefficients[:, outputs], self.logarithmic[outputs])

    def plus(self, other: "Expansion") -> "Expansion":
        """The sum of the polynomials, over the same axes and outputs."""
        both, count = Expansion.joined([self, other]), len(self.logarithmic)
        summed = both.coefficients[:, :count] + both.coefficients[:, count:]
        return Expansion(both.basis, summed, self.logarithmic)

    def without_rounding(self) -> "Expansion":
        """Less the terms that are only rounding error in every output."""
        sizes = np.abs(self.coefficients)
        kept = (sizes > _LAST_DIGITS * sizes.max(0, initial=0)).any(1) | ~self.basis.degrees.any(1)
        basis = Basis(self.basis.axes, self.basis.degrees[kept])
        return Expansion(basis, self.coefficients[kept], self.logarithmic)

    def fitted(self) -> "Expansion":
        """The polynomials themselves, with no logarithm undone."""
        return Expansion(self.basis, self.coefficients, np.zeros_like(self.logarithmic))

    def gradient(self, xi: Array) -> Array:
        """∂G/∂ξ, as (points, outputs, axes)."""
        slopes = np.empty((len(xi), len(self.logarithmic), len(self.basis.axes)))
        block = max(1, 2**22 // len(self.coefficients))
        for first in range(0, len(xi), block):
            for k in range(slopes.shape[2]):
                terms = self.basis.values(xi[first : first + block], derivative=k)
                slopes[first : first + block, :, k] = terms.T @ self.coefficients
        return slopes * np.where(self.logarithmic, self(xi), 1.0)[:, :, None]

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each polynomial."""
        varying = self.basis.degrees.any(axis=1)
        return self.coefficients[~varying].sum(0), (self.coefficients[varying] ** 2).sum(0)

    def sobol_indices(self) -> tuple[Array, Array]:
        """First-order and total indices of each polynomial, as (outputs, axes)."""
        involved = self.basis.degrees > 0
        mean, variance = self.moments()
        size = np.where(self.logarithmic, np.maximum(np.abs(mean), 1.0), mean)
        varies = variance > (_ROUNDING * size) ** 2  # a constant has no indices
        shares = (self.coefficients**2 / np.where(varies, variance, np.inf)).T
        return shares @ (involved & (involved.sum(1) == 1)[:, None]), shares @ involved

    @staticmethod
    def joined(parts: Sequence["Expansion"]) -> "Expansion":
        """The outputs of several expansions over the same axes, side by side."""
        degrees, where = np.unique(
            np.concatenate([part.basis.degrees for part in parts]), axis=0, return_inverse=True
        )
        blocks, first = [], 0
        for part in parts:
            blocks.append(np.zeros((len(degrees), part.coefficients.shape[1])))
            blocks[-1][where[first : first + len(part.coefficients)]] = part.coefficients
            first += len(part.coefficients)
        logarithmic = np.concatenate([part.logarithmic for part in parts])
        return Expansion(Basis(parts[0].basis.axes, degrees), np.hstack(blocks), logarithmic)


@kernel
def collapse_terms(
    basis: BasisTables,
    xi: Array,
    derivative: int,
    degrees: Array,
    target: Array,
    coefficients: Array,
    table: Array,
    out: Array,
) -> None:
    """Add each term, times its factors in the fixed axes, to the term that it becomes."""
    for k in range(len(xi)):
        before, value, slope_before, slope = 0.0, 1.0, 0.0, 0.0
        table[basis.axis_start[k]] = slope if k == derivative else value
        for r in range(basis.axis_start[k] + 1, basis.axis_start[k + 1]):
            c0, c1, c2 = basis.recurrence[r, 0], basis.recurrence[r, 1], basis.recurrence[r, 2]
            rising = xi[k] * c0 + c1
            slope_before, slope = slope, c0 * value + rising * slope - c2 * slope_before
            before, value = value, rising * value - c2 * before
            table[r] = slope if k == derivative else value
    for t in range(len(target)):
        factor = 1.0
        for k in range(len(xi)):
            factor *= table[basis.axis_start[k] + degrees[t, k]]
        for o in range(coefficients.shape[1]):
            out[target[t], o] += factor * coefficients[t, o]


class Collapser:
    """Fixes the last axes of an expansion, leaving a much shorter one in the first `kept`."""

    def __init__(self, expansion: Expansion, kept: int) -> None:
        axes, degrees = expansion.basis.axes, expansion.basis.degrees
        remaining, self._target = np.unique(degrees[:, :kept], axis=0, return_inverse=True)
        self._basis = Basis(axes[:kept], remaining)
        self._fixed = Basis(axes[kept:], np.array(degrees[:, kept:], np.int32, order="C"))
        self._coefficients = np.ascontiguousarray(expansion.coefficients)
        self._logarithmic = expansion.logarithmic

    def __call__(self, settings: Array, derivative: int = -1) -> Expansion:
        """The outputs at each row of `settings`, side by side; or the polynomials' derivatives."""
        tables = self._fixed.tables
        out = np.zeros((len(settings), len(self._basis.degrees), len(self._logarithmic)))
        table = np.empty(len(tables.recurrence))
        for setting, block in zip(np.array(settings, float, order="C"), out, strict=True):
            terms = (self._fixed.degrees, self._target, self._coefficients)
            collapse_terms(tables, setting, derivative, *terms, table, block)
        logarithmic = np.tile(self._logarithmic & (derivative < 0), len(settings))
        return Expansion(self._basis, np.hstack(list(out)), logarithmic)
