"""What a member of an ensemble maximises, and how much it may spend on that."""

import math
from dataclasses import dataclass
from typing import Protocol

from hpcoed.numerics import Array
from hpcoed.numerics.gain import prior_bounds
from hpcoed.numerics.gain.auto import Effort
from hpcoed.numerics.gain.nested import Nested, nested_gain
from hpcoed.numerics.gain.problem import Problem
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.sampling import Key
from hpcoed.numerics.search.region import Candidate, Region

_PRIOR_SAMPLES = 1024
_IMPORTANCE = Effort(1, 32, 4)
_SAMPLES_FOR_EACH_EXPERIMENT = 5000  # outer ones, in the default budget
_CALLS_FOR_EACH_EXPERIMENT = 39  # into which a member's budget is divided
_FEWEST_OUTER, _NOISY_OUTER = 4, 16
_PAIRS_IN_TASK = 2 * 10**8  # of outer and inner samples
_OUTER_OVERHEAD = 100  # outer samples that cost as much as setting a call up


class Landscape(Protocol):
    """The gain's problem and the price, at every design."""

    @property
    def region(self) -> Region: ...

    def problem(self, candidate: Candidate) -> Problem: ...

    def price(self, candidate: Candidate) -> float:
        """In nats."""

    def spread_settings(self, key: Key) -> Array:
        """Allowed single experiments (settings, variables), of which any first few are spread."""

    def centre_slopes(
        self, candidate: Candidate, xi: Array, centre: Array, variable: int
    ) -> Array | None:
        """∂ centre / ∂ setting (samples, columns) in each column's own experiment, if known."""


@dataclass(frozen=True)
class Settings:
    """What the user chose."""

    method: str
    nested: Nested | None  # the search's own estimator
    budget: int | None
    calls_in_task: int  # at most


@dataclass(frozen=True)
class Search:
    """What all the members of an ensemble share."""

    landscape: Landscape
    method: str
    effort: Effort
    nested: Nested | None  # what a noisy method calls, if not a replicate of `effort`
    budget: int  # outer samples for each member
    calls_in_task: int

    def gain(self, candidate: Candidate, effort: Effort, key: Key) -> float:
        """One estimate of U, on the samples of this key."""
        problem = self.landscape.problem(candidate)
        if nested := self.nested:
            return nested_gain(problem, key, nested.n_out, nested.n_in, nested.reuse).eig
        if smooth(problem, effort):
            xi, normals = prior_bounds.draw_sets(problem, key, effort.n_out, effort.n_in, 1)
            return prior_bounds.lower_bound(problem, problem.centres(xi[0]), normals[0])
        return float(effort.bounds(problem, key, 1)[0, 0])


def smooth(problem: Problem, effort: Effort) -> bool:
    """Does the objective have a derivative in closed form?"""
    return not effort.starts and len(problem.terms) == 1 and isinstance(problem.noise, Gaussian)


def plan_search(
    landscape: Landscape, settings: Settings, start: Candidate, importance: bool
) -> Search:
    """Sizes for a search among designs like `start`, on prior or on importance samples."""
    noisy, nested = settings.method != "gradient", settings.nested
    effort = _IMPORTANCE if importance else Effort(1, _PRIOR_SAMPLES)
    calls_for_slopes = (
        1 if smooth(landscape.problem(start), effort) else 1 + 2 * start.settings.size
    )
    work = max(len(start.settings), 2) * calls_for_slopes

    budget = settings.budget
    if budget is None:
        budget = _SAMPLES_FOR_EACH_EXPERIMENT * work
        if importance:  # its samples are dearer, and quieter
            budget //= 2
    affordable = max(budget / (_CALLS_FOR_EACH_EXPERIMENT * work), _FEWEST_OUTER)
    n_out = _NOISY_OUTER if noisy else 2 ** int(math.log2(affordable))
    n_out = min(n_out, budget, _PRIOR_SAMPLES)
    if nested:
        n_out = nested.n_out if noisy else min(nested.n_out, n_out)
        if noisy or not importance:
            effort = Effort(1, max(nested.n_in, n_out))
    effort = Effort(n_out, effort.n_in, effort.starts)

    pairs = effort.n_in * max(n_out, _OUTER_OVERHEAD)
    calls = max(1, min(settings.calls_in_task, _PAIRS_IN_TASK // pairs))
    return Search(landscape, settings.method, effort, nested if noisy else None, budget, calls)
