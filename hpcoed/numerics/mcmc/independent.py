"""Metropolis–Hastings with proposals that ignore the chain, for a posterior that is near Gaussian.

Every proposal is known beforehand, so a vectorised model takes them all at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hpcoed.numerics import Array
from hpcoed.numerics.mcmc.dram import Density
from hpcoed.numerics.mcmc.weights import effective_share

PILOT, _REFITS = 4096, 3
_AT_ONCE = 1024
_GOOD, _USABLE = 0.7, 0.35  # effective shares of the pilot


class Proposal(NamedTuple):
    """Student's t about `origin`, whose scale is frame frameᵀ."""

    origin: Array
    frame: Array

    def weighed(
        self, density: Density, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        """Draws (count, coordinates), and the logarithm of the density over this one's at each."""
        size = len(self.origin)
        freedom = 5 + size
        z = rng.standard_normal((count, size)) / np.sqrt(
            rng.chisquare(freedom, (count, 1)) / freedom
        )
        xi = self.origin + z @ self.frame.T
        heights = np.concatenate(
            [density(some) for some in np.array_split(xi, 1 + count // _AT_ONCE)]
        )
        return xi, heights + 0.5 * (freedom + size) * np.log1p((z * z).sum(1) / freedom)


def fitted(first: Proposal, density: Density, rng: np.random.Generator) -> Proposal | None:
    """From a Laplace approximation; None if no such proposal comes near enough."""
    proposal = first
    for attempt in range(_REFITS + 1):
        xi, weights = proposal.weighed(density, rng, PILOT)
        share = effective_share(weights)
        if share > (_USABLE if attempt == _REFITS else _GOOD):
            return proposal
        if share * PILOT < 5 * xi.shape[1]:
            return None
        weights = softmax(weights)
        proposal = Proposal(weights @ xi, np.linalg.cholesky(np.cov(xi.T, aweights=weights)))
    return None


def chain(
    proposal: Proposal, density: Density, rng: np.random.Generator, count: int, burn_in: int
) -> tuple[Array, float]:
    """Draws (count, coordinates), and the share accepted."""
    xi, weights = proposal.weighed(density, rng, burn_in + count)
    here = int(np.argmax(weights > -np.inf))
    rows = []
    heights = weights.tolist()
    for n, slack in enumerate(rng.standard_exponential(len(xi)).tolist()):
        here = n if heights[n] + slack > heights[here] else here
        rows.append(here)
    return xi[rows[burn_in:]], len(set(rows[burn_in:])) / count
