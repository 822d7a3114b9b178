"""Priors as maps from independent standard coordinates ξ, in which all the numerics work.

Each ξ is uniform on [−1, 1] or a standard normal, so parameters of any size look alike.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpcoed.numerics import Array

REACH = 7.5  # standard deviations, beyond which a normal prior has a mass of 1e-13


@dataclass(frozen=True)
class Axis:
    """One standard coordinate: uniform, or normal and perhaps truncated."""

    normal: bool = False
    low: float = -1.0
    high: float = 1.0

    @property
    def _tails(self) -> tuple[float, float, float]:
        """The normal's CDF at both ends, mirrored into the tail where it keeps its digits."""
        side = -1.0 if self.low > 0 else 1.0
        return side, float(ndtr(side * self.low)), float(ndtr(side * self.high))

    def quantile(self, u: Array) -> Array:
        """ξ from probabilities u, of any shape."""
        if not self.normal:
            return 2 * u - 1
        side, start, end = self._tails
        return np.clip(side * ndtri(start + u * (end - start)), self.low, self.high)

    @property
    def log_mass(self) -> float:
        """What normalises exp(−ξ²/2), or the constant 1 if the axis is uniform."""
        _, start, end = self._tails
        return math.log(math.sqrt(2 * math.pi) * abs(end - start) if self.normal else 2)


class Space:
    """Independent standard coordinates, with tails that end `reach` standard deviations out."""

    def __init__(self, axes: Sequence[Axis], reach: float = math.inf) -> None:
        self.axes, self.reach = tuple(axes), reach
        self.size = len(self.axes)
        low, high = np.array([[axis.low, axis.high] for axis in axes], float).reshape(-1, 2).T
        self.bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())
        self.end_of_tail = np.hypot(np.clip(0, low, high), reach)
        self.low, self.high = np.maximum(low, -self.end_of_tail), np.minimum(high, self.end_of_tail)
        self.normal = np.array([axis.normal for axis in axes], float)
        self.precision = 3 - 2 * self.normal  # of the Gaussian that resembles each axis

    @functools.cached_property
    def log_mass(self) -> float:
        """What normalises the density of all the axes."""
        return sum(axis.log_mass for axis in self.axes)

    def extended(self, count: int) -> "Space":
        """With `count` more uniform coordinates."""
        return Space([*self.axes, *[Axis()] * count], self.reach)

    def reaching(self, reach: float = REACH) -> "Space":
        """Without the tails, where a model must not be asked."""
        return Space(self.axes, reach)

    def part(self, chosen: Array) -> "Space":
        """Only these coordinates."""
        return Space([self.axes[k] for k in chosen], self.reach)

    def quantile(self, u: Array) -> Array:
        """ξ from probabilities, both (..., coordinates)."""
        xi = np.empty_like(u)
        for k, axis in enumerate(self.axes):
            xi[..., k] = axis.quantile(u[..., k])
        return xi

    @property
    def median(self) -> Array:
        """ξ, as (coordinates,)."""
        return self.quantile(np.full(self.size, 0.5))

    def log_density(self, xi: Array) -> Array:
        """ln p(ξ): (..., coordinates) to (...); −∞ outside the prior."""
        inside = np.all((xi >= self.low) & (xi <= self.high), axis=-1)
        return np.where(inside, -0.5 * (xi * xi) @ self.normal - self.log_mass, -np.inf)


class Coordinates:
    """values = centre + scale · (mixing ξ), exponentiated where `logarithmic`."""

    def __init__(
        self,
        axes: Sequence[Axis],
        centre: Sequence[float] | Array,
        scale: Sequence[float] | Array,
        logarithmic: Sequence[bool] | Array,
        mixing: Array | None = None,
    ) -> None:
        self.space = Space(axes)
        self.centre, self.scale = np.array(centre, float), np.array(scale, float)
        self.logarithmic = np.array(logarithmic, bool)
        self.mixing = np.eye(len(axes)) if mixing is None else mixing
        self._mixed = not np.array_equal(self.mixing, np.eye(len(axes)))

    def values(self, xi: Array) -> Array:
        """θ from ξ, both (..., coordinates)."""
        # Not a BLAS product, whose last bit can depend on the batch: solves are looked up by bits.
        mixed = np.einsum("...j,ij->...i", xi, self.mixing) if self._mixed else xi
        values = self.centre + self.scale * mixed
        if self.logarithmic.any():
            values[..., self.logarithmic] = np.exp(values[..., self.logarithmic])
        return values

    def standard(self, values: Array) -> Array:
        """ξ from θ, both (..., coordinates)."""
        values = np.array(values, float)
        with np.errstate(all="ignore"):
            values[..., self.logarithmic] = np.log(values[..., self.logarithmic])
        mixed = (values - self.centre) / self.scale
        return mixed @ np.linalg.inv(self.mixing).T if self._mixed else mixed

    def standard_slopes(self, values: Array) -> Array:
        """∂ξ_i/∂θ_j, as (rows, i, j)."""
        stretch = self.scale * np.where(self.logarithmic, values, 1.0)
        return np.linalg.inv(self.mixing) / stretch[..., None, :]

    def with_box(self, low: Array, high: Array) -> "Coordinates":
        """These coordinates, then uniform ones over a box."""
        count, size = len(low), self.space.size
        mixing = np.eye(size + count)
        mixing[:size, :size] = self.mixing
        return Coordinates(
            self.space.extended(count).axes,
            [*self.centre, *(low + high) / 2],
            [*self.scale, *(high - low) / 2],
            [*self.logarithmic, *[False] * count],
            mixing,
        )


def mixing_matrix(correlation: Array, last: Array) -> Array:
    """A Cholesky factor in an order that puts the parameters flagged `last` after the others.

    Holding the others fixed is then the same as holding their ξ fixed.
    """
    order = np.argsort(last, kind="stable")
    mixing = np.zeros_like(correlation)
    mixing[np.ix_(order, order)] = np.linalg.cholesky(correlation[np.ix_(order, order)])
    return mixing
