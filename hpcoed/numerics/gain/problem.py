"""What an estimator is asked, and what it answers."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hpcoed.numerics import Z95, Array
from hpcoed.numerics.noise.base import Likelihood, Noise, Predict
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import Key, generator, sobol

_WIDE = 512  # columns


class Term(NamedTuple):
    """± the mutual information of some coordinates and some columns, given the other coordinates.

    Every goal is a sum of these. With nuisance η: I(θ; y) = I(θ, η; y) − I(η; y | θ).
    For a prediction z: I(z; y) = I(θ; y) + I(θ; z) − I(θ; y, z).
    """

    sign: int
    free: Array
    columns: Array


@dataclass(frozen=True)
class Posterior:
    """Earlier data, and chains that sample the first coordinates given them."""

    likelihood: Likelihood
    chains: Array
    effective_size: float

    @functools.cached_property
    def halves(self) -> list[Array]:
        """The chains' first and second halves, each ordered so that neighbours are near."""
        from scipy.spatial import KDTree

        halves = [h.reshape(-1, h.shape[2]) for h in np.array_split(self.chains, 2, axis=1)]
        return [half[KDTree(half / (half.std(0) + 1e-300)).indices] for half in halves]

    @functools.cached_property
    def gaussian(self) -> tuple[Array, Array]:
        """The chains' mean (coordinates,) and precision (coordinates, coordinates)."""
        samples = self.chains.reshape(-1, self.chains.shape[2])
        return samples.mean(0), np.linalg.pinv(np.atleast_2d(np.cov(samples.T)), hermitian=True)


@dataclass(frozen=True)
class Problem:
    """The gain U(d) of one design: priors in ξ, G(ξ) at that design, and p(y | G)."""

    space: Space
    predict: Predict
    noise: Noise
    terms: tuple[Term, ...]
    past: Posterior | None = None
    experiments: int = 1  # model evaluations in one prediction
    edges: Array | None = None  # if the first coordinate chooses among models: where each begins

    def rival(self, xi: Array) -> Array:
        """Which model each ξ (..., coordinates) is of."""
        return np.searchsorted([] if self.edges is None else self.edges, xi[..., 0], "right")

    def strata(self, term: Term, rival: Array) -> list[Array | slice]:
        """The sets of samples within which a term that holds only the model finds its evidence."""
        if len(term.free) == self.space.size:
            return [slice(None)]
        return [np.flatnonzero(rival == m) for m in np.unique(rival)]

    def holds(self, term: Term) -> bool:
        """Does it hold coordinates fixed, as for a nuisance parameter?"""
        return len(term.free) + (self.edges is not None and 0 not in term.free) < self.space.size

    @property
    def conditional(self) -> bool:
        return any(map(self.holds, self.terms))

    @property
    def columns(self) -> int:
        return self.noise.columns

    @property
    def wide(self) -> bool:
        """Has it so many columns that only a few samples' predictions fit in memory at once?"""
        return self.columns > _WIDE

    def normals(self, key: Key, count: int, sets: int) -> Array:
        """(sets, count, randomness) for the noise, which go with the Sobol points of this key."""
        if self.wide:
            return generator((*key, "noise")).standard_normal((sets, count, self.noise.randomness))
        size = self.space.size
        return ndtri(sobol(key, count, size + self.noise.randomness, sets)[:, :, size:])

    def draw(self, u: Array, first_half: int = 0) -> Array:
        """Samples of the current prior from uniform numbers (set, sample, coordinate).

        Under a posterior, sets take turns between the chains' halves: chains too short for the
        gain then show as a gap between its bounds.
        """
        xi = self.space.quantile(u)
        if self.past:
            for k in range(len(u)):
                half = self.past.halves[(k + first_half) % 2]
                xi[k, :, : half.shape[1]] = half[(u[k, :, 0] * len(half)).astype(int)]
        return xi

    def centres(self, xi: Array) -> Array:
        """G(ξ) in the noise's own scale: (..., coordinates) to (..., columns).

        A sample at which one experiment fails is lost in every column.
        """
        flat = self.predict(xi.reshape(-1, xi.shape[-1]))
        if self.columns > 1 and np.isnan(flat.sum()):
            flat = np.where(np.isnan(flat).any(1, keepdims=True), np.nan, flat)
        if self.noise.logarithmic.any() and (flat[:, self.noise.logarithmic] < 0).any():
            raise FloatingPointError("logarithmic noise on a negative prediction")
        return self.noise.centre(flat).reshape(*xi.shape[:-1], -1)


class Estimate(NamedTuple):
    """Of U(d), in nats."""

    eig: float
    se: float
    lower: float  # a 95% interval, bias included
    upper: float
    gap: float  # between the bounds' own means: what the inner sample leaves open
    converged: bool = True


def allowing_for_chains(found: Estimate, past: Posterior, columns: int) -> Estimate:
    """A Gaussian's gain moves by half the relative error of each variance that a chain gives."""
    variance = min(past.chains.shape[2], columns) / (2 * past.effective_size)
    spread = math.sqrt(variance) * min(1.0, 2 * abs(found.eig))
    return found._replace(
        se=math.hypot(found.se, spread),
        lower=found.eig - math.hypot(found.eig - found.lower, Z95 * spread),
        upper=found.eig + math.hypot(found.upper - found.eig, Z95 * spread),
    )


def solved_rows(centre: Array) -> Array | slice:
    """An index of the rows of centres (samples, columns) at which the model did not fail."""
    lost = np.isnan(centre.sum(-1))
    return np.flatnonzero(~lost) if lost.any() else slice(None)
