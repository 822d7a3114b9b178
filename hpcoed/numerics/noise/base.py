"""What every kind of noise provides."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array

Predict = Callable[[Array], Array]  # ξ (samples, coordinates) to G(ξ) (samples, columns)
Misfit = tuple[Array, Array]  # residuals r (..., any) and offsets c (...): ln p = −½ Σ r² − c


class Noise(abc.ABC):
    """p(y | G), for a row of measurements.

    It works on *centres*: the predictions G, or ln G in the columns that are `logarithmic`. Data
    are on the same scale. Both are (..., columns), and broadcast against each other. Densities may
    leave out factors that do not depend on the centre, which cancel in every use.
    """

    logarithmic: Array  # (columns,)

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
        """Data, as a function of independent standard normals (..., columns)."""

    @abc.abstractmethod
    def misfit(self, data: Array, centre: Array) -> Misfit:
        """The log-density as a sum of squares, which is the form that Gauss–Newton needs."""

    @abc.abstractmethod
    def slopes(self, data: Array, centre: Array) -> Array:
        """∂ ln p / ∂ centre, as (..., columns)."""

    @abc.abstractmethod
    def part(self, columns: Array) -> "Noise":
        """The marginal noise of some columns, in the order given."""

    def log_density(self, data: Array, centre: Array) -> Array:
        """ln p(data | centre), as (...); −∞ where the model failed."""
        return log_likelihood(*self.misfit(data, centre))

    def followed_by(self, others: Sequence["Noise"]) -> "Noise":
        """Independent sets of measurements, side by side."""
        parts = [self, *others]
        owner = np.repeat(np.arange(len(parts)), [part.columns for part in parts])
        return _Independent(parts, owner) if others else self

    def repeated(self, times: int) -> "Noise":
        """The noise of this many independent experiments."""
        return self.followed_by([self] * (times - 1))


class _Independent(Noise):
    """Noises of different kinds. `owner` says to which each column belongs."""

    def __init__(self, parts: Sequence[Noise], owner: Array) -> None:
        self._parts, self._owner = parts, owner
        self._places = [np.flatnonzero(owner == n) for n in range(len(parts))]
        self.logarithmic = self._gathered(lambda part: part.logarithmic)

    def _each(self, method: Callable[..., Array | Misfit], *arrays: Array) -> list:
        pairs = zip(self._parts, self._places, strict=True)
        return [method(part, *(array[..., at] for array in arrays)) for part, at in pairs]

    def _gathered(self, method: Callable[..., Array], *arrays: Array) -> Array:
        by_part = np.concatenate(self._each(method, *arrays), axis=-1)
        return by_part[..., np.argsort(np.concatenate(self._places))]

    def sd(self, centre: Array) -> Array:
        return self._gathered(lambda part, own: part.sd(own), centre)

    def draw(self, centre: Array, normals: Array) -> Array:
        return self._gathered(lambda part, *own: part.draw(*own), centre, normals)

    def slopes(self, data: Array, centre: Array) -> Array:
        return self._gathered(lambda part, *own: part.slopes(*own), data, centre)

    def misfit(self, data: Array, centre: Array) -> Misfit:
        found = self._each(lambda part, *own: part.misfit(*own), data, centre)
        return np.concatenate([r for r, _ in found], axis=-1), np.sum([c for _, c in found], 0)

    def part(self, columns: Array) -> Noise:
        used, owner = np.unique(self._owner[columns], return_inverse=True)
        parts = [
            self._parts[n].part(np.searchsorted(self._places[n], columns[owner == k]))
            for k, n in enumerate(used)
        ]
        return _Independent(parts, owner)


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
