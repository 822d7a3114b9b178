"""A Gaussian error common to each group of columns, integrated out."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Misfit, Noise
from hpcoed.numerics.noise.columnwise import Student
from hpcoed.numerics.noise.correlation import times

_NODES, _REWEIGHTINGS, _WIDER = 11, 4, 1.15
_DENSE_UP_TO = 64  # columns


@functools.cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes and log-weights for ∫ f(x) dx / √(2π), where f is near a standard Gaussian."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum()) + 0.5 * nodes**2


@dataclass(frozen=True)
class Shared(Noise):
    """By Gauss–Hermite quadrature about each group's likeliest error."""

    own: Student
    size: Array  # the common error's sd, for each column
    group: Array

    @property
    def logarithmic(self) -> Array:  # type: ignore[override]
        return self.own.logarithmic

    @functools.cached_property
    def _groups(self) -> tuple[Array, Any, Array]:
        """Each column's group, counted from 0; the matrix that sums over groups; and their sds."""
        _, first, which = np.unique(self.group, return_index=True, return_inverse=True)
        summing = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
        return (
            which,
            summing.toarray() if len(which) <= _DENSE_UP_TO else summing,
            self.size[..., first],
        )

    @property
    def randomness(self) -> int:
        return self.columns + self._groups[1].shape[0]

    def _likeliest(self, data: Array, centre: Array) -> tuple[Array, Array]:
        """Each group's error, and how far it may be from that."""
        (which, summing, size), shift = self._groups, 0.0
        for _ in range(_REWEIGHTINGS if self.own.heavy or self.own.limits else 1):
            weights = self.own.weights(data, centre, shift)
            precision = times(weights, summing) + size**-2
            error = times(weights * (data - centre), summing) / precision
            shift = error[..., which]
        return error, precision**-0.5

    def _nodes(self, data: Array, centre: Array) -> tuple[Array, Array, Array]:
        """The shifts at each node, their shares of each group's integral, and ln p."""
        which, summing, size = self._groups
        exact = not (self.own.heavy or self.own.limits)
        with np.errstate(all="ignore"):
            middle, width = self._likeliest(data, centre)
            nodes, log_weights = (
                part.reshape(-1, *[1] * middle.ndim) for part in _rule(2 if exact else _NODES)
            )
            width = width * (1 if exact else _WIDER)
            errors = middle + nodes * width
            first, second = self.own.terms(data, centre, shifts := errors[..., which])
            heights = log_weights - 0.5 * (errors / size) ** 2 - times(first + second, summing)
            shares = np.exp(heights - (top := heights.max(0)))
            total = shares.sum(0)
            return shifts, shares / total, (top + np.log(total * width / size)).sum(-1)

    def log_density(self, data: Array, centre: Array) -> Array:
        value = self._nodes(data, centre)[2]
        return np.where(np.isnan(value), -np.inf, value)

    def misfit(self, data: Array, centre: Array) -> Misfit:
        (which, _, size), error = self._groups, self._likeliest(data, centre)[0]
        residuals = np.concatenate(
            [self.own.misfit(data, centre, error[..., which])[0], error / size], axis=-1
        )
        return residuals, -self._nodes(data, centre)[2] - 0.5 * (residuals**2).sum(-1)

    def slopes(self, data: Array, centre: Array) -> Array:
        shifts, shares, _ = self._nodes(data, centre)
        return (shares[..., self._groups[0]] * self.own.slopes(data, centre, shifts)).sum(0)

    def sd(self, centre: Array) -> Array:
        return np.hypot(self.own.sd(centre), self.size)

    def below(self, data: Array, centre: Array) -> Array:
        return replace(self.own, stated=np.hypot(self.own.stated, self.size)).below(data, centre)

    def draw(self, centre: Array, normals: Array) -> Array:
        shift = self.size * normals[..., self.columns + self._groups[0]]
        return self.own.draw(centre, normals[..., : self.columns], shift)

    def normaliser(self, data: Array) -> float:
        return self.own.normaliser(data)

    def part(self, columns: Array) -> "Shared":
        return Shared(self.own.part(columns), self.size[..., columns], self.group[columns])
