"""What a member of an ensemble maximises, and how much it may spend on that."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from hpcoed.numerics import Array
from hpcoed.numerics.gain import linearised, prior_bounds
from hpcoed.numerics.gain.auto import Effort
from hpcoed.numerics.gain.nested import Nested, nested_gain
from hpcoed.numerics.gain.problem import Problem
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.sampling import Key, sobol
from hpcoed.numerics.search.region import Candidate, Region

LINEARISED = "linearised"  # the method of a search on tangents
_TANGENTS, _LINEARISED_CALLS = 64, 40  # samples; for each setting
_PRIOR_SAMPLES = 1024
_MOST_PREDICTED = 2**21  # numbers in those
_IMPORTANCE = Effort(1, 32, 4)
_SAMPLES_FOR_EACH_EXPERIMENT = 5000  # outer ones, in the default budget
_CALLS_FOR_EACH_EXPERIMENT = 39  # into which a member's budget is divided
_FEWEST_CALLS, _FEWEST_INNER = 60, 8  # under a cap on solves: for each setting; samples
_FEWEST_OUTER, _NOISY_OUTER = 4, 16
_USUAL_SCREENING, _USUAL_CLIMB = 30, 8  # calls; the second for each variable
_DEARER_IF_CONDITIONAL = 8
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
        self, candidate: Candidate, problem: Problem, xi: Array, centre: Array, variable: int
    ) -> Array | None:
        """∂ centre / ∂ setting (samples, columns) in each column's own experiment, if known."""


@dataclass(frozen=True)
class Settings:
    """What the user chose."""

    method: str
    nested: Nested | None  # the search's own estimator
    budget: int | None
    calls_in_task: int  # at most
    solves: int | None = None  # of the model, at most, for each member
    exact: bool = False  # are the predictions cheap, and free of a solver's noise?


@dataclass(frozen=True)
class Search:
    """What all the members of an ensemble share."""

    landscape: Landscape
    method: str
    effort: Effort
    nested: Nested | None  # what a noisy method calls, if not a replicate of `effort`
    budget: int  # outer samples for each member
    calls_in_task: int
    solves: int | None

    def solves_in_call(self, candidate: Candidate, effort: Effort) -> int:
        """At most, for one estimate."""
        problem = self.landscape.problem(candidate)
        each = (
            self.nested.predictions(problem.conditional)
            if self.nested
            else effort.predictions(problem)
        )
        return problem.experiments * each * (2 if effort.starts else 1)  # climbs can be long

    @staticmethod
    def tangent_points(problem: Problem, effort: Effort, key: Key) -> Array:
        """Every member has the same, so that those that agree end at the very same design."""
        return problem.draw(sobol(key[:2], effort.n_out, problem.space.size))[0]

    def gain(self, candidate: Candidate, effort: Effort, key: Key) -> float:
        """One estimate of U, on the samples of this key."""
        problem = self.landscape.problem(candidate)
        if self.method == LINEARISED:
            return linearised.gain(
                problem,
                linearised.scaled_slopes(problem, self.tangent_points(problem, effort, key)),
            )[0]
        if nested := self.nested:
            return nested_gain(problem, key, nested.n_out, nested.n_in, nested.reuse).eig
        if smooth(problem, effort):
            xi, normals = prior_bounds.draw_sets(problem, key, effort.n_out, effort.n_in, 1)
            return prior_bounds.lower_bound(problem, problem.centres(xi[0]), normals[0])
        return float(effort.bounds(problem, key, 1)[0, 0])


def smooth(problem: Problem, effort: Effort) -> bool:
    """Does the objective have a derivative in closed form?"""
    return not effort.starts and len(problem.terms) == 1 and isinstance(problem.noise, Gaussian)


def plan_linearised(landscape: Landscape, start: Candidate) -> Search:
    budget = _TANGENTS * _LINEARISED_CALLS * max(start.settings.size, 4)
    return Search(landscape, LINEARISED, Effort(_TANGENTS, 0), None, budget, 10**5, None)


def plan_search(
    landscape: Landscape, settings: Settings, start: Candidate, importance: bool
) -> Search:
    """Sizes for a search among designs like `start`, on prior or on importance samples."""
    noisy, nested = settings.method != "gradient", settings.nested
    problem = landscape.problem(start)
    fitting = max(min(_PRIOR_SAMPLES, _MOST_PREDICTED // problem.columns), _FEWEST_INNER)
    effort = _IMPORTANCE if importance else Effort(1, fitting)
    calls_for_slopes = 1 if smooth(problem, effort) else 1 + 2 * start.settings.size
    work = max(len(start.settings), 2) * calls_for_slopes

    budget = settings.budget
    if budget is None:
        budget = _SAMPLES_FOR_EACH_EXPERIMENT * work
        if importance:  # its samples are dearer, and quieter
            budget //= 2
    affordable = max(budget / (_CALLS_FOR_EACH_EXPERIMENT * work), _FEWEST_OUTER)
    n_out = _NOISY_OUTER if noisy else 2 ** int(math.log2(affordable))
    n_out = min(n_out, budget, fitting)
    if nested:
        n_out = nested.n_out if noisy else min(nested.n_out, n_out)
        if noisy or not importance:
            effort = Effort(1, max(nested.n_in, n_out))
    effort = Effort(n_out, effort.n_in, effort.starts)
    if settings.solves and not (effort.starts or (noisy and nested)):
        n_in = max(settings.solves // (_FEWEST_CALLS * start.settings.size), _FEWEST_INNER)
        effort = Effort(min(n_out, n_in), min(effort.n_in, n_in))

    pairs = effort.n_in * max(n_out, _OUTER_OVERHEAD)
    calls = max(1, min(settings.calls_in_task, _PAIRS_IN_TASK // pairs))
    nested = nested if noisy else None
    search = Search(landscape, settings.method, effort, nested, budget, calls, settings.solves)
    if noisy and settings.solves:
        affordable = settings.solves // search.solves_in_call(start, effort)
        return replace(search, budget=min(budget, max(affordable, 1) * effort.n_out))
    return search


def usual_predictions(settings: Settings, count: int, variables: int, conditional: bool) -> int:
    """Of one member, for designs of `count` experiments. The gradient method's vary widely."""
    nested = settings.nested
    if settings.method != "gradient":
        calls = (settings.budget or 0) // (nested.n_out if nested else _NOISY_OUTER)
        return calls * (nested.predictions(conditional) if nested else _PRIOR_SAMPLES)
    calls = _USUAL_SCREENING + _USUAL_CLIMB * variables * (1 + 2 * variables)
    each = nested.n_in if nested else _PRIOR_SAMPLES
    return calls * each * (_DEARER_IF_CONDITIONAL * count if conditional else 1)
