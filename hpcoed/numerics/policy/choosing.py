"""The next experiment: the one that gains most at once, or the one with the best future."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from hpcoed.numerics import Array
from hpcoed.numerics.gain.evidence import inner_sample
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.policy.rollouts import Option, best_option
from hpcoed.numerics.policy.rules import Position, Rules

WEIGHED, _OUTER = 512, 128  # particles
_SPREAD, _NEAR, _REFINEMENTS = 40, 16, 4  # settings; rounds
_REMEMBERED = 6  # of the past settings
_TABLE, _FIRSTS, _TARGETS = 16, 6, 2  # settings in rollouts
TRIED = _SPREAD + _REMEMBERED + _NEAR * (_REFINEMENTS + 1)


class Chooser:
    """For one decision. `centres` gives (particles, settings, columns) at any settings."""

    def __init__(
        self,
        centres: Callable[[Array], Array],
        noise: Noise,
        rules: Rules,
        at: Position,
        rng: np.random.Generator,
    ) -> None:
        self._centres, self.noise, self.rules, self.at, self.rng = centres, noise, rules, at, rng
        strata = np.argsort(rng.random((_OUTER, noise.randomness)), axis=0)
        self._normals = ndtri((strata + 0.5) / _OUTER)
        self.settings, self.gains = np.zeros((0, len(rules.move))), np.zeros(0)
        self.allowed, self.tables = np.zeros(0, bool), list[Array]()

    def _gain(self, centre: Array) -> float:
        if np.isnan(centre).any():  # an experiment that may fail is not advised
            return -1.0 - np.isnan(centre).mean()
        data = self.noise.draw(centre[:_OUTER], self._normals)
        evidence, fit = inner_sample(centre, self.noise, _OUTER).evidence(
            data, self.noise.log_density(data, centre[:_OUTER])
        )
        return float(np.mean(fit - evidence))

    def _try(self, settings: Array) -> None:
        both = np.vstack([self.settings, settings])
        first = np.sort(np.unique(both, axis=0, return_index=True)[1])
        if len(new := both[first[first >= len(self.settings)]]):
            tables = list(self._centres(new).swapaxes(0, 1))
            self.settings, self.tables = np.vstack([self.settings, new]), self.tables + tables
            self.gains = np.append(self.gains, list(map(self._gain, tables)))
            self.allowed = np.append(self.allowed, self.rules.allows(new, self.at))

    def _around(self, setting: Array, widest: float) -> Array:
        """At every scale, since a late posterior may be a speck of the box."""
        scales = widest * np.exp(self.rng.uniform(-4, 0, (_NEAR, 1)))
        return setting + scales * self.rng.standard_normal((_NEAR, len(setting)))

    def _anywhere(self) -> Array:
        return self.rules.region.snap(
            np.clip(self.rng.uniform(-0.1, 1.1, (_SPREAD, len(self.rules.move))), 0, 1)
        )

    def _best(self, most: float) -> int:
        """Among those that cost no more than this; the cheapest in reach, if none is allowed."""
        costs, last = self.rules.costs(self.settings), self.at.last
        near = True if last is None else self.rules.linked(self.settings, last)
        fits = self.allowed & (costs <= most)
        return int(
            np.lexsort(
                (
                    costs,
                    -np.where(fits, self.gains, -9),
                    ~self.allowed,
                    ~np.broadcast_to(near, len(costs)),
                )
            )[0]
        )

    def _climb(self, most: float) -> int:
        for n in range(_REFINEMENTS):
            self._try(
                self.rules.within_reach(
                    self._around(self.settings[self._best(most)], 0.2 * 0.6**n), self.at.last
                )
            )
        return self._best(most)

    def greedy(self, past: Array) -> Array:
        """`past` has the settings so far."""
        near = [self._around(past[-1], 0.3)] if len(past) else []
        tried = np.vstack([self.rules.cheapest, self._anywhere(), past[-_REMEMBERED:], *near])
        self._try(self.rules.within_reach(tried, self.at.last))
        best = self._climb(np.inf)
        return self.settings[best]

    def _unlike(self, first: list[int], among: Array, count: int) -> list[int]:
        """Those first, then ones that are far from them and from each other, and gain something."""
        chosen = list(dict.fromkeys(first))
        for _ in range(count - len(chosen)):
            apart = np.linalg.norm(self.settings[among, None] - self.settings[chosen], axis=2).min(
                1
            )
            if apart.max(initial=0) > 0:
                chosen.append(
                    int(
                        among[
                            (apart * (self.gains[among] + 0.1 * self.gains.max() + 1e-9)).argmax()
                        ]
                    )
                )
        return chosen

    def _road(self, target: int) -> list[int]:
        """The settings on the way there."""
        road, here = list[int](), self.at.last
        while len(road) < self.at.left and target not in road:
            self._try(step := self.rules.within_reach(self.settings[[target]], here))
            here = step[0]
            road.append(int(np.flatnonzero((self.settings == here).all(1))[0]))
        return road

    def looking_ahead(self, past: Array) -> Array:
        greedy, rules, at = self.greedy(past), self.rules, self.at
        if at.left == 1:
            return greedy
        firsts, roads = [self._best(np.inf)], {}
        if rules.budget < np.inf:
            firsts += [self._climb((rules.budget - at.spent) / at.left), self._best(0.0)]
        if rules.travels:
            anywhere = rules.within_reach(self._anywhere(), None)
            self._try(anywhere[rules.allows(anywhere, at._replace(last=None, left=1))])
            best = np.argsort(-self.gains, kind="stable")[: len(self.gains) // 4 + 1]
            roads = {
                target: self._road(target)
                for target in self._unlike([int(best[0])], best, _TARGETS)
            }
        works = (self.gains > -1) & np.all(rules.region.margins(self.settings) >= -1e-9, axis=1)
        firsts = self._unlike(
            firsts, np.flatnonzero(self.allowed & works), _FIRSTS + len(firsts) - 1
        )
        table = self._unlike(
            [*firsts, *(n for road in roads.values() for n in road), *roads],
            np.flatnonzero(works),
            _TABLE,
        )
        table = [n for n in table if works[n]]
        options = [
            Option(table.index(n), paced)
            for paced in (False, True)[: 1 + (rules.budget < np.inf)]
            for n in firsts
            if works[n] and self.allowed[n]
        ]
        options += [
            Option(table.index(road[0]), False, table.index(t))
            for t, road in roads.items()
            if works[[t, road[0]]].all() and self.allowed[road[0]]
        ]
        if len(options) < 2:
            return greedy
        centres = np.stack([self.tables[n] for n in table], axis=1)
        return self.settings[
            table[
                best_option(
                    options, self.settings[table], centres, self.noise, rules, at, self.rng
                ).first
            ]
        ]
