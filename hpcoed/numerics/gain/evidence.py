"""The evidence p(y) ≈ Σ_j p(y | θ_j) / n_in over prior samples, for any noise."""

from typing import Protocol

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.pairs import InnerSample
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.noise.gaussian import Gaussian

_VALUES_AT_ONCE = 2**17
_NEGLIGIBLE = 100.0  # nats
_FLAT = 1e-7  # sds of the noise, within which all centres agree along an axis that is dropped
_FEWEST_TURNED, _OUTER_FOR_EACH_COLUMN, _FEWEST_OUTER = 4, 32, 512  # from which turning pays


class Evidence(Protocol):
    count: int  # n_in

    def evidence(self, data: Array, guess: Array) -> tuple[Array, Array]:
        """For data (outer, columns): ln p(y), and the posterior mean of ln p(y | θ), as (outer,).

        `guess` (outer,) is near the largest log-likelihood, such as the generating sample's. It
        affects the time alone.
        """


class _AnyNoise:
    def __init__(self, centre: Array, noise: Noise) -> None:
        self._centre, self._noise, self.count = centre, noise, len(centre)

    def evidence(self, data: Array, guess: Array) -> tuple[Array, Array]:
        evidence, fit = np.empty((2, len(data)))
        block = max(1, _VALUES_AT_ONCE // self._centre.size)
        for first in range(0, len(data), block):
            rows = slice(first, first + block)
            terms = self._noise.log_density(data[rows, None], self._centre)
            terms = np.maximum(terms, -1e300)
            top = terms.max(1)
            weights = np.exp(np.maximum(terms - top[:, None], -_NEGLIGIBLE))
            total = weights.sum(1)
            evidence[rows] = top + np.log(total / self.count)
            fit[rows] = (
                top + (weights * np.maximum(terms - top[:, None], -_NEGLIGIBLE)).sum(1) / total
            )
        return evidence, fit


class _FixedNoise:
    """Gaussian noise that no prediction changes looks the same from every side, once whitened.

    Along the centres' principal axes, tiles have tight bounds, and flat axes need no sums.
    """

    def __init__(self, centre: Array, noise: Gaussian, outer_count: int) -> None:
        self._noise = noise
        self._mean = centre.mean(0)
        self.count = len(centre)
        whitened = noise.misfit(centre, self._mean)[0]
        axes = np.linalg.eigh(whitened.T @ whitened)[1]
        turned = whitened @ axes
        varies = np.abs(turned).max(0) > _FLAT
        varies[-1] = True
        self._axes, self._flat = axes[:, varies], axes[:, ~varies]
        ones = np.ones(varies.sum())
        unit = Gaussian(0 * ones, ones, ones < 0, 0 * ones)
        self._sample = InnerSample(turned[:, varies], unit, outer_count)

    def evidence(self, data: Array, guess: Array) -> tuple[Array, Array]:
        whitened, log_sd = self._noise.misfit(data, self._mean)
        common = -0.5 * ((whitened @ self._flat) ** 2).sum(1) - log_sd
        evidence, fit = self._sample.evidence(whitened @ self._axes, guess - common)
        return evidence + common, fit + common


def inner_sample(centre: Array, noise: Noise, outer_count: int) -> Evidence:
    """From the centres (n_in, columns) of prior samples, for about `outer_count` rows of data."""
    if not isinstance(noise, Gaussian):
        return _AnyNoise(centre, noise)
    enough = max(_OUTER_FOR_EACH_COLUMN * noise.columns, _FEWEST_OUTER)
    pays = noise.columns >= _FEWEST_TURNED and min(outer_count, len(centre)) >= enough
    if pays and not noise.relative.any() and np.isfinite(centre.sum()):
        return _FixedNoise(centre, noise, outer_count)
    return InnerSample(centre, noise, outer_count)
