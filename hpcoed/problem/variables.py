"""A study's parameters, design variables and noise, as the numerics take them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcoed.errors import InputError
from hpcoed.numerics import Array
from hpcoed.numerics.noise.base import Noise
from hpcoed.numerics.priors import Axis, Coordinates, Warp, mixing_matrix
from hpcoed.problem.noises import Noises, correlation_of
from hpcoed.storage.outputs import Table, apart_from
from hpcoed.study.experiments import Experiments
from hpcoed.study.schema.parameters import Parameter
from hpcoed.study.study_file import StudyFile

_ROUNDING = 1e-6  # of a range, or of a value: what typing a number may lose


def _marginal(parameter: Parameter) -> tuple[Axis, float, float, bool]:
    prior = parameter.prior
    if prior.kind == "normal":
        return Axis(True, *prior.limits), prior.mean, prior.sd, False
    if prior.kind == "lognormal":
        return Axis(True, -math.inf, math.inf), prior.mu, prior.sigma, True
    if prior.kind == "gamma":
        return Axis(True, -math.inf, math.inf), 0.0, prior.scale, False
    if prior.kind in ("beta", "triangular"):
        return Axis(True, -math.inf, math.inf), prior.low, prior.high - prior.low, False
    logarithmic = prior.kind == "loguniform"
    low, high = (math.log(end) if logarithmic else end for end in (prior.low, prior.high))
    return Axis(), (low + high) / 2, (high - low) / 2, logarithmic


def _warp(parameter: Parameter) -> Warp | None:
    prior = parameter.prior
    if prior.kind == "beta":
        return Warp("beta", (prior.a, prior.b))
    if prior.kind == "gamma":
        return Warp("gamma", (prior.shape,))
    if prior.kind == "triangular":
        return Warp("triang", ((prior.mode - prior.low) / (prior.high - prior.low),))
    return None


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
        self.observables = list(study.observables)
        self._units = study.written.units() | study.units()
        self.nuisance = np.array([p.nuisance for p in study.parameters.values()], bool)
        marginals = map(_marginal, study.parameters.values())
        correlation = correlation_of(self.parameters, study.correlations.parameters)
        axes, centre, scale, logarithmic = [*zip(*marginals, strict=True)] or [()] * 4
        mixing = mixing_matrix(correlation.matrix.toarray(), self.nuisance) if correlation else None
        warps = {k: warp for k, warp in enumerate(map(_warp, study.parameters.values())) if warp}
        self.coordinates = Coordinates(axes, centre, scale, logarithmic, mixing, warps)
        design = study.design.values()
        self.low, self.high = np.array([v.range for v in design], float).reshape(-1, 2).T
        self.tolerance = np.array([v.tolerance for v in design], float)
        self.recorded = np.array([v.recorded for v in design], bool)
        self.levels = [np.unique(v.levels).astype(float) if v.levels else None for v in design]
        self.written = study.written.design
        self.categories = {name: v.categories for name, v in self.written.items() if v.categories}
        self.times = [self.design.index(name) for name in study.times]
        self.spacing = max((v.spacing for v in design), default=0.0)
        self.noises = Noises(study)
        self.carriers = [self.parameters.index(name) for name in self.noises.carriers]
        self._column = {name: k for k, name in enumerate(self.observables)}

    def units(self, names: Sequence[str]) -> list[str]:
        return [self._units.get(name, "") for name in names]

    def own(self, *columns: str) -> list[str]:
        """Names for columns of ours beside the user's variables."""
        return [apart_from(self._units, name) for name in columns]

    def table(self, values: Array, columns: list[str], **more: Any) -> Table:
        words = {name: self.categories[name] for name in columns if name in self.categories}
        return Table(values, columns, self.units(columns), **more, words=words)

    def experiments_table(self, experiments: Experiments) -> Table:
        return self.table(experiments.as_rows(), self.design + self.own("case"), csv=False)

    def columns(self, observables: Sequence[str]) -> Array:
        return np.array([self._column[name] for name in observables])

    def noise(self, observables: Sequence[str]) -> Noise:
        """Of one experiment, at typical sizes: a yardstick for other errors."""
        return self.noises.of_one(observables).sized(self.typical[0, self.carriers]).noise()

    def with_design(self) -> Coordinates:
        """The parameters, then every condition that an experiment can really have."""
        return self.coordinates.with_box(self.low - self.tolerance, self.high + self.tolerance)

    def experiments(self, design: Sequence[Any]) -> Experiments:
        """From a design as a study writes it."""
        settings: list[list[float]] = [[] for _ in design]
        for numbers, row in zip(settings, design, strict=True):
            for name, variable in self.written.items():
                value = row.get(name, variable.at)
                numbers += (
                    sorted(value)
                    if variable.samples
                    else [variable.categories.index(value) if variable.categories else value]
                )
        return Experiments.designed(np.array(settings, float))

    @property
    def _gaps(self) -> Array:
        """What the spacing adds to each of a run's times, if they can lie anywhere."""
        free = bool(self.times) and self.levels[self.times[0]] is None
        return self.spacing * np.arange(len(self.times)) * free

    def in_unit_box(self, experiments: Experiments) -> Array:
        """The inverse of `experiments_at`."""
        values, span = experiments.settings - self.low, self.high - self.low
        if self.times:
            values[:, self.times] -= self._gaps
            span[self.times] = np.maximum(span[self.times] - self._gaps[-1], 1e-300)
        return values / span

    def experiments_at(self, settings: Array) -> Experiments:
        """From the unit box, every point of which keeps a run's times in order and apart."""
        values = np.where(settings >= 1, self.high, self.low + settings * (self.high - self.low))
        if self.times and self._gaps.any():
            low, high = self.low[self.times], self.high[self.times]
            spaced = (
                low + np.sort(settings[:, self.times]) * (high - low - self._gaps[-1]) + self._gaps
            )
            values[:, self.times] = np.minimum(spaced, high)
        values = self.listed(values, exactly=True)
        values[:, self.times] = np.sort(values[:, self.times])
        return Experiments.designed(values)

    def listed(self, settings: Array, exactly: bool = False) -> Array:
        """Each moved to the nearest listed value; or, unless `exactly`, to within its tolerance."""
        for k, levels in enumerate(self.levels):
            if levels is not None:
                nearest = levels[np.abs(settings[:, k, None] - levels).argmin(1)]
                slack = self.tolerance[k] * (not exactly)
                settings[:, k] = np.clip(settings[:, k], nearest - slack, nearest + slack)
        return settings

    def is_listed(self, size: int) -> Array:
        """For the `size` parameters and design variables."""
        return np.array(
            [False] * (size - len(self.levels)) + [levels is not None for levels in self.levels]
        )

    @property
    def middle(self) -> Experiments:
        return self.experiments_at(np.full((1, len(self.design)), 0.5))

    @property
    def typical(self) -> Array:
        """The priors' medians, as one row of parameters."""
        return self.coordinates.values(self.coordinates.space.median)[None]

    def as_design(self, experiments: Experiments) -> list[dict[str, Any]]:
        """The inverse of `experiments`."""
        design: list[dict[str, Any]] = [{} for _ in range(len(experiments))]
        for row, numbers in zip(design, map(iter, experiments.settings.tolist()), strict=True):
            for name, variable in self.written.items():
                value: Any = [next(numbers) for _ in range(variable.samples)] or next(numbers)
                row[name] = variable.categories[round(value)] if variable.categories else value
        return design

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
