"""Gaussian noise, whose size may depend on the prediction. The compiled kernels know its form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import LOG_ROOT_TWO_PI, Misfit, Noise
from hpcoed.numerics.noise.correlation import Correlation, block_diagonal, times


@dataclass(frozen=True)
class Gaussian(Noise):
    """For each column, σ² = (relative · |centre| + absolute)² + stated²."""

    relative: Array
    absolute: Array
    logarithmic: Array
    stated: Array  # uncertainty that a data file gives for one measurement
    correlation: Correlation | None = None
    gaussian = True

    @property
    def _vectors(self) -> tuple[Array, Array, Array, Array]:
        return self.relative, self.absolute, self.logarithmic, self.stated

    def part(self, columns: Array) -> "Gaussian":
        relative, absolute, logarithmic, stated = (vector[..., columns] for vector in self._vectors)
        correlation = self.correlation and self.correlation.part(columns)
        return Gaussian(relative, absolute, logarithmic, stated, correlation)

    def repeated(self, times: int) -> "Gaussian":
        relative, absolute, logarithmic, stated = (np.tile(v, times) for v in self._vectors)
        correlation = self.correlation and self.correlation.repeated(times)
        return Gaussian(relative, absolute, logarithmic, stated, correlation)

    def followed_by(self, others: Sequence[Noise]) -> Noise:
        parts = [part for part in (self, *others) if isinstance(part, Gaussian)]
        if len(parts) <= len(others):
            return super().followed_by(others)
        relative, absolute, logarithmic, stated = (
            np.concatenate(vectors) for vectors in zip(*(p._vectors for p in parts), strict=True)
        )
        correlation = block_diagonal([p.correlation for p in parts], [p.columns for p in parts])
        return Gaussian(relative, absolute, logarithmic, stated, correlation)

    @property
    def couplings(self) -> tuple[Array, Array]:
        """As `Correlation.couplings`."""
        if self.correlation:
            return self.correlation.couplings
        return np.zeros((0, 2), np.int64), np.zeros(0)

    @functools.cached_property
    def _has_stated(self) -> bool:
        return bool(self.stated.any())

    def sd(self, centre: Array) -> Array:
        sd = self.relative * np.abs(centre) + self.absolute
        return np.hypot(sd, self.stated) if self._has_stated else sd

    @functools.cached_property
    def _constant(self) -> tuple[Array, float] | None:
        """σ and Σ ln σ, unless they depend on the centre."""
        if self.relative.any():
            return None
        sd = self.sd(np.zeros(self.columns))
        return sd, np.log(sd).sum(-1)

    def colour(self, normals: Array) -> Array:
        """Independent standard normals, given the noise's correlations."""
        return times(normals, self.correlation.factors[0]) if self.correlation else normals

    def whiten(self, scaled: Array) -> Array:
        """The inverse of `colour`."""
        return times(scaled, self.correlation.factors[1]) if self.correlation else scaled

    def draw(self, centre: Array, normals: Array) -> Array:
        return centre + self.sd(centre) * self.colour(normals)

    def misfit(self, data: Array, centre: Array) -> Misfit:
        if self._constant:
            sd, log_sd = self._constant
            return self.whiten((data - centre) / sd), np.full(centre.shape[:-1], log_sd)
        sd = self.sd(centre)
        with np.errstate(all="ignore"):
            return self.whiten((data - centre) / sd), np.log(sd).sum(-1)

    def normaliser(self, data: Array) -> float:
        tied = np.log(self.correlation.factors[0].diagonal()).sum() if self.correlation else 0.0
        return float(-self.columns * LOG_ROOT_TWO_PI - tied - data[self.logarithmic].sum())

    def growth(self, centre: Array) -> Array:
        """dσ / d centre."""
        growth = self.relative * np.sign(centre)
        if self._has_stated:
            growth = growth * (self.relative * np.abs(centre) + self.absolute) / self.sd(centre)
        return growth

    def slopes(self, data: Array, centre: Array) -> Array:
        sd = self.sd(centre)
        scaled = pull = (data - centre) / sd
        if self.correlation:
            pull = times(self.whiten(scaled), self.correlation.factors[1].T)
        return (pull + (pull * scaled - 1) * self.growth(centre)) / sd
