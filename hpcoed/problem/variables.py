"""A study's parameters, design variables and noise, as the numerics take them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.numerics.noise.correlation import Correlation
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Axis, Coordinates, mixing_matrix
from hpcoed.storage.outputs import Table, apart_from
from hpcoed.study.experiments import Experiments
from hpcoed.study.schema import NoiseModel, Parameter
from hpcoed.study.study_file import StudyFile

_ROUNDING = 1e-6  # of a range, or of a value: what typing a number may lose


def _marginal(parameter: Parameter) -> tuple[Axis, float, float, bool]:
    prior = parameter.prior
    if prior.kind == "normal":
        return Axis(True, *prior.limits), prior.mean, prior.sd, False
    if prior.kind == "lognormal":
        return Axis(True, -math.inf, math.inf), prior.mu, prior.sigma, True
    logarithmic = prior.kind == "loguniform"
    low, high = (math.log(end) if logarithmic else end for end in (prior.low, prior.high))
    return Axis(), (low + high) / 2, (high - low) / 2, logarithmic


def _correlation(names: list[str], pairs: list[tuple[str, str, float]]) -> Correlation | None:
    place = {name: k for k, name in enumerate(names)}
    return Correlation.of_pairs(len(names), [(place[a], place[b], value) for a, b, value in pairs])


def matching_rows(known: Experiments, experiments: Experiments) -> Array:
    """For each experiment, the nearest row of `known` that is the same but for rounding, or −1."""
    distinct, which = experiments.distinct()
    exact = {row.tobytes(): n for n, row in enumerate(known.as_rows())}
    found = np.array([exact.get(row.tobytes(), -1) for row in distinct.as_rows()])
    for n in np.flatnonzero(found < 0):
        settings = distinct.settings[n]
        apart = (np.abs(known.settings - settings) / (np.abs(settings) + 1e-300)).max(1, initial=0)
        apart[known.case != distinct.case[n]] = np.inf
        found[n] = apart.argmin() if apart.min() <= _ROUNDING else -1
    return found[which]


class Variables:
    def __init__(self, study: StudyFile) -> None:
        self.parameters, self.design = list(study.parameters), list(study.design)
        self.observables, self._units = list(study.observables), study.units()
        self.nuisance = np.array([p.nuisance for p in study.parameters.values()], bool)
        marginals = map(_marginal, study.parameters.values())
        correlation = _correlation(self.parameters, study.correlations.parameters)
        axes, centre, scale, logarithmic = [*zip(*marginals, strict=True)] or [()] * 4
        mixing = mixing_matrix(correlation.matrix.toarray(), self.nuisance) if correlation else None
        self.coordinates = Coordinates(axes, centre, scale, logarithmic, mixing)
        design = study.design.values()
        self.low, self.high = np.array([v.range for v in design], float).reshape(-1, 2).T
        self.tolerance = np.array([v.tolerance for v in design], float)
        self.recorded = np.array([v.recorded for v in design], bool)
        self.levels = [np.unique(v.values) if v.values else None for v in design]
        self._noise = {name: o.noise for name, o in study.observables.items()}
        self._column = {name: k for k, name in enumerate(self.observables)}
        self._correlation = _correlation(self.observables, study.correlations.observables)

    def units(self, names: Sequence[str]) -> list[str]:
        return [self._units.get(name, "") for name in names]

    def own(self, *columns: str) -> list[str]:
        """Names for columns of ours beside the user's variables."""
        return [apart_from(self._units, name) for name in columns]

    def table(self, values: Array, columns: list[str], **more: Any) -> Table:
        return Table(values, columns, self.units(columns), **more)

    def experiments_table(self, experiments: Experiments) -> Table:
        return self.table(experiments.as_rows(), self.design + self.own("case"), csv=False)

    def columns(self, observables: Sequence[str]) -> Array:
        return np.array([self._column[name] for name in observables])

    def noise(self, observables: Sequence[str], instead: NoiseModel | None = None) -> Gaussian:
        """Of one experiment."""
        models: list[Any] = [instead or self._noise[name] for name in observables]
        correlation = None if instead else self._correlation
        return Gaussian(
            np.array([model.relative for model in models]),
            np.array([model.absolute + model.log for model in models]),
            np.array([model.log > 0 for model in models]),
            np.zeros(len(models)),
            correlation and correlation.part(self.columns(observables)),
        )

    def with_design(self) -> Coordinates:
        """The parameters, then every condition that an experiment can really have."""
        return self.coordinates.with_box(self.low - self.tolerance, self.high + self.tolerance)

    def experiments(self, design: Sequence[Any]) -> Experiments:
        """From a design as a study writes it."""
        settings = [[row[name] for name in self.design] for row in design]
        return Experiments.designed(np.array(settings, float))

    def experiments_at(self, settings: Array) -> Experiments:
        """From the unit box."""
        values = np.where(settings >= 1, self.high, self.low + settings * (self.high - self.low))
        for k, levels in enumerate(self.levels):
            if levels is not None:
                values[:, k] = levels[np.abs(values[:, k, None] - levels).argmin(1)]
        return Experiments.designed(values)

    @property
    def middle(self) -> Experiments:
        return self.experiments_at(np.full((1, len(self.design)), 0.5))

    @property
    def typical(self) -> Array:
        """The priors' medians, as one row of parameters."""
        return self.coordinates.values(self.coordinates.space.median)[None]

    def as_design(self, experiments: Experiments) -> list[dict[str, float]]:
        return [dict(zip(self.design, row, strict=True)) for row in experiments.settings.tolist()]

    def outside_prior(self, parameters: Array) -> Array:
        xi, space = self.coordinates.standard(parameters), self.coordinates.space
        return ~np.all((xi >= space.low - _ROUNDING) & (xi <= space.high + _ROUNDING), axis=1)

    def require_covered(
        self,
        surrogate: str,
        fixed: Experiments | None,
        experiments: Experiments,
        where: Callable[[int], str],
    ) -> None:
        """A polynomial is worthless outside its box, so that is refused."""
        if fixed is not None:
            outside = matching_rows(fixed, experiments) < 0
            cause, fix = "is not an experiment of", "Put it in that step's `at`"
        else:
            reach = self.tolerance * self.recorded + _ROUNDING * (self.high - self.low)
            values = experiments.settings
            inside = (values >= self.low - reach) & (values <= self.high + reach)
            outside = ~inside.all(1) | experiments.from_files
            cause = "is outside the design ranges of"
            fix = "Widen them, build a surrogate with `at` set to these experiments"
        if outside.any():
            message = f"it {cause} the surrogate '{surrogate}'. {fix}, or set using = \"model\"."
            raise InputError(f"{where(int(outside.argmax()))}: {message}")
