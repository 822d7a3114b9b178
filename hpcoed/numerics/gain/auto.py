"""The `auto` estimator: spend effort where the interval needs it, until it is narrow enough."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hpcoed.numerics import Array
from hpcoed.numerics.gain.importance import importance_bounds
from hpcoed.numerics.gain.prior_bounds import prior_bounds
from hpcoed.numerics.gain.problem import Estimate, Problem
from hpcoed.numerics.sampling import Key

_REPLICATES = 12
_PARTS = 4  # of a heavy round
_HEAVY, _HEAVY_IMPORTANCE = 2**20, 2**12  # pairs in a replicate
_MOST_REPLICATES = 32 * _REPLICATES
_MOST_PRIOR_SAMPLES = 2**14
_MOST_IMPORTANCE_SAMPLES = 2**13
_MOST_PREDICTED = 2**20  # numbers in one set of prior samples
_MOST_OUTER = 2**12
_MOST_STARTS = 64
_MISSED_MODES = 0.4  # their share of the gap, from which more starts are the cure
_WORTH_LARGER = 1.3  # times too wide, from which larger replicates beat more of them
_NARROWEST = 0.25  # of the tolerance


def _climb(coordinates: int) -> int:
    """The predictions of a usual climb: its screening, and four steps with their differences."""
    return 4 + 4 * (coordinates + 1)


@dataclass(frozen=True)
class Effort:
    """The sizes of one replicate. With no `starts`, the inner samples come from the prior."""

    n_out: int
    n_in: int
    starts: int = 0

    def bounds(self, problem: Problem, key: Key, replicates: int) -> Array:
        """A row for each replicate, which starts with a lower and an upper bound on U."""
        if self.starts:
            return importance_bounds(problem, key, self.n_out, self.n_in, self.starts, replicates)
        return prior_bounds(problem, key, self.n_out, self.n_in, replicates)

    def predictions(self, problem: Problem) -> int:
        """About how many a replicate takes."""
        if not self.starts:
            return self.n_in
        climb = self.starts * _climb(problem.space.size)
        return self.n_out * len(problem.terms) * (self.n_in + climb)


_FIRST_IMPORTANCE = Effort(64, 32, 2)
_FIRST_PRIOR_SAMPLES = ((0.04, 128), (0.015, 256), (0.0, 512))  # from each tolerance up


def _interval(bounds: Array) -> Estimate:
    mean = bounds.mean(0)
    se = bounds.std(0, ddof=1) / math.sqrt(len(bounds))
    reach = stdtrit(len(bounds) - 1, 0.975) * se
    low, high = sorted(mean[:2])
    middle = bounds[:, :2].mean(1).std(ddof=1) / math.sqrt(len(bounds))
    return Estimate((low + high) / 2, middle, low - reach[0], high + reach[1], high - low)


def half_width(estimate: Estimate) -> float:
    """The longer arm of the interval."""
    return max(estimate.upper - estimate.eig, estimate.eig - estimate.lower)


def _more(
    effort: Effort, bounds: Array, estimate: Estimate, tolerance: float, columns: int
) -> Effort | None:
    """The next effort: the same one for more replicates, or None if nothing more can be done."""
    if estimate.gap > tolerance:
        if not effort.starts:
            most = min(_MOST_PRIOR_SAMPLES, _MOST_PREDICTED // columns)
            room = most / effort.n_in
            if room > 1 and estimate.gap / room**2 < tolerance:
                return replace(effort, n_in=min(4 * effort.n_in, most))
            return _FIRST_IMPORTANCE
        if bounds[:, 2].mean() > _MISSED_MODES * estimate.gap and effort.starts < _MOST_STARTS:
            return replace(effort, starts=2 * effort.starts)
        if effort.n_in < _MOST_IMPORTANCE_SAMPLES:
            return replace(effort, n_in=effort.n_in * (4 if estimate.gap > 2 * tolerance else 2))
        return None
    excess = (half_width(estimate) - estimate.gap / 2) / (tolerance - estimate.gap / 2)
    most = _MOST_OUTER if effort.starts else min(_MOST_OUTER, _MOST_PREDICTED // columns)
    if excess > _WORTH_LARGER and effort.n_out < most:
        n_out = min(effort.n_out * (4 if excess > 2 else 2), most)
        return replace(effort, n_out=n_out, n_in=max(effort.n_in, 0 if effort.starts else n_out))
    return effort if len(bounds) < _MOST_REPLICATES else None


def _first_effort(problem: Problem, tolerance: float) -> Effort:
    if problem.conditional or problem.wide:
        return _FIRST_IMPORTANCE
    n_in = next(size for least, size in _FIRST_PRIOR_SAMPLES if tolerance >= least)
    return Effort(n_in // 2, n_in)


def _within(effort: Effort, problem: Problem, budget: int) -> Effort:
    """A first effort that a small budget can pay for."""
    while _REPLICATES * effort.predictions(problem) * problem.experiments > budget:
        if effort.n_out == 2:
            break
        n_in = effort.n_in if effort.starts else max(effort.n_in // 2, 2)
        effort = replace(effort, n_out=effort.n_out // 2, n_in=n_in)
    return effort


def least_predictions(coordinates: int, conditional: bool) -> int:
    """What even the smallest budget is exceeded for."""
    first = _FIRST_IMPORTANCE
    each = 2 * (first.n_in + first.starts * _climb(coordinates)) if conditional else 2
    return _REPLICATES * 2 * each


class Job(NamedTuple):
    """Some replicates of a round, which can be done anywhere."""

    effort: Effort
    key: Key
    replicates: int

    def run(self, problem: Problem) -> tuple[Array, int]:
        """Their bounds, and the model evaluations that those took."""
        spent = 0

        def counted(xi: Array) -> Array:
            nonlocal spent
            spent += len(xi) * problem.experiments
            return problem.predict(xi)

        return self.effort.bounds(
            replace(problem, predict=counted), self.key, self.replicates
        ), spent


Spread = Callable[[list[Job]], list[tuple[Array, int]]]


def _jobs(effort: Effort, key: Key) -> list[Job]:
    if effort.n_out * effort.n_in < (_HEAVY_IMPORTANCE if effort.starts else _HEAVY):
        return [Job(effort, key, _REPLICATES)]
    return [Job(effort, (*key, n), _REPLICATES // _PARTS) for n in range(_PARTS)]


def auto_gain(
    problem: Problem, key: Key, tolerance: float, budget: int, spread: Spread | None = None
) -> Estimate:
    """The narrowest interval found within about `budget` model evaluations.

    `spread` does the jobs of each round elsewhere, side by side, which changes no number.
    """
    spent = 0
    effort = _within(_first_effort(problem, tolerance), problem, budget)
    found: list[Estimate] = []
    batches: list[Array] = []
    for attempt in itertools.count():
        jobs = _jobs(effort, (*key, attempt))
        for rows, count in spread(jobs) if spread else (job.run(problem) for job in jobs):
            batches.append(rows)
            spent += count
        bounds = np.concatenate(batches)
        found.append(_interval(bounds))
        if half_width(found[-1]) <= tolerance:
            break
        following = _more(effort, bounds, found[-1], tolerance, problem.columns)
        if following is None:
            break
        if spent + _REPLICATES * following.predictions(problem) * problem.experiments > budget:
            break
        effort, batches = following, batches if following == effort else []
    best = min(found, key=half_width)
    # A dozen Sobol replicates can be skewed, so a far narrower interval than asked is not claimed.
    least = _NARROWEST * tolerance
    best = best._replace(
        lower=min(best.lower, best.eig - least), upper=max(best.upper, best.eig + least)
    )
    # A gain is never negative, though a difference of terms can come out so.
    return best._replace(
        eig=max(best.eig, 0.0),
        lower=max(best.lower, 0.0),
        upper=max(best.upper, 0.0),
        converged=half_width(best) <= tolerance,
    )
