"""The policy of a search: on which samples its members run, and what is made of their answers."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hpcoed.numerics.gain import linearised
from hpcoed.numerics.gain.problem import Estimate
from hpcoed.numerics.search.members import MemberState
from hpcoed.numerics.search.objective import (
    LINEARISED,
    Landscape,
    Search,
    Settings,
    plan_linearised,
    plan_search,
)
from hpcoed.numerics.search.region import Candidate, aligned

SAME = 0.02  # of the unit box: designs this near are one
_HEADROOM = 2.0  # nats that a gain must stay below ln n_in for a search on prior samples to see it
_MOST_OPTIMA, _MOST_DISTINCT = 10, 30
ROUGHLY = "roughly"  # the stream of scores that need not be exact
_FEW_SETTINGS = 8  # in a design, above which a search on samples is slow and fits their noise
_TRIED_STARTS, _STRAYING, _ROUGH_ERROR, _ALIKE = 3, 0.25, 0.06, 2e-3  # the last two in nats
_VALLEY_PROBES = (0.2, 0.5)  # of the way from an optimum to a better one


class Workers(Protocol):
    """Whoever does the work. A `name` tells one piece of it from the others."""

    def run(self, name: str, search: Search, starts: Sequence[Candidate]) -> list[MemberState]:
        """Each member's last state, with its whole history."""

    def score(self, name: str, designs: Sequence[Candidate], stream: str) -> list[Estimate]:
        """With the ranking estimator. One `stream` is one set of samples."""


@dataclass(frozen=True)
class Found:
    candidate: Candidate
    estimate: Estimate
    price: float  # in nats
    members: int = 0  # that ended here

    @property
    def worth(self) -> float:
        return float(self.estimate.eig - self.price)

    def ties_with(self, best: "Found") -> bool:
        return tied(best.estimate, self.estimate, best.price - self.price)


def tied(best: Estimate, other: Estimate, dearer: float = 0.0) -> bool:
    """Could the other design be as good as the best, which costs `dearer` nats more?"""
    lead = best.eig - other.eig - dearer
    return lead <= math.hypot(best.eig - best.lower, other.upper - other.eig)


def distance(a: Candidate, b: Candidate) -> float:
    """The largest difference in any setting, with their experiments matched."""
    if not np.array_equal(a.measured, b.measured):
        return math.inf
    return float(np.abs(a.settings - aligned(a.settings, b.settings)).max())


def _in_order(candidate: Candidate, times: Sequence[int] = ()) -> Candidate:
    settings = candidate.settings.copy()
    settings[:, list(times)] = np.sort(settings[:, list(times)])
    return candidate._replace(settings=settings[np.lexsort(settings.T[::-1])])


def _best_first(found: Sequence[Found]) -> list[Found]:
    return sorted(found, key=lambda each: -each.worth)


class Ensemble:
    """Independent members from `starts`, run to their ends, and their answers scored."""

    def __init__(
        self, workers: Workers, search: Search, starts: Sequence[Candidate], name: str
    ) -> None:
        self.workers, self.search, self.starts, self.name = workers, search, starts, name
        self.states = workers.run(name, search, starts)
        self.answers = [
            _in_order(state.found[0], search.landscape.region.times) for state in self.states
        ]
        if search.method == LINEARISED:
            self._merge_answers()

    def _merge_answers(self) -> None:
        """Best first, with answers that the objective cannot tell apart made one."""
        heights = [state.history[-1][1] if state.history else -math.inf for state in self.states]
        order = np.argsort(-np.array(heights), kind="stable")
        merged = list[Candidate]()
        for rank, m in enumerate(order):
            twins = (
                merged[r]
                for r in range(rank)
                if heights[order[r]] - heights[m] < _ALIKE
                and distance(merged[r], self.answers[m]) < 3 * SAME
            )
            merged.append(next(twins, self.answers[m]))
        self.answers = merged

    @functools.cached_property
    def finals(self) -> list[Found]:
        return _best_first(
            [replace(answer, members=1) for answer in self.score("finals", self.answers)]
        )

    def ranks_truly(self) -> bool:
        """Does its objective rise as the gain does, from some starts to its best answer?"""
        designs = [self.answers[0], *self.starts[:_TRIED_STARTS]]
        true = np.array(
            [found.eig for found in self.workers.score(f"{self.name}/trial", designs, ROUGHLY)]
        )
        own = np.array(
            [self.search.gain(design, self.search.effort, ("trial",)) for design in designs]
        )
        return bool(np.ptp(true - own) <= _STRAYING * np.ptp(true) + _ROUGH_ERROR)

    @property
    def winner(self) -> Found:
        return self.finals[0]

    @property
    def headroom(self) -> float:
        """How far the highest gain stays below ln n_in, the most that prior samples can see."""
        if self.search.effort.starts or self.search.method == LINEARISED:
            return math.inf
        return math.log(self.search.effort.n_in) - max(f.estimate.eig for f in self.finals)

    @property
    def blind(self) -> bool:
        """Is its sample too small to rank the designs that it found?"""
        return self.headroom < _HEADROOM / 2

    def score(self, name: str, designs: Sequence[Candidate], stream: str = "scores") -> list[Found]:
        """Identical designs are scored once."""
        keys = [design.settings.tobytes() + design.measured.tobytes() for design in designs]
        distinct = dict(zip(keys, designs, strict=True))
        estimates = self.workers.score(f"{self.name}/{name}", list(distinct.values()), stream)
        by_key = dict(zip(distinct, estimates, strict=True))
        price = self.search.landscape.price
        return [Found(distinct[key], by_key[key], price(distinct[key])) for key in keys]

    def fresh_winner(self) -> Found:
        """The winner owes some of its score to luck, so it is scored again on other samples."""
        unopposed = all(answer is self.answers[0] for answer in self.answers)
        if self.search.method == LINEARISED and unopposed:
            return self.winner
        return self.score("fresh", [self.winner.candidate], stream="fresh")[0]

    def distinct(self, with_passed: bool) -> list[Found]:
        """The members' answers and the optima that they passed, with near copies merged."""
        kept: list[Found] = []
        for final in self.finals:
            near = (n for n, k in enumerate(kept) if distance(k.candidate, final.candidate) < SAME)
            if (twin := next(near, None)) is not None:
                kept[twin] = replace(kept[twin], members=kept[twin].members + 1)
            elif len(kept) < _MOST_DISTINCT:
                kept.append(final)
        designs = [found.candidate for found in kept]
        for state in self.states if with_passed else ():
            for passed in map(_in_order, state.found[1:]):
                new = all(distance(design, passed) >= SAME for design in designs)
                if new and len(designs) < _MOST_DISTINCT:
                    designs.append(passed)
        return _best_first(kept + self.score("passed", designs[len(kept) :]))

    def optima(self, distinct: Sequence[Found], probe: bool) -> list[Found]:
        """The best of them; if they may be probed, only those that a valley parts from a better."""
        listed, region = list(distinct[:_MOST_OPTIMA]), self.search.landscape.region
        if (
            not probe
            or listed[0].candidate.settings.size > _FEW_SETTINGS
            or any(levels is not None for levels in region.levels)
        ):
            return listed
        links, probes = [], []
        for n in range(1, len(listed)):
            here = listed[n].candidate
            apart = [distance(here, other.candidate) for other in listed[:n]]
            nearest = int(np.argmin(apart))
            toward = aligned(here.settings, listed[nearest].candidate.settings) - here.settings
            between = [here._replace(settings=here.settings + s * toward) for s in _VALLEY_PROBES]
            if apart[nearest] < math.inf and all(map(region.allows, between)):
                links.append((n, nearest))
                probes += between
        heights = [found.worth for found in self.score("valleys", probes)]
        floors = np.reshape(heights, (-1, len(_VALLEY_PROBES))).min(1)
        for (n, better), floor in reversed(list(zip(links, floors, strict=True))):
            found = listed[n]
            if floor >= found.worth - (found.estimate.eig - found.estimate.lower):
                members = listed[better].members + found.members
                listed[better] = replace(listed[better], members=members)
                del listed[n]
        return listed


def search_designs(
    workers: Workers, landscape: Landscape, settings: Settings, starts: Sequence[Candidate]
) -> Ensemble:
    """Search on prior samples, or on importance samples if the gain is beyond those.

    Where either would be slow, the tangents are tried first, and kept if they rank designs truly.
    """
    problem, count = landscape.problem(starts[0]), len(starts[0].settings)
    own_choice = (
        settings.nested or settings.solves or settings.budget or settings.method != "gradient"
    )

    def run(importance: bool) -> Ensemble:
        search = plan_search(landscape, settings, starts[0], importance)
        return Ensemble(
            workers, search, starts, f"{count}/{'importance' if importance else 'prior'}"
        )

    @functools.cache
    def on_tangents() -> Ensemble | None:
        if own_choice or not (settings.exact and linearised.possible(problem)):
            return None
        search = plan_linearised(landscape, starts[0])
        ensemble = Ensemble(workers, search, starts, f"{count}/{LINEARISED}")
        return ensemble if ensemble.ranks_truly() else None

    if (problem.conditional or starts[0].settings.size > _FEW_SETTINGS) and (
        found := on_tangents()
    ):
        return found
    ensemble = run(importance=problem.conditional)
    if ensemble.headroom <= _HEADROOM and not (settings.nested or settings.solves or problem.wide):
        return on_tangents() or run(importance=True)
    return ensemble
