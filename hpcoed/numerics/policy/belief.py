"""What is known in the middle of a campaign: particles, updated by sequential Monte Carlo.

All is in coordinates u in which the study's priors are a standard normal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from hpcoed.numerics import Array
from hpcoed.numerics.gain.importance import log_sum_exp
from hpcoed.numerics.mcmc.weights import effective_share
from hpcoed.numerics.noise.base import Misfit, log_likelihood

PARTICLES = 1024
_KEPT_SHARE, _MOST_STAGES = 0.5, 30
_UNEXPLAINED = 1e-7  # the chance of so bad a fit
_KERNELS, _KERNELS_UP_TO, _BANDWIDTH = 256, 6, 0.35  # coordinates; of the whole spread


@dataclass(frozen=True)
class Start:
    """The belief before the campaign: equal Gaussians at `centres`, each with covariance F Fᵀ."""

    centres: Array
    factor: Array  # F

    @staticmethod
    def prior(size: int) -> "Start":
        return Start(np.zeros((1, size)), np.eye(size))

    @staticmethod
    def like(samples: Array) -> "Start":
        """With the mean and covariance of these (samples, coordinates), and if few, their shape."""
        mean = samples.mean(0)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(samples.T)))
        if len(mean) > _KERNELS_UP_TO:
            return Start(mean[None], factor)
        some = samples[:: max(len(samples) // _KERNELS, 1)]
        return Start(
            mean + math.sqrt(1 - _BANDWIDTH**2) * (some - some.mean(0)), _BANDWIDTH * factor
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return (
            rng.choice(self.centres, count)
            + rng.standard_normal((count, len(self.factor))) @ self.factor.T
        )

    def log_density(self, u: Array) -> Array:
        """Up to a constant."""
        points, centres = (np.linalg.solve(self.factor, part.T).T for part in (u, self.centres))
        return log_sum_exp(points @ centres.T - 0.5 * (centres**2).sum(1), 1) - 0.5 * (
            points**2
        ).sum(1)


class Belief(NamedTuple):
    u: Array  # (particles, coordinates), of equal weight
    log_likelihood: Array  # of all the data so far, at each
    log_evidence: float = 0.0
    squares: float = 0.0  # the least misfit to the data and the prior together

    @property
    def gain(self) -> float:
        """Its divergence from the start, in nats."""
        return float(self.log_likelihood.mean() - self.log_evidence)


def _next_stage(change: Array, left: float) -> float:
    """As much of the new likelihood as leaves the weights even enough."""
    step, alive = left, np.isfinite(change).mean()
    while effective_share(step * change) < _KEPT_SHARE * alive and step > 1e-14:
        step *= 0.6
    return step


def updated(
    belief: Belief,
    start: Start,
    misfits: Callable[[Array], tuple[Array, Misfit]],
    columns: int,
    rng: np.random.Generator,
) -> Belief | None:
    """With `columns` more data, or None if the model cannot explain them.

    `misfits` gives, at any u, the log-likelihood of the old data and the misfit of them all.
    """

    def state(u: Array) -> Array:
        old, (residuals, offset) = misfits(u)
        prior, new = start.log_density(u), log_likelihood(residuals, offset)
        change = np.where(np.isfinite(new), new - old, -np.inf)
        return np.column_stack([prior + old, change, new, (residuals**2).sum(1) - 2 * prior, u])

    now, power, evidence, (count, size) = state(belief.u), 0.0, belief.log_evidence, belief.u.shape
    for _ in range(_MOST_STAGES):
        if not np.isfinite(now[:, 1]).any():
            return None
        step = _next_stage(now[:, 1], 1 - power)
        power += step
        evidence += float(log_sum_exp(step * now[:, 1], 0)) - math.log(count)
        marks = (np.arange(count) + rng.random()) / count
        now = now[
            rng.permutation(
                np.searchsorted(softmax(step * now[:, 1]).cumsum(), marks).clip(0, count - 1)
            )
        ]
        for _ in range(min(3 + size // 2, 12)):
            # A difference of two particles, at any scale, suits rings and far modes alike.
            apart = now[rng.permutation(count), 4:] - now[rng.permutation(count), 4:]
            scale = np.minimum(np.exp(rng.uniform(-3, 0.7, (count, 1))) / math.sqrt(size), 1.0)
            trial = state(
                now[:, 4:]
                + scale * (apart + 0.02 * apart.std(0) * rng.standard_normal(apart.shape))
            )
            rise = trial[:, 0] - now[:, 0] + power * (trial[:, 1] - now[:, 1])
            taken = -rng.standard_exponential(count) < rise
            now[taken] = trial[taken]
        if power >= 1 - 1e-12:
            squares = float(now[:, 3].min())
            explained = squares - belief.squares < chdtri(columns + size, _UNEXPLAINED)
            return Belief(now[:, 4:], now[:, 2], evidence, squares) if explained else None
    return None
