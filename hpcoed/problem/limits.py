"""A step's constraints, costs and allowed settings, as a region for the search."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from hpcoed.errors import KeyProblem
from hpcoed.numerics import Array
from hpcoed.numerics.sampling import Key, generator, sobol
from hpcoed.numerics.search.region import Candidate, Region
from hpcoed.problem.variables import Variables
from hpcoed.study.experiments import Experiments
from hpcoed.study.formulas import Constraint, Formula
from hpcoed.study.steps.optimize import Optimize
from hpcoed.study.steps.scan import Scan
from hpcoed.study.study_file import StudyFile

_TRIED = 4096  # settings among which allowed ones are sought
_THIN = 0.02  # of the box
_SPREAD, _FEWEST_SPREAD = 256, 32


class Limits:
    def __init__(self, study: StudyFile, variables: Variables, step: Any) -> None:
        self.variables, self.step, self.key = variables, step, step.key
        self._constraints = [Constraint(text, variables.written) for text in step.constraints]
        self._cost = Formula(getattr(step, "cost", None) or 0, variables.written)
        self._prices = np.array([study.observables[name].cost for name in step.observables or ()])
        self.priced = bool(getattr(step, "cost", None) or self._prices.any())
        # The unit box keeps a run's times apart, unless they are listed.
        self._apart = bool(variables.spacing) and variables.levels[variables.times[0]] is not None
        span = variables.high - variables.low
        levels = tuple(
            None if values is None else (values - variables.low[k]) / span[k]
            for k, values in enumerate(variables.levels)
        )
        most, choose = getattr(step, "max_cost", None), getattr(step, "choose", None)
        self.region = Region(
            levels,
            self._margins,
            self.cost,
            most,
            len(self._prices),
            choose,
            times=tuple(variables.times),
        )
        if self._constraints:
            margins = self._margins(self.region.snap(self._tried))
            pairs = itertools.combinations(range(margins.shape[1]), 2)
            opposed = tuple(
                (a, b) for a, b in pairs if np.allclose(margins[:, a], -margins[:, b], 0, 1e-9)
            )
            thin = bool(opposed) or np.all(margins >= 0, axis=1).mean() < _THIN
            self.region = replace(self.region, thin=bool(thin), opposed=opposed)

    def _named(self, settings: Array) -> dict[str, Array]:
        return self._by_name(self.variables.experiments_at(settings).settings)

    def _by_name(self, values: Array) -> dict[str, Array]:
        """Each as (1, experiments), or with a row for each of a run's times."""
        ends = np.cumsum([variable.samples or 1 for variable in self.variables.written.values()])
        return dict(zip(self.variables.written, np.split(values.T, ends[:-1]), strict=True))

    def _raw_margins(self, settings: Array) -> Array:
        values = self.variables.experiments_at(settings).settings
        named, ones = self._by_name(values), np.ones((1, len(settings)))
        margins = [m * ones for c in self._constraints for m in c.margins(named)]
        if self._apart:
            margins.append(np.diff(values[:, self.variables.times]).T - self.variables.spacing)
        return np.vstack(margins).T

    @functools.cached_property
    def _tried(self) -> Array:
        """Random settings, some of them on the box's faces, where a narrow region may lie."""
        u = generator(("limits",)).uniform(-0.1, 1.1, (_TRIED, len(self.variables.design)))
        return np.clip(u, 0, 1)

    @functools.cached_property
    def _margin_sizes(self) -> Array:
        margins = np.abs(np.nan_to_num(self._raw_margins(self._tried), posinf=0, neginf=0))
        return np.where(margins.any(0), margins.mean(0), 1.0)

    def _margins(self, settings: Array) -> Array:
        if not (self._constraints or self._apart):
            return np.zeros((len(settings), 0))
        return np.nan_to_num(self._raw_margins(settings) / self._margin_sizes, nan=-1.0)

    def _own_costs(self, settings: Array) -> Array:
        """A run costs by its last time."""
        each = (self._cost(self._named(settings)) * np.ones((1, len(settings))))[-1]
        if not np.isfinite(each).all():
            raise KeyProblem(f"{self.key}.cost", "it is not a number at every setting. Correct it.")
        return each

    def each_cost(self, settings: Array) -> Array:
        """With every observable measured."""
        return (
            self._own_costs(settings) + self._prices.sum()
            if self.priced
            else np.zeros(len(settings))
        )

    def cost(self, candidate: Candidate) -> float:
        if not self.priced:
            return 0.0
        return float(
            np.sum(self._own_costs(candidate.settings) + self._prices[candidate.measured].sum())
        )

    def _none_allowed(self) -> KeyProblem:
        return KeyProblem(f"{self.key}.constraints", "no setting tried meets them all. Loosen one.")

    @functools.cached_property
    def spare(self) -> Array:
        """Allowed settings, to mend a start with."""
        spare = self.region.allowed_settings(self._tried)
        if not len(spare):
            raise self._none_allowed()
        return spare

    def spread_settings(self, key: Key) -> Array:
        """Allowed settings, of which any first few are spread evenly."""
        spread = self.region.allowed_settings(sobol(key, _SPREAD, len(self.variables.design))[0])
        return spread if len(spread) >= _FEWEST_SPREAD else self.spare

    def start(self, u: Array, key: Key) -> Candidate | None:
        return self.region.start(u, self.spare, generator(key))

    def starts(self, key: Key, members: int, count: int) -> list[Candidate]:
        """Allowed designs of `count` experiments, from a Sobol design in the unit box."""
        shape = count, len(self.variables.design)
        spread = sobol((*key, "starts"), members, shape[0] * shape[1])[0]
        fallback = self.start(np.full(shape, 0.5), ("limits",))
        assert fallback, "the count is affordable"
        starts = (self.start(u.reshape(shape), (*key, "start", m)) for m, u in enumerate(spread))
        return [start or fallback for start in starts]

    def affordable_counts(self) -> list[int]:
        assert isinstance(self.step, Optimize)
        middle = np.full((1, len(self.variables.design)), 0.5)
        self.cost(Candidate(self.spare, np.ones(len(self._prices), bool)))
        counts = [n for n in self.step.counts if self.start(middle.repeat(n, 0), ("limits",))]
        if not counts:
            cause = f"{self.step.counts[0]} experiments cost more than this. Raise it, or do fewer."
            raise KeyProblem(f"{self.key}.max_cost", cause)
        return counts

    def grid(self) -> list[Experiments]:
        """A scan's designs. Experiments are interchangeable, so each set of them comes once."""
        assert isinstance(self.step, Scan) and self.step.grid
        variables, axes = self.variables, list[Any]()
        for name, variable in variables.written.items():
            (low, high), count = variable.range, self.step.grid[name]
            even = np.linspace(low, high, count) if count > 1 else [(low + high) / 2]
            # Rounded, so that a grid holds 0.6 where its user expects 0.6.
            levels = sorted(set(variable.levels)) or [float(f"{value:.14g}") for value in even]
            runs = itertools.combinations(levels, variable.samples or 1)
            axes.append(
                [run for run in runs if np.all(np.diff(run) >= variable.spacing * (1 - 1e-9))]
            )
        values = np.array([sum(parts, ()) for parts in itertools.product(*axes)], float).reshape(
            -1, len(variables.design)
        )
        settings = variables.in_unit_box(Experiments.designed(values))
        values = values[np.all(self._margins(settings) >= -1e-9, axis=1)]
        if not len(values):
            raise self._none_allowed()
        sets = itertools.combinations_with_replacement(values, self.step.experiments)
        return [Experiments.designed(np.array(chosen)) for chosen in sets]
