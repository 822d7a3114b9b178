"""Priors as maps from independent standard coordinates ξ, in which all the numerics work.

Each ξ is uniform on [−1, 1] or a standard normal, so parameters of any size look alike.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.special import ndtr, ndtri

from hpcoed.numerics import Array

_DIFFERENCE = 1e-5
REACH = 7.5  # standard deviations, beyond which a normal prior has a mass of 1e-13


@dataclass(frozen=True)
class Axis:
    """One standard coordinate: uniform, or normal and perhaps truncated."""

    normal: bool = False
    low: float = -1.0
    high: float = 1.0
    label: bool = False  # it only chooses among models, so nothing has a slope in it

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

    def probability(self, xi: Array) -> Array:
        """The inverse of `quantile`."""
        side, start, end = self._tails
        return np.clip(
            (ndtr(side * xi) - start) / (end - start) if self.normal else (xi + 1) / 2, 0, 1
        )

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
        self.sloping = np.array([not axis.label for axis in axes], float)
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

    @functools.cached_property
    def edged(self) -> Array:
        """The axes that are not whole standard normals."""
        return np.flatnonzero([axis != Axis(True, -math.inf, math.inf) for axis in self.axes])

    def from_normals(self, u: Array) -> Array:
        """ξ from standard normals, both (..., coordinates)."""
        xi = np.clip(u, -self.reach, self.reach)
        for k in self.edged:
            xi[..., k] = self.axes[k].quantile(ndtr(u[..., k]))
        return xi

    def as_normals(self, xi: Array) -> Array:
        """The inverse of `from_normals`."""
        u = xi.copy()
        for k in self.edged:
            u[..., k] = np.clip(ndtri(self.axes[k].probability(xi[..., k])), -REACH, REACH)
        return u

    def log_density(self, xi: Array) -> Array:
        """ln p(ξ): (..., coordinates) to (...); −∞ outside the prior."""
        inside = np.all((xi >= self.low) & (xi <= self.high), axis=-1)
        return np.where(inside, -0.5 * (xi * xi) @ self.normal - self.log_mass, -np.inf)


@dataclass(frozen=True)
class Warp:
    """From a standard normal to one of SciPy's distributions, and back."""

    family: str
    shapes: tuple[float, ...]

    def __call__(self, xi: Array) -> Array:
        if self.family == "triang":
            (mode,), below = self.shapes, ndtr(xi)
            return np.where(
                below < mode, np.sqrt(mode * below), 1 - np.sqrt((1 - mode) * ndtr(-xi))
            )
        # Each tail from its own side, where it keeps its digits.
        tail = ndtr(-np.abs(xi))
        if self.family == "gamma":
            return np.where(
                xi < 0,
                special.gammaincinv(*self.shapes, tail),
                special.gammainccinv(*self.shapes, tail),
            )
        return np.where(
            xi < 0, special.betaincinv(*self.shapes, tail), special.betainccinv(*self.shapes, tail)
        )

    def inverse(self, values: Array) -> Array:
        """NaN outside the distribution."""
        from scipy import stats

        law = getattr(stats, self.family)(*self.shapes)
        xi = np.clip(
            np.where(values < law.median(), ndtri(law.cdf(values)), -ndtri(law.sf(values))),
            -REACH,
            REACH,
        )
        return np.where((values < 0) | (values > law.support()[1]), np.nan, xi)


class Coordinates:
    """values = centre + scale · (mixing ξ), exponentiated where `logarithmic`.

    A coordinate that has one of the `warps` goes through that first, and is not mixed.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        centre: Sequence[float] | Array,
        scale: Sequence[float] | Array,
        logarithmic: Sequence[bool] | Array,
        mixing: Array | None = None,
        warps: Mapping[int, Warp] | None = None,
    ) -> None:
        self.space = Space(axes)
        self.centre, self.scale = np.array(centre, float), np.array(scale, float)
        self.logarithmic = np.array(logarithmic, bool)
        self._mixing, self._warps = mixing, warps or {}

    @property
    def mixing(self) -> Array:
        return np.eye(self.space.size) if self._mixing is None else self._mixing

    def mixed(self, xi: Array) -> Array:
        """mixing ξ, along the last axis."""
        # Not a BLAS product, whose last bit can depend on the batch: solves are looked up by bits.
        return xi if self._mixing is None else np.einsum("...j,ij->...i", xi, self._mixing)

    def values(self, xi: Array) -> Array:
        """θ from ξ, both (..., coordinates)."""
        values = self.centre + self.scale * self.mixed(xi)
        for k, warp in self._warps.items():
            values[..., k] = self.centre[k] + self.scale[k] * warp(xi[..., k])
        if self.logarithmic.any():
            values[..., self.logarithmic] = np.exp(values[..., self.logarithmic])
        return values

    def standard(self, values: Array) -> Array:
        """ξ from θ, both (..., coordinates)."""
        values = np.array(values, float)
        with np.errstate(all="ignore"):
            values[..., self.logarithmic] = np.log(values[..., self.logarithmic])
        mixed = (values - self.centre) / self.scale
        for k, warp in self._warps.items():
            mixed[..., k] = warp.inverse(mixed[..., k])
        return mixed if self._mixing is None else mixed @ np.linalg.inv(self._mixing).T

    def stretch(self, values: Array) -> Array:
        """∂θ_k / ∂(mixing ξ)_k at θ, both (..., coordinates)."""
        stretch = self.scale * np.where(self.logarithmic, values, 1.0)
        for k, warp in self._warps.items():
            xi = warp.inverse((values[..., k] - self.centre[k]) / self.scale[k])
            stretch[..., k] *= (warp(xi + _DIFFERENCE) - warp(xi - _DIFFERENCE)) / (2 * _DIFFERENCE)
        return stretch

    def in_standard(self, slopes: Array, values: Array) -> Array:
        """Slopes in ξ from slopes (..., coordinates) in θ, at θ."""
        slopes = slopes * self.stretch(values)
        return slopes if self._mixing is None else slopes @ self._mixing

    def in_values(self, slopes: Array, values: Array) -> Array:
        """The inverse of `in_standard`."""
        slopes = slopes if self._mixing is None else slopes @ np.linalg.inv(self._mixing)
        return slopes / self.stretch(values)

    def standard_slopes(self, values: Array) -> Array:
        """∂ξ_i/∂θ_j, as (rows, i, j)."""
        return np.linalg.inv(self.mixing) / self.stretch(values)[..., None, :]

    def with_box(self, low: Array, high: Array) -> "Coordinates":
        """These coordinates, then uniform ones over a box."""
        from scipy.linalg import block_diag

        count = len(low)
        return Coordinates(
            self.space.extended(count).axes,
            [*self.centre, *(low + high) / 2],
            [*self.scale, *(high - low) / 2],
            [*self.logarithmic, *[False] * count],
            None if self._mixing is None else block_diag(self._mixing, np.eye(count)),
            self._warps,
        )


def mixing_matrix(correlation: Array, last: Array) -> Array:
    """A Cholesky factor in an order that puts the parameters flagged `last` after the others.

    Holding the others fixed is then the same as holding their ξ fixed.
    """
    order = np.argsort(last, kind="stable")
    mixing = np.zeros_like(correlation)
    mixing[np.ix_(order, order)] = np.linalg.cholesky(correlation[np.ix_(order, order)])
    return mixing
