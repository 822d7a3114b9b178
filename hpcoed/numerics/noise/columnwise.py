"""Errors that are independent from column to column, of which an instrument may lose the tails."""

import abc
import functools
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy import special

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import LOG_ROOT_TWO_PI, Misfit, Noise

_DIFFERENCE = 1e-4  # standard deviations
_TINY = 1e-300


@dataclass(frozen=True)
class Columnwise(Noise):
    """A datum at `low` says only that the reading was there or below; likewise at `high`.

    A `shift` is an error common to several columns, which is added before the limits apply.
    """

    logarithmic: Array
    low: Array
    high: Array

    @abc.abstractmethod
    def _read(self, data: Array, centre: Array) -> tuple[Array, Array]:
        """For readings within the limits: ln p = −first − second, and the first is not negative."""

    @abc.abstractmethod
    def _log_tail(self, limit: Array, centre: Array, side: int) -> Array:
        """ln of the chance of a reading at the limit or beyond it."""

    @abc.abstractmethod
    def _unlimited(self, centre: Array, normals: Array) -> Array: ...

    @functools.cached_property
    def limits(self) -> list[tuple[int, Array]]:
        """Those that there are, each with its side."""
        return [
            (side, at) for side, at in ((-1, self.low), (1, self.high)) if np.isfinite(at).any()
        ]

    def terms(self, data: Array, centre: Array, shift: Any = 0.0) -> tuple[Array, Array]:
        """As `_read`, for any data."""
        with np.errstate(all="ignore"):
            first, second = self._read(data - shift, centre)
            for side, limit in self.limits:
                beyond = side * data >= side * limit
                if beyond.any():
                    first = self._tails(first, beyond, limit - shift, centre, side)
                    second = np.where(beyond, 0.0, second)
        return first, second

    def _tails(self, first: Array, beyond: Array, limit: Array, centre: Array, side: int) -> Array:
        """With −ln of the tail where a datum is `beyond`. A tail is dear, so few are found."""
        if limit.ndim <= centre.ndim:
            return np.where(beyond, -self._log_tail(limit, centre, side), first)
        at = np.broadcast_to(beyond, first.shape)

        def there(values: Array) -> Array:
            return np.broadcast_to(values, first.shape)[at]

        own = replace(self, **{f.name: there(getattr(self, f.name)) for f in fields(self)})
        first[at] = -own._log_tail(there(limit), there(centre), side)
        return first

    def draw(self, centre: Array, normals: Array, shift: Any = 0.0) -> Array:
        return np.clip(self._unlimited(centre, normals) + shift, self.low, self.high)

    def misfit(self, data: Array, centre: Array, shift: Any = 0.0) -> Misfit:
        first, second = self.terms(data, centre, shift)
        sign = np.where(
            data <= self.low, -1, np.where(data >= self.high, 1, np.sign(data - shift - centre))
        )
        return sign * np.sqrt(2 * np.maximum(first, 0)), np.broadcast_to(second, first.shape).sum(
            -1
        )

    def log_density(self, data: Array, centre: Array) -> Array:
        first, second = self.terms(data, centre)
        value = -first.sum(-1) - second.sum(-1)
        return np.where(np.isnan(value), -np.inf, value)

    def slopes(self, data: Array, centre: Array, shift: Any = 0.0) -> Array:
        step = _DIFFERENCE * self.sd(centre)
        return (
            sum(self.terms(data, centre - step, shift))
            - sum(self.terms(data, centre + step, shift))
        ) / (2 * step)

    def below(self, data: Array, centre: Array) -> Array:
        """One half, where a reading beyond a limit is what the centre leads one to expect."""
        with np.errstate(all="ignore"):
            down, up = (np.exp(self._log_tail(data, centre, side)) for side in (-1, 1))
        down, up = np.where(data >= self.high, 1, down), np.where(data <= self.low, 1, up)
        return np.where(down < up, np.minimum(down, 0.5), 1 - np.minimum(up, 0.5))

    def part(self, columns: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[..., columns] for f in fields(self)})


@dataclass(frozen=True)
class Student(Columnwise):
    """Its scale is as `Gaussian`'s σ. If `dof` is infinite it is so in every column."""

    relative: Array
    absolute: Array
    stated: Array
    dof: Array

    @functools.cached_property
    def heavy(self) -> bool:
        return bool(np.isfinite(self.dof).any())

    @functools.cached_property
    def _fixed_sd(self) -> Array | None:
        return None if self.relative.any() else np.hypot(self.absolute, self.stated)

    def _scale(self, centre: Array) -> Array:
        if self._fixed_sd is not None:
            return self._fixed_sd
        return np.hypot(self.relative * np.abs(centre) + self.absolute, self.stated)

    def sd(self, centre: Array) -> Array:
        return self._scale(centre) + 0 * centre

    @functools.cached_property
    def _log_height(self) -> Array:
        """Of its peak, against the Gaussian's."""
        half = self.dof / 2
        return special.gammaln(half + 0.5) - special.gammaln(half) - 0.5 * np.log(half)

    def _read(self, data: Array, centre: Array) -> tuple[Array, Array]:
        scale = self._scale(centre)
        squares = np.square((data - centre) / scale)
        if not self.heavy:
            return 0.5 * squares, np.log(scale)
        return 0.5 * (self.dof + 1) * np.log(1 + squares / self.dof), np.log(
            scale
        ) - self._log_height

    def _log_tail(self, limit: Array, centre: Array, side: int) -> Array:
        z = side * (centre - limit) / self._scale(centre)
        return np.log(special.stdtr(self.dof, z) + _TINY) if self.heavy else special.log_ndtr(z)

    def _unlimited(self, centre: Array, normals: Array) -> Array:
        if self.heavy:
            normals = -np.sign(normals) * special.stdtrit(self.dof, special.ndtr(-np.abs(normals)))
        return centre + self._scale(centre) * normals

    def weights(self, data: Array, centre: Array, shift: Any) -> Array:
        """The precision that each datum has in reweighted least squares."""
        errors, variance = data - shift - centre, self._scale(centre) ** 2
        weights = (
            (self.dof + 1) / (self.dof * variance + errors**2)
            if self.heavy
            else 1 / variance + 0 * errors
        )
        for side, limit in self.limits:
            weights = np.where((side * data >= side * limit) & (side * errors < 0), 0.0, weights)
        return weights

    def slopes(self, data: Array, centre: Array, shift: Any = 0.0) -> Array:
        if self.limits or self._fixed_sd is None:
            return super().slopes(data, centre, shift)
        return self.weights(data, centre, shift) * (data - shift - centre)

    def normaliser(self, data: Array) -> float:
        read = (data > self.low) & (data < self.high)
        return float(-read.sum() * LOG_ROOT_TWO_PI - data[read & self.logarithmic].sum())


@dataclass(frozen=True)
class Counts(Columnwise):
    """Binomial, with centre and data as shares of the `trials`; if those are infinite, Poisson."""

    trials: Array

    @functools.cached_property
    def _poisson(self) -> bool:
        return bool(np.isinf(self.trials).all())

    def _possible(self, centre: Array) -> Array:
        """A surrogate may stray a little past what can be."""
        return np.clip(centre, _TINY**0.1, np.inf if self._poisson else 1 - 1e-15)

    def sd(self, centre: Array) -> Array:
        """On the centre's scale, and never below that of a count of one half."""
        if self._poisson:
            return np.sqrt(self._possible(centre) + 0.25)
        return (
            np.sqrt(self.trials * self._possible(centre) * (1 - self._possible(centre)) + 0.25)
            / self.trials
        )

    def _count(self, data: Array) -> Array:
        return data if self._poisson else data * self.trials

    def _read(self, data: Array, centre: Array) -> tuple[Array, Array]:
        p = self._possible(centre)
        deviance = special.xlogy(data, data) - data * np.log(p)
        if self._poisson:
            return deviance + (p - data), np.zeros(self.columns)
        deviance += special.xlogy(1 - data, 1 - data) - (1 - data) * np.log1p(-p)
        return self.trials * deviance, np.zeros(self.columns)

    def _log_tail(self, limit: Array, centre: Array, side: int) -> Array:
        p = self._possible(centre)
        most = np.round(self._count(limit)) - (side > 0)
        if self._poisson:
            chance = (special.gammaincc if side < 0 else special.gammainc)(most + 1, p)
        else:
            a, b = most + 1, self.trials - most
            chance = special.betainc(b, a, 1 - p) if side < 0 else special.betainc(a, b, p)
            chance = np.where(b <= 0, side < 0, chance)
        return np.log(np.where(most < 0, side > 0, chance) + _TINY)

    def _unlimited(self, centre: Array, normals: Array) -> Array:
        from scipy import stats

        p, u = self._possible(centre), special.ndtr(np.clip(normals, -7, 7))
        return (
            stats.poisson.ppf(u, p)
            if self._poisson
            else stats.binom.ppf(u, self.trials, p) / self.trials
        )

    def normaliser(self, data: Array) -> float:
        from scipy import stats

        counts = np.round(self._count(data))
        best = (
            stats.poisson.logpmf(counts, data)
            if self._poisson
            else stats.binom.logpmf(counts, self.trials, data)
        )
        return float(best[(data > self.low) & (data < self.high)].sum())
