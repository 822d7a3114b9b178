"""The designs that a search may choose from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array

_SLACK = 1e-9
_MOST_PROJECTIONS, _DIFFERENCE = 40, 1e-7


class Candidate(NamedTuple):
    """A design."""

    settings: Array  # (experiments, variables), in the unit box
    measured: Array  # which observables


@dataclass(frozen=True)
class Region:
    levels: tuple[Array | None, ...]  # for each variable, its only allowed settings
    margins: Callable[[Array], Array]  # settings to (experiments, constraints), ≥ 0 where met
    cost: Callable[[Candidate], float]
    max_cost: float | None
    observables: int
    choose: int | None
    thin: bool = False  # do so few settings meet the constraints that chance finds none?
    opposed: tuple[tuple[int, int], ...] = ()  # pairs of margins that make an equation
    times: tuple[int, ...] = ()  # variables that are one run's times, and so interchangeable

    def nearest_allowed(self, settings: Array) -> Array:
        """Each row, moved onto the constraints that it breaks, by Gauss–Newton within the box."""
        settings, size = settings.copy(), settings.shape[1]
        moving = np.array([levels is None for levels in self.levels])
        for _ in range(_MOST_PROJECTIONS):
            rows = np.flatnonzero((self.margins(settings) < -0.1 * _SLACK).any(1))
            if not len(rows):
                break
            here, margins = settings[rows], self.margins(settings[rows])
            step = np.where(here > 0.5, -_DIFFERENCE, _DIFFERENCE)
            moved = (here[:, None] + step[:, None] * np.eye(size)).reshape(-1, size)
            slopes = self.margins(moved).reshape(len(rows), size, -1) - margins[:, None]
            slopes *= (moving / step)[:, :, None] * (margins < _SLACK)[:, None]
            short = np.maximum(-margins, 0)[:, None]
            move = (short @ np.linalg.pinv(slopes, 1e-6))[:, 0]
            slopes *= ~np.where(move > 0, here >= 1, here <= 0)[:, :, None]
            settings[rows] = np.clip(here + (short @ np.linalg.pinv(slopes, 1e-6))[:, 0], 0, 1)
        return settings

    def snap(self, u: Array) -> Array:
        """Uniform numbers as settings, each allowed level being equally likely."""
        settings = np.array(u)
        for k, levels in enumerate(self.levels):
            if levels is not None:
                chosen = np.minimum(settings[..., k] * len(levels), len(levels) - 1)
                settings[..., k] = levels[chosen.astype(int)]
        return settings

    def slack(self, candidate: Candidate) -> Array:
        """One number for each limit, ≥ 0 where it is met."""
        margins = self.margins(candidate.settings).ravel()
        if self.max_cost is None:
            return margins
        return np.append(margins, 1 - self.cost(candidate) / self.max_cost)

    def allows(self, candidate: Candidate) -> bool:
        """Does it meet every limit?"""
        return bool(np.all(self.slack(candidate) >= -_SLACK))

    def allowed_settings(self, u: Array) -> Array:
        """The distinct single experiments among `u` that meet the constraints, in order."""
        settings = self.nearest_allowed(self.snap(u)) if self.thin else self.snap(u)
        settings = settings[np.sort(np.unique(settings, axis=0, return_index=True)[1])]
        return settings[np.all(self.margins(settings) >= -_SLACK, axis=1)]

    def swaps(self, measured: Array, dropped: int) -> Iterator[Array]:
        """Each mask of observables that has another in place of `dropped`."""
        for added in np.flatnonzero(~measured):
            swapped = measured.copy()
            swapped[dropped], swapped[added] = False, True
            yield swapped

    def start(self, u: Array, spare: Array, rng: np.random.Generator) -> Candidate | None:
        """An allowed design: `u` if it can be, else mended with the allowed settings `spare`."""
        measured = rng.permutation(self.observables) < (self.choose or self.observables)
        settings = self.nearest_allowed(self.snap(u)) if self.thin else self.snap(u)
        broken = ~np.all(self.margins(settings) >= -_SLACK, axis=1)
        settings[broken] = spare[rng.integers(len(spare), size=broken.sum())]
        if self.allows(Candidate(settings, measured)):
            return Candidate(settings, measured)
        if self.choose:
            alone = np.eye(self.observables, dtype=bool)
            prices = [self.cost(Candidate(settings, one)) for one in alone]
            measured = np.argsort(np.argsort(prices, kind="stable")) < self.choose
        cheapest = min(spare, key=lambda setting: self.cost(Candidate(setting[None], measured)))
        for experiment in range(len(settings)):
            settings[experiment] = cheapest
            if self.allows(Candidate(settings, measured)):
                return Candidate(settings, measured)
        return None


def aligned(settings: Array, other: Array) -> Array:
    """`other` with its experiments, which are interchangeable, in the order nearest `settings`."""
    from scipy.optimize import linear_sum_assignment

    distances = ((settings[:, None] - other[None]) ** 2).sum(2)
    return other[linear_sum_assignment(distances)[1]]
