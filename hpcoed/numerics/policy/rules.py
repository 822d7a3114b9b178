"""Which experiment may come next, given the last one and the money that is left."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.search.region import Region

_SLACK = 1e-9


class Position(NamedTuple):
    last: Array | None  # the last setting, in the unit box
    spent: float
    left: int  # rounds, with the next


@dataclass(frozen=True)
class Rules:
    region: Region
    costs: Callable[[Array], Array]  # of each of (settings, variables)
    move: Array  # the most that each variable may change by, in the unit box
    cheapest: Array  # an allowed setting

    @property
    def budget(self) -> float:
        return np.inf if self.region.max_cost is None else self.region.max_cost * (1 + _SLACK)

    @property
    def travels(self) -> bool:
        return bool((self.move < 1).any())

    def within_reach(self, settings: Array, last: Array | None) -> Array:
        """Each row, brought as near as one move from `last` goes, on listed values."""
        low, high = (0.0, 1.0) if last is None else (last - self.move, last + self.move)
        settings = np.clip(np.clip(settings, low, high), 0, 1)
        for k, levels in enumerate(self.region.levels):
            if levels is not None:
                apart = np.abs(settings[:, k, None] - levels)
                far = (
                    0
                    if last is None
                    else np.abs(last[..., k, None] - levels) > self.move[k] + _SLACK
                )
                settings[:, k] = levels[(apart + 9 * far).argmin(1)]
        return self.region.nearest_allowed(settings) if self.region.thin else settings

    def least_costs(self, settings: Array, rounds: int) -> Array:
        """(rounds + 1, settings): of so many rounds from each, heading for the cheapest."""
        totals = [np.zeros(len(settings))]
        for _ in range(rounds):
            totals.append(totals[-1] + (self.costs(settings) if self.budget < np.inf else 0))
            settings = (
                self.within_reach(np.tile(self.cheapest, (len(settings), 1)), settings)
                if self.budget < np.inf
                else settings
            )
        return np.array(totals)

    def linked(self, a: Array, b: Array) -> Array:
        """Is each of a (..., variables) within one move of b?"""
        return np.asarray((np.abs(a - b) <= self.move + _SLACK).all(-1))

    def allows(self, settings: Array, at: Position) -> Array:
        """Enough must be left for every later round."""
        allowed = np.all(self.region.margins(settings) >= -_SLACK, axis=1)
        allowed &= at.last is None or self.linked(settings, at.last)
        return allowed & (at.spent + self.least_costs(settings, at.left)[-1] <= self.budget)
