"""The evidence p(y) ≈ Σ_j p(y | θ_j) / n_in over prior samples, for any noise."""

from typing import Protocol

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain.pairs import InnerSample
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.noise.gaussian import Gaussian

_VALUES_AT_ONCE = 2**17


_NEGLIGIBLE = 100.0  # nats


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


def inner_sample(centre: Array, noise: Noise, outer_count: int) -> Evidence:
    """From the centres (n_in, columns) of prior samples, for about `outer_count` rows of data."""
    if isinstance(noise, Gaussian):
        return InnerSample(centre, noise, outer_count)
    return _AnyNoise(centre, noise)
