"""A model near one point: linear in every coordinate, and quadratic in the few that bend it.

All is in coordinates u in which the prior is a standard normal.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array, linear
from hpcoed.numerics.noise.base import Noise, Predict
from hpcoed.numerics.priors import Space

_MOST_BENT, _MOST_SEARCHED = 48, 400  # directions; coordinates among which they are sought
_LEFT_STRAIGHT = 1e-3  # of the change in the slopes, squared
_ERRATIC = 0.3  # noise sds of change, past which one column counts for no more
_DIFFERENCE = 1e-5


class Whitening(NamedTuple):
    """u = centre + x, shrunk by `widths` along the orthonormal `directions`."""

    centre: Array
    directions: Array
    widths: Array

    def stretched(self, x: Array, power: float = 1) -> Array:
        return x + ((x @ self.directions) * (self.widths**power - 1)) @ self.directions.T

    def __call__(self, x: Array) -> Array:
        return self.centre + self.stretched(x)


class Sampled(NamedTuple):
    """The model as an emulator holds it; NaN where it failed."""

    u: Array  # (points, coordinates)
    values: Array  # (points, columns)
    slopes: Array  # (points, columns, coordinates)


@dataclass(frozen=True)
class Observer:
    """The model in u, with logarithms taken in the columns flagged."""

    predict: Predict
    space: Space
    logarithmic: Array

    def _scaled(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.where(self.logarithmic, np.log(values), values)
        return np.where(np.isfinite(values), values, np.nan)

    def values(self, u: Array) -> Array:
        return self._scaled(self.predict(self.space.from_normals(u)))

    def sample(self, u: Array) -> Sampled:
        values, slopes = linear.with_slopes(self.predict, self.space.from_normals(u), self.space)
        ahead, behind = (self.space.from_normals(u + side * _DIFFERENCE) for side in (1, -1))
        with np.errstate(all="ignore"):
            slopes /= np.where(self.logarithmic, values, 1.0)[..., None]
        slopes *= (ahead - behind)[:, None] / (2 * _DIFFERENCE)
        return Sampled(u, self._scaled(values), slopes)


@dataclass(frozen=True)
class Emulator:
    """value + slopes d + ½ aᵀ curvature a, where d = u − origin and a = bentᵀ d."""

    origin: Array
    value: Array  # (columns,)
    slopes: Array  # (columns, coordinates)
    exponentiated: Array  # columns that it holds in logarithms, and the noise does not
    bent: Array  # (coordinates, directions)
    curvature: Array  # (columns, directions, directions)

    @staticmethod
    def linear(origin: Array, value: Array, slopes: Array, exponentiated: Array) -> "Emulator":
        none = np.zeros((len(origin), 0)), np.zeros((len(value), 0, 0))
        return Emulator(origin, value, slopes, exponentiated, *none)

    def tangent(self, u: Array) -> "Emulator":
        """The linear one that touches it at u."""
        turned = self._turned(((u - self.origin) @ self.bent)[None])[0]
        return Emulator.linear(
            u, self.values(u[None])[0], self.slopes + turned @ self.bent.T, self.exponentiated
        )

    def part(self, columns: Array) -> "Emulator":
        parts = ("value", "slopes", "exponentiated", "curvature")
        return replace(self, **{name: getattr(self, name)[columns] for name in parts})

    def _turned(self, a: Array) -> Array:
        """curvature · a, as (points, columns, directions)."""
        flat = self.curvature.reshape(len(self.value) * a.shape[1], a.shape[1])
        return (a @ flat.T).reshape(len(a), len(self.value), a.shape[1])

    def values(self, u: Array) -> Array:
        """(points, columns), from u (points, coordinates)."""
        parts = []
        for d in np.array_split(u - self.origin, 1 + len(u) // 64):
            a = d @ self.bent
            parts.append(
                self.value + d @ self.slopes.T + 0.5 * (self._turned(a) @ a[..., None])[..., 0]
            )
        return np.concatenate(parts)

    def centres(self, values: Array) -> Array:
        """On the noise's scale."""
        if not self.exponentiated.any():
            return values
        return np.where(self.exponentiated, np.exp(np.minimum(values, 300)), values)

    def pull(self, u: Array, noise: Noise, data: Array) -> tuple[Array, Array]:
        """At one u: ∂ ln p(data | u) / ∂u, and the same in each column's value."""
        d = u - self.origin
        a = d @ self.bent
        turned = self._turned(a[None])[0]
        centre = self.centres(self.value + self.slopes @ d + 0.5 * turned @ a)
        by_value = noise.slopes(data, centre) * np.where(self.exponentiated, centre, 1.0)
        return by_value @ self.slopes + self.bent @ (by_value @ turned), by_value

    def scale(self, noise: Noise) -> Array:
        """The noise's size in each column's value."""
        centre = self.centres(self.value)
        return noise.sd(centre) / np.where(self.exponentiated, centre, 1.0)

    def bending(self, slopes: Array, noise: Noise, frame: Whitening) -> Array:
        """The directions of the frame's x in which the slopes changed most, against the noise."""
        changes = frame.stretched(
            np.nan_to_num((slopes - self.slopes) / self.scale(noise)[:, None])
        )
        size = np.sqrt((changes**2).sum(2).mean(0))
        changes = (changes / np.maximum(size / _ERRATIC, 1)[:, None]).reshape(-1, len(self.origin))
        among = np.argsort(-np.einsum("ij,ij->j", changes, changes))[:_MOST_SEARCHED]
        strength, directions = np.linalg.eigh(changes[:, among].T @ changes[:, among])
        count = min(int((strength.cumsum() > _LEFT_STRAIGHT * strength.sum()).sum()), _MOST_BENT)
        bent = np.zeros((len(self.origin), count))
        bent[among] = directions[:, ::-1][:, :count]
        return bent

    def curved(self, bent: Array, u: Array, changes: Array) -> "Emulator":
        """From the changes (points, columns, directions) in its slopes by a, at each u."""
        terms = np.column_stack([np.ones(len(u)), (u - self.origin) @ bent])
        fit = np.tensordot(np.linalg.pinv(terms), np.nan_to_num(changes), 1)
        curvature = (fit[1:].transpose(1, 2, 0) + fit[1:].transpose(1, 0, 2)) / 2
        return replace(
            self,
            bent=bent,
            curvature=np.ascontiguousarray(curvature),
            slopes=self.slopes + fit[0] @ bent.T,
        )

    def mended(self, u: Array, values: Array, directions: Array) -> "Emulator":
        """With no mean error at these points, and no trend in it along these directions."""
        errors, mean = values - self.values(u), u.mean(0)
        level = np.nansum(errors, 0) / np.maximum(np.isfinite(errors).sum(0), 1)
        trend = (
            directions @ np.linalg.lstsq((u - mean) @ directions, np.nan_to_num(errors - level))[0]
        ).T
        return replace(
            self,
            value=self.value + level + trend @ (self.origin - mean),
            slopes=self.slopes + trend,
        )
