"""What every kind of noise provides."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcoed.numerics import Array

Predict = Callable[[Array], Array]  # ξ (samples, coordinates) to G(ξ) (samples, columns)
Misfit = tuple[Array, Array]  # residuals r (..., any) and offsets c (...): ln p = −½ Σ r² − c


_DIFFERENCE = 1e-5  # standard deviations
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Noise(abc.ABC):
    """p(y | G), for a row of measurements.

    It works on *centres*: the predictions G, or ln G in the columns that are `logarithmic`. Data
    are on the same scale. Both are (..., columns), and broadcast against each other. Densities may
    leave out factors that do not depend on the centre, which cancel in every use.
    """

    logarithmic: Array  # (columns,)
    gaussian = False  # are the residuals of `misfit` independent standard normals, at the truth?
    carriers = 0  # last columns, which are not measured but tell the noise something

    @property
    def columns(self) -> int:
        return len(self.logarithmic)

    @property
    def randomness(self) -> int:
        """How many standard normals one row of data takes."""
        return self.columns

    def centre(self, values: Array) -> Array:
        """From the study's units to the noise's scale."""
        if not self.logarithmic.any():
            return values
        centre = np.array(values, float)
        with np.errstate(all="ignore"):
            centre[..., self.logarithmic] = np.log(centre[..., self.logarithmic])
        return centre

    def values(self, centre: Array) -> Array:
        """The inverse of `centre`."""
        values = np.array(centre, float)
        values[..., self.logarithmic] = np.exp(values[..., self.logarithmic])
        return values

    @abc.abstractmethod
    def sd(self, centre: Array) -> Array:
        """The size of each column's error, against which other errors are judged."""

    @abc.abstractmethod
    def draw(self, centre: Array, normals: Array) -> Array:
        """Data, as a function of independent standard normals (..., randomness)."""

    @abc.abstractmethod
    def misfit(self, data: Array, centre: Array) -> Misfit:
        """The log-density as a sum of squares, which is the form that Gauss–Newton needs."""

    @abc.abstractmethod
    def slopes(self, data: Array, centre: Array) -> Array:
        """∂ ln p / ∂ centre, as (..., columns)."""

    @abc.abstractmethod
    def part(self, columns: Array) -> "Noise":
        """The marginal noise of some columns, in the order given."""

    @abc.abstractmethod
    def normaliser(self, data: Array) -> float:
        """What `log_density` leaves out of the density of one row of data, in the study's units."""

    def below(self, data: Array, centre: Array) -> Array:
        """The chance that each column, alone, falls below its datum."""
        return ndtr((data - centre) / self.sd(centre))

    def log_density(self, data: Array, centre: Array) -> Array:
        """ln p(data | centre), as (...); −∞ where the model failed."""
        return log_likelihood(*self.misfit(data, centre))

    def by_differences(self, data: Array, centre: Array, columns: Iterable[int]) -> Array:
        """`slopes` in some columns, at two densities for each."""
        steps, slopes = _DIFFERENCE * self.sd(centre), []
        for k in columns:
            step = steps * (np.arange(self.columns) == k)
            change = self.log_density(data, centre + step) - self.log_density(data, centre - step)
            slopes.append(change / (2 * steps[..., k]))
        return np.stack(slopes, axis=-1)

    def followed_by(self, others: Sequence["Noise"]) -> "Noise":
        """Independent sets of measurements, side by side."""
        parts = [self, *others]
        owner = np.repeat(np.arange(len(parts)), [part.columns for part in parts])
        return Independent(parts, owner) if others else self

    def repeated(self, times: int) -> "Noise":
        """The noise of this many independent experiments."""
        return self.followed_by([self] * (times - 1))


class Independent(Noise):
    """Noises of different kinds. `owner` says to which each column belongs."""

    def __init__(self, parts: Sequence[Noise], owner: Array) -> None:
        self._parts, self._owner = parts, owner
        self._places = [np.flatnonzero(owner == n) for n in range(len(parts))]
        self._order = np.argsort(np.concatenate(self._places))
        self.logarithmic = self._gathered(lambda part: part.logarithmic)
        self.gaussian = all(part.gaussian for part in parts)

    @property
    def randomness(self) -> int:
        return sum(part.randomness for part in self._parts)

    def _each(self, method: Callable[..., Any], *arrays: Array) -> list:
        pairs = zip(self._parts, self._places, strict=True)
        return [method(part, *(array[..., at] for array in arrays)) for part, at in pairs]

    def _gathered(self, method: Callable[..., Array], *arrays: Array) -> Array:
        by_part = np.concatenate(self._each(method, *arrays), axis=-1)
        return by_part[..., self._order]

    def sd(self, centre: Array) -> Array:
        return self._gathered(lambda part, own: part.sd(own), centre)

    def draw(self, centre: Array, normals: Array) -> Array:
        own = iter(np.split(normals, np.cumsum([part.randomness for part in self._parts]), axis=-1))
        return self._gathered(lambda part, centres: part.draw(centres, next(own)), centre)

    def below(self, data: Array, centre: Array) -> Array:
        return self._gathered(lambda part, *own: part.below(*own), data, centre)

    def normaliser(self, data: Array) -> float:
        return sum(self._each(lambda part, own: part.normaliser(own), data))

    def log_density(self, data: Array, centre: Array) -> Array:
        return np.sum(self._each(lambda part, *own: part.log_density(*own), data, centre), axis=0)

    def slopes(self, data: Array, centre: Array) -> Array:
        return self._gathered(lambda part, *own: part.slopes(*own), data, centre)

    def misfit(self, data: Array, centre: Array) -> Misfit:
        found = self._each(lambda part, *own: part.misfit(*own), data, centre)
        return np.concatenate([r for r, _ in found], axis=-1), functools.reduce(
            np.add, (c for _, c in found)
        )

    def part(self, columns: Array) -> Noise:
        used, owner = np.unique(self._owner[columns], return_inverse=True)
        parts = [
            self._parts[n].part(np.searchsorted(self._places[n], columns[owner == k]))
            for k, n in enumerate(used)
        ]
        return Independent(parts, owner) if len(parts) > 1 else parts[0]


def log_likelihood(residuals: Array, offset: Array) -> Array:
    """ln p from a misfit, as (...); −∞ where the model failed."""
    value = -0.5 * np.einsum("...i,...i->...", residuals, residuals) - offset
    return np.where(np.isnan(value), -np.inf, value)


@dataclass(frozen=True)
class Likelihood:
    """p(data | ξ), for data that are in."""

    predict: Predict
    noise: Noise
    data: Array  # (columns,), as centres

    def misfit(self, xi: Array) -> Misfit:
        """At each row of ξ (samples, coordinates)."""
        return self.noise.misfit(self.data, self.noise.centre(self.predict(xi)))
