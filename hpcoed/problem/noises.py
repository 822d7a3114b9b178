"""A study's noise, as the table of errors of any measurements."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.noise.correlation import Correlation
from hpcoed.numerics.noise.table import NO_ERROR, ErrorTable
from hpcoed.study.schema.observables import NoiseModel, Observable
from hpcoed.study.study_file import StudyFile


def correlation_of(names: list[str], pairs: list[tuple[str, str, float]]) -> Correlation | None:
    place = {name: k for k, name in enumerate(names)}
    return Correlation.of_pairs(len(names), [(place[a], place[b], value) for a, b, value in pairs])


def _row(observable: Observable, noise: NoiseModel, carriers: list[str]) -> dict[str, Any]:
    sizes = noise.sizes | {"absolute": noise.absolute or noise.log}
    sizes["discrepancy"] = observable.discrepancy and observable.discrepancy.sd
    row = NO_ERROR | {"logarithmic": bool(noise.log), "in variance": noise.combine == "variance"}
    for name, size in sizes.items():
        if size and name in row:
            row |= {f"{name} from": carriers.index(size)} if isinstance(size, str) else {name: size}
    return row | {"trials": float(noise.trials or math.inf) if noise.counts else 0.0}


def on_scale(table: ErrorTable, values: Array) -> Array:
    """Data in the study's units, (..., measurements), on the noise's scale."""
    with np.errstate(all="ignore"):
        scaled = np.where(table["logarithmic"], np.log(np.maximum(values, 0)), values)
    return scaled / np.where(np.isinf(table["trials"]), 1, np.maximum(table["trials"], 1))


def in_units(table: ErrorTable | dict[str, Array], data: Array) -> Array:
    """The inverse of `on_scale`."""
    with np.errstate(over="ignore"):
        values = np.where(table["logarithmic"], np.exp(data), data)
    return values * np.where(np.isinf(table["trials"]), 1, np.maximum(table["trials"], 1))


def _limit(table: ErrorTable, bound: Array, side: int) -> Array:
    """A count that is beyond its bound is a whole number past it."""
    return on_scale(
        table, np.where(table["trials"] > 0, side * (np.floor(side * bound) + 1), bound)
    )


def with_data(table: ErrorTable, values: Array, beyond: Array) -> tuple[ErrorTable, Array]:
    """The table, with limits only where these values are beyond one; and the values as data."""
    data, limits = on_scale(table, values), {}
    for name, side in (("low", -1), ("high", 1)):
        limit = np.where(beyond == side, _limit(table, values, side), table[name])
        past = (beyond == side) | ((side * data >= side * limit) & (beyond == 0))
        data, limits[name] = np.where(past, limit, data), np.where(past, limit, side * np.inf)
    return table.having(**limits), data


class Noises:
    def __init__(self, study: StudyFile) -> None:
        self._observables, self._design = study.observables, list(study.design)
        self._column = {name: k for k, name in enumerate(study.observables)}
        written = {name: k for k, name in enumerate(study.written.observables)}
        self._process = {name: written[study.written_name(name)] for name in study.observables}
        self._correlation = correlation_of(list(study.observables), study.correlations.observables)
        # In an order that every rival has.
        self.carriers = sorted(study.noise_parameters)
        self._lengths = {name: self._lengths_of(study, name) for name in study.observables}
        self._made: dict[tuple[str, ...], ErrorTable] = {}

    def _lengths_of(self, study: StudyFile, name: str) -> dict[int, tuple[int, float]]:
        """For each variable as written: where it is among the settings, and its length."""
        discrepancy, found = study.observables[name].discrepancy, {}
        for variable, length in discrepancy.length.items() if discrepancy else ():
            own = variable if variable in study.design else study.time_of(name) or study.times[-1]
            found[list(study.written.design).index(variable)] = self._design.index(own), length
        return found

    def of_one(self, names: Sequence[str], instead: NoiseModel | None = None) -> ErrorTable:
        """Of one experiment, wherever it is."""
        if not instead and tuple(names) in self._made:
            return self._made[tuple(names)]
        observables: list[Any] = [
            Observable(noise=instead) if instead else self._observables[n] for n in names
        ]
        rows = [_row(observable, observable.noise, self.carriers) for observable in observables]
        columns = {key: np.array([row[key] for row in rows]) for key in NO_ERROR}
        columns["process"] = np.array([self._process[name] for name in names])
        correlation = (
            None
            if instead
            else self._correlation
            and self._correlation.part(np.array([self._column[n] for n in names]))
        )
        axes = max((axis + 1 for lengths in self._lengths.values() for axis in lengths), default=0)
        table = ErrorTable(columns, np.zeros((len(names), axes)), correlation, len(self.carriers))
        for name, side in (("low", -1), ("high", 1)):
            bounds = np.array([getattr(o.readable, name, None) for o in observables], float)
            table = table.having(
                **{name: np.where(np.isnan(bounds), side * np.inf, _limit(table, bounds, side))}
            )
        return table if instead else self._made.setdefault(tuple(names), table)

    def placed(self, names: Sequence[str]) -> bool:
        """Does their noise depend on the experiments' settings?"""
        return any(self._lengths[name] for name in names)

    def of(self, names: Sequence[str], settings: Array) -> ErrorTable:
        """Of each of these observables at the first row of settings, then at the second."""
        table = self.of_one(names).repeated(len(settings))
        position = (
            table.position.reshape(len(settings), len(names), -1)
            if table.position.size
            else table.position
        )
        for k, name in enumerate(names):
            for axis, (variable, length) in self._lengths[name].items():
                position[:, k, axis] = settings[:, variable] / length
        return replace(table, position=position.reshape(table.position.shape))
