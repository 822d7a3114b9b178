"""An ensemble's members as sequences of short segments, state in and state out."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.gain import linearised, prior_bounds
from hpcoed.numerics.gain.auto import Effort
from hpcoed.numerics.sampling import Key, generator
from hpcoed.numerics.search import noisy
from hpcoed.numerics.search.gradient import Exhausted, Member
from hpcoed.numerics.search.objective import LINEARISED, Search, smooth
from hpcoed.numerics.search.region import Candidate

_MODEL_STEP, _UTILITY_STEP, _PRICE_STEP = 1e-3, 1e-2, 1e-6  # for differences, in the unit box
_TANGENT_STEP = 1e-5
_ROUGH = 8  # times fewer outer samples, for screening
_WORTHLESS = -1e6  # nats, for a design that has no gain
_HISTORY_POINTS = 100


class MemberState(NamedTuple):
    """A member after one of its segments."""

    done: bool = False
    spent: int = 0  # outer samples
    history: Sequence[list[float]] = ()  # rows of this segment: samples, estimate, settings
    found: Sequence[Candidate] = ()  # its answer, then any other optima that it met
    log: Sequence[Any] = ()  # of the gradient method: every answer of its utility so far
    walk: noisy.Walk | None = None  # of a noisy method


def _differences(function: Callable[[Array], Any], settings: Array, k: int, step: float) -> Any:
    """Central, or one-sided at an end, for a step in variable k of the rows of `settings`."""
    ahead, behind = settings.copy(), settings.copy()
    ahead[:, k], behind[:, k] = (np.clip(settings[:, k] + s, 0, 1) for s in (step, -step))
    return function(ahead) - function(behind), ahead[:, k] - behind[:, k]


class _Pause(Exception):
    """This segment has done its share."""


class _FixedSample:
    """The utility on one sample. SciPy's optimisers cannot be saved halfway, so a member starts
    over in each segment, and the answers that it has already had are replayed from `log`."""

    def __init__(self, search: Search, key: Key, log: list[Any]) -> None:
        self.search, self.landscape, self.key, self.log = search, search.landscape, key, log
        self.spent, self._calls, self._limit = 0, 0, len(log) + search.calls_in_task
        self._solves = 0
        self.after_call: Callable[[], None] = lambda: None

    def _ask(
        self, candidate: Candidate, effort: Effort, sweeps: int, compute: Callable[[], Any]
    ) -> Any:
        """`compute` solves the sample of `effort` this many times over."""
        self.after_call()
        samples = effort.n_out
        if self.search.solves:
            self._solves += sweeps * self.search.solves_in_call(candidate, effort)
        if self.spent + samples > self.search.budget or self._solves > (self.search.solves or 0):
            raise Exhausted
        if self._calls == self._limit:
            raise _Pause
        if self._calls == len(self.log):
            self.log.append(compute())
        self.spent, self._calls = self.spent + samples, self._calls + 1
        return self.log[self._calls - 1]

    def _value(self, candidate: Candidate, effort: Effort) -> float:
        gain = self._ask(
            candidate, effort, 1, lambda: self.search.gain(candidate, effort, self.key)
        )
        return (float(gain) if np.isfinite(gain) else _WORTHLESS) - self.landscape.price(candidate)

    def rough(self, candidate: Candidate) -> float:
        full = self.search.effort
        return self._value(candidate, Effort(max(full.n_out // _ROUGH, 2), full.n_in, full.starts))

    def fine(self, candidate: Candidate) -> float:
        return self._value(candidate, self.search.effort)

    def _centre_differences(self, candidate: Candidate, xi: Array, k: int) -> Array:
        def centres(settings: Array) -> Array:
            return self.landscape.problem(candidate._replace(settings=settings)).centres(xi)

        change, width = _differences(centres, candidate.settings, k, _MODEL_STEP)
        return np.nan_to_num(change / width.repeat(candidate.measured.sum()))

    def _exact(self, candidate: Candidate, moving: list[int]) -> list[Any]:
        """The gain and its slopes, by the chain rule through the centres."""
        problem, effort = self.landscape.problem(candidate), self.search.effort
        xi, normals = prior_bounds.draw_sets(problem, self.key, effort.n_out, effort.n_in, 1)
        centre = problem.centres(xi[0])
        solved = ~np.isnan(centre).any(1)
        slopes = np.zeros(candidate.settings.shape)
        xi, centre = xi[0, solved], centre[solved]
        if not len(xi):
            return [_WORTHLESS, slopes.tolist()]
        gain, by_centre = prior_bounds.lower_bound_slopes(problem, centre, normals[0, : len(xi)])
        for k in moving:
            by_setting = self.landscape.centre_slopes(candidate, problem, xi, centre, k)
            if by_setting is None:
                by_setting = self._centre_differences(candidate, xi, k)
            by_column = (by_centre * by_setting).sum(0)
            slopes[:, k] = by_column.reshape(len(slopes), -1).sum(1)
        return [gain, slopes.tolist()]

    def _linearised(self, candidate: Candidate, moving: list[int]) -> list[Any]:
        """The same for the gain of the tangents."""
        problem, settings = self.landscape.problem(candidate), candidate.settings
        xi = self.search.tangent_points(problem, self.search.effort, self.key)
        slopes = np.zeros(settings.shape)

        def tangents(moved: Array) -> Array:
            return linearised.scaled_slopes(
                self.landscape.problem(candidate._replace(settings=moved)), xi
            )

        gain, by_tangent = linearised.gain(problem, here := tangents(settings))
        for k in moving:
            moved = settings.copy()
            width = np.where(settings[:, k] > 0.5, -_TANGENT_STEP, _TANGENT_STEP)
            moved[:, k] += width
            change = tangents(moved) - here
            measured = len(settings) * candidate.measured.sum()
            by_column = np.einsum("npc,npc->c", by_tangent, change)[:measured]
            slopes[:, k] = by_column.reshape(len(settings), -1).sum(1) / width
        return [gain, slopes.tolist()]

    def slopes(self, candidate: Candidate) -> tuple[float, Array]:
        landscape, effort, settings = self.landscape, self.search.effort, candidate.settings
        moving = [k for k, levels in enumerate(landscape.region.levels) if levels is None]
        tangents = self.search.method == LINEARISED
        if tangents or smooth(landscape.problem(candidate), effort):
            gain, exact = self._ask(
                candidate,
                effort,
                1 + 2 * len(moving),
                lambda: (self._linearised if tangents else self._exact)(candidate, moving),
            )
            value, slopes = gain - landscape.price(candidate), np.array(exact)
            rest, step = (lambda moved: -landscape.price(moved)), _PRICE_STEP
        else:
            value, slopes = self.fine(candidate), np.zeros(settings.shape)
            rest, step = self.fine, _UTILITY_STEP
        free = step == _PRICE_STEP and not landscape.price(candidate)
        for n in range(0 if free else len(settings)):

            def with_row(row: Array, n: int = n) -> float:
                moved = np.vstack([settings[:n], row, settings[n + 1 :]])
                return rest(candidate._replace(settings=moved))

            for k in moving:
                change, width = _differences(with_row, settings[n : n + 1], k, step)
                slopes[n, k] += change / width[0]
        return value, slopes


def _gradient_segment(
    search: Search, start: Candidate, key: Key, state: MemberState
) -> MemberState:
    utility = _FixedSample(search, key, list(state.log))
    landscape = search.landscape
    member = Member(landscape.region, utility, start, landscape.spread_settings(key))
    history: list[list[float]] = []

    def note() -> None:
        if np.isfinite(member.value) and (not history or member.value > history[-1][1]):
            history.append([utility.spent, member.value, *member.best.settings.ravel()])

    utility.after_call = note
    try:
        member.run()
    except _Pause:
        return MemberState(spent=utility.spent, log=utility.log)
    note()
    passed = [] if search.method == LINEARISED else member.optima
    return MemberState(True, utility.spent, history, [member.best, *passed])


def _noisy_segment(search: Search, start: Candidate, key: Key, state: MemberState) -> MemberState:
    begin, step = noisy.METHODS[search.method]
    n_out, shape = search.effort.n_out, start.settings.shape
    budget, values = search.budget // n_out, []

    def objective(x: Array, draw: int) -> float:
        candidate = start._replace(settings=x.reshape(shape))
        gain = search.gain(candidate, search.effort, (*key, draw))
        value = gain - search.landscape.price(candidate)
        values.append(value if np.isfinite(value) else 0.0)
        return values[-1]

    def done(walk: noisy.Walk) -> bool:
        return walk.calls + 2 > budget or walk.collapsed

    walk, allowed = state.walk, search.calls_in_task
    if walk is None:
        walk = begin(start.settings.ravel(), objective)
        allowed += start.settings.size + 1  # the first simplex
    rng, history = generator((*key, "steps", walk.calls)), []
    while not done(walk) and len(values) < allowed:
        mark, first = walk.calls * _HISTORY_POINTS // budget, len(values)
        walk = step(walk, objective, rng, budget)
        if walk.calls * _HISTORY_POINTS // budget > mark or done(walk):
            history.append([walk.calls * n_out, float(np.mean(values[first:])), *walk.x])
    answer = start._replace(settings=walk.x.reshape(shape))
    return MemberState(done(walk), walk.calls * n_out, history, [answer], walk=walk)


def segment(search: Search, start: Candidate, key: Key, state: MemberState) -> MemberState:
    """Take the member that began at `start` a little further. `key` is the member's own."""
    run = _noisy_segment if search.method in noisy.METHODS else _gradient_segment
    with np.errstate(all="ignore"):
        return run(search, start, key, state)
