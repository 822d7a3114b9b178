"""Predictions at given experiments, from the full model or a surrogate alike."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcoed.numerics import Array, linear
from hpcoed.numerics.chaos.expansion import Basis, Collapser, Expansion
from hpcoed.numerics.chaos.patch import Cut
from hpcoed.numerics.chaos.thinning import visible_terms
from hpcoed.numerics.noise.base import Predict
from hpcoed.numerics.priors import Space
from hpcoed.numerics.sampling import generator
from hpcoed.problem.solves import Solver
from hpcoed.problem.summaries import SurrogateSummary
from hpcoed.problem.sweeps import Sweeper
from hpcoed.problem.variables import Variables, matching_rows
from hpcoed.storage.outputs import StepResult
from hpcoed.study.experiments import Experiments, Points

_THINNING_POINTS = 2048
_NUMBERS_AT_ONCE = 2**23


class Polynomial:
    """A surrogate step's expansion. A local one has outputs for each `fixed` experiment."""

    def __init__(self, name: str, variables: Variables, result: StepResult) -> None:
        tables, self.name, self.variables = result.tables, name, variables
        self.summary = SurrogateSummary.model_validate(result.summary)
        self.observables = list(self.summary.error)
        self._column = {observable: k for k, observable in enumerate(self.observables)}
        local = "experiments" in tables
        self.fixed = Experiments.from_rows(tables["experiments"].values) if local else None
        self.coordinates = variables.coordinates if local else variables.with_design()
        coefficients = tables["coefficients"].values
        logarithmic = np.isin(self.observables, self.summary.logarithmic)
        self.expansion = Expansion(
            Basis(self.coordinates.space.axes, tables["degrees"].values),
            coefficients.reshape(len(coefficients), -1),
            np.tile(logarithmic, coefficients.shape[1]),
        )
        self._collapsers: dict[tuple[str, ...], Collapser] = {}
        self.missed = (
            tables["missed"].values[0] if "missed" in tables else np.zeros(len(self.observables))
        )
        self.cut: Cut | None = None
        if (
            "tried" in tables
            and not (worked := ~np.isnan(tables["found"].values).any((1, 2))).all()
        ):
            self.cut = Cut(tables["tried"].values, worked)

    def columns(self, observables: Sequence[str]) -> Array:
        return np.array([self._column[name] for name in observables])

    def require_covered(self, experiments: Experiments, key: str) -> None:
        self.variables.require_covered(
            self.name, self.fixed, experiments, lambda row: f"{key}, experiment {row + 1}"
        )

    def thinned(self, observables: Sequence[str]) -> "Polynomial":
        """Without the terms that these observables' noise hides, anywhere in the priors."""
        if self.fixed is not None:
            return self
        whole, space, thin = self.expansion, self.coordinates.space, copy.copy(self)
        xi = space.quantile(generator(("thinning",)).random((_THINNING_POINTS, space.size)))
        part = whole.part(self.columns(observables))
        noise = self.variables.noise(observables)
        terms = visible_terms(part, len(self.variables.parameters), noise, xi)
        basis = Basis(space.axes, whole.basis.degrees[terms])
        thin.expansion = Expansion(basis, whole.coefficients[terms], whole.logarithmic)
        thin._collapsers = {}
        return thin

    def __call__(self, points: Points) -> Array:
        """Like a model's solve, for this surrogate's observables."""
        xi = self.coordinates.standard(points.inputs if self.fixed is None else points.parameters)
        values = self.cut.applied(xi, self.expansion(xi)) if self.cut else self.expansion(xi)
        if self.fixed is None:
            return values
        values = values.reshape(len(points), len(self.fixed), -1)
        return values[np.arange(len(points)), matching_rows(self.fixed, points.experiments)]

    def at(
        self, experiments: Experiments, observables: Sequence[str], derivative: int = -1
    ) -> Expansion:
        """An expansion in the parameters alone; or its polynomials' slope in one variable."""
        columns = self.columns(observables)
        size = len(self.variables.parameters)
        if self.fixed is not None:
            rows = matching_rows(self.fixed, experiments)
            return self.expansion.part((rows[:, None] * len(self.observables) + columns).ravel())
        if tuple(observables) not in self._collapsers:
            self._collapsers[tuple(observables)] = Collapser(self.expansion.part(columns), size)
        centre, scale = self.coordinates.centre[size:], self.coordinates.scale[size:]
        collapse = self._collapsers[tuple(observables)]
        return collapse((experiments.settings - centre) / scale, derivative)


Source = Polynomial | Solver


@dataclass(frozen=True)
class Response:
    """ξ to each observable of each experiment, point by point.

    The coordinates from `first_offset` on say how far each `inexact` condition missed its setting.
    """

    source: Source
    variables: Variables
    experiments: Experiments
    observables: Sequence[str]
    inexact: Array
    first_offset: int

    def __call__(self, xi: Array) -> Array:
        if not len(xi):
            return np.zeros((0, len(self.experiments) * len(self.observables)))
        experiments, which = self._solved_at
        if (
            len(xi) > 1
            and len(xi) * len(experiments) * len(self.variables.parameters) > _NUMBERS_AT_ONCE
        ):
            return np.vstack([self(half) for half in np.array_split(xi, 2)])
        parameters = self.variables.coordinates.values(xi[:, : len(self.variables.parameters)])
        points = Points.crossed(parameters, experiments)
        for n, k in enumerate(self.inexact):
            misses = xi[:, self.first_offset + n :: len(self.inexact)][:, : len(experiments)]
            points.experiments.settings[:, k] += self.variables.tolerance[k] * misses.T.ravel()
        values = self.source(points)[:, self._columns].reshape(len(experiments), len(xi), -1)
        return values[which].swapaxes(0, 1).reshape(len(xi), -1)

    def with_slopes(self, xi: Array, space: Space) -> tuple[Array, Array]:
        if not isinstance(self.source, Sweeper) or len(self.inexact):
            return linear.by_differences(self, xi, space)
        (experiments, which), coordinates = self._solved_at, self.variables.coordinates
        parameters = coordinates.values(xi)
        scale = coordinates.stretch(parameters[0])
        found = self.source.with_slopes(
            Points.crossed(parameters, experiments), self._columns, scale
        )
        values, slopes = (
            part.reshape(len(experiments), len(xi), *part.shape[1:])[which].swapaxes(0, 1)
            for part in found
        )
        slopes = slopes.reshape(len(xi), -1, space.size)
        return values.reshape(len(xi), -1), coordinates.in_standard(slopes, parameters[:, None])

    @functools.cached_property
    def _columns(self) -> Array:
        names = self.source if isinstance(self.source, Polynomial) else self.variables
        return names.columns(self.observables)

    @functools.cached_property
    def _solved_at(self) -> tuple[Experiments, Array | slice]:
        """Repeats of an experiment share their solves, unless each can miss in its own way."""
        if len(self.experiments) > 1 and not len(self.inexact):
            return self.experiments.distinct()
        return self.experiments, slice(None)


_EXACT = np.zeros(0, int)


def response(
    source: Source,
    variables: Variables,
    experiments: Experiments,
    observables: Sequence[str],
    inexact: Array = _EXACT,
    first_offset: int = 0,
) -> Predict:
    if isinstance(source, Polynomial) and not (len(inexact) or source.cut):
        return source.at(experiments, observables)
    return Response(source, variables, experiments, observables, inexact, first_offset)


@dataclass(frozen=True)
class _SideBySide:
    parts: Sequence[Predict]
    columns: Array | slice

    def __call__(self, xi: Array) -> Array:
        return np.hstack([part(xi) for part in self.parts])[:, self.columns]

    def with_slopes(self, xi: Array, space: Space) -> tuple[Array, Array]:
        values, slopes = zip(
            *(linear.with_slopes(part, xi, space) for part in self.parts), strict=True
        )
        return np.hstack(values)[:, self.columns], np.hstack(slopes)[:, self.columns]


@dataclass(frozen=True)
class _Sizes:
    variables: Variables

    def __call__(self, xi: Array) -> Array:
        values = self.variables.coordinates.values(xi[:, : len(self.variables.parameters)])
        return values[:, self.variables.carriers]


def carrying_sizes(predict: Predict, variables: Variables) -> Predict:
    """With the parameters that are sizes of the noise in its last columns."""
    return side_by_side([predict, _Sizes(variables)]) if variables.carriers else predict


def side_by_side(parts: Sequence[Predict], columns: Array | None = None) -> Predict:
    """Some columns of several predictions. Expansions stay one, which keeps chains compiled."""
    expansions = [part for part in parts if isinstance(part, Expansion)]
    if len(expansions) < len(parts):
        return _SideBySide(parts, slice(None) if columns is None else columns)
    joined = Expansion.joined(expansions) if len(parts) > 1 else expansions[0]
    return joined if columns is None else joined.part(columns)
