"""The compiled engine: lays out memory for the integrator and calls it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcoed.models.kinetics.compiled import wide
from hpcoed.models.kinetics.compiled.equations import ROWS_OF_BULK, ROWS_OF_SPECIES, Mixture
from hpcoed.models.kinetics.compiled.integrator import (
    ROWS_OF_CLOCK,
    Batch,
    Scratch,
    integrate_reactors,
)
from hpcoed.models.kinetics.compiled.rates import ENERGY, ROWS_OF_RATE, A, B
from hpcoed.models.kinetics.compiled.tables import (
    GAS_CONSTANT,
    RATE,
    arrhenius_expressions,
    build_tables,
)
from hpcoed.models.kinetics.features import FIT_POINTS
from hpcoed.models.kinetics.mechanism.pruning import Part
from hpcoed.models.kinetics.reactors import BULK_SIGNALS, RateChange, Reactors
from hpcoed.numerics import Array

RELATIVE_TOLERANCE = 3e-4
_FINE_TOLERANCE, _MOST_DOUBT = 1e-5, 1e-3
_ABSOLUTE_TOLERANCE = 1e-13  # in mole fraction: the radicals that seed ignition are this scarce
_MOST_STEPS = 6000


class CompiledEngine:
    def __init__(self, gas: Any, part: Part, changes: Sequence[RateChange]) -> None:
        self.tables, self.species = build_tables(gas, part)
        self._order = [gas.species_index(name) for name in self.species]
        rates = [arrhenius_expressions(gas.reaction(r)) for r in part.reactions]
        self._nominal = np.zeros((sum(map(len, rates)), ROWS_OF_RATE))
        self._nominal[:, [A, B, ENERGY]] = np.concatenate(rates)[:, :3]
        self._varied = []  # (parameter, expression, row of the expression)
        for parameter, change in enumerate(changes):
            for r in (part.reactions.index(r) for r in change.reactions if r in part.reactions):
                first = self.tables.reactions[r, RATE]
                if change.quantity == "ln_A":
                    self._varied += [(parameter, first + e, A) for e in range(len(rates[r]))]
                else:
                    row = B if change.quantity == "b" else ENERGY
                    self._varied.append((parameter, first + change.low_pressure, row))
                    self.tables.pressure.constant[first + change.low_pressure] = False

    def mixture(self, constant_pressure: bool) -> Mixture:
        """Room for the kinetics, with nominal rates in every lane."""
        rates = wide.zeros(self._nominal.size)
        rates[:] = self._nominal.reshape(-1, 1)
        species = wide.zeros(ROWS_OF_SPECIES * len(self.species))
        fits = wide.zeros(7 * len(self.species))
        partials = wide.zeros(self.tables.partials)
        return Mixture(constant_pressure, rates, wide.zeros(ROWS_OF_BULK), species, fits, partials)

    def _varied_values(self, parameters: Array) -> Array:
        values = np.empty((len(parameters), len(self._varied)))
        for column, (parameter, expression, row) in enumerate(self._varied):
            given = parameters[:, parameter]
            if row == A:
                values[:, column] = self._nominal[expression, A] * np.exp(given)
            else:
                values[:, column] = given / GAS_CONSTANT if row == ENERGY else given
        return values

    def _scratch(self, signals: int) -> Scratch:
        size = len(self.species) + 2
        return Scratch(
            wide.zeros(size),
            wide.zeros(size),
            wide.zeros(size),
            wide.zeros(6 * size),
            wide.zeros(len(self.tables.matrix.column)),
            wide.zeros(ROWS_OF_CLOCK),
            np.zeros((wide.WIDTH, 3), np.int64),
            np.empty((wide.WIDTH, signals + 1, _MOST_STEPS)),
            np.zeros((wide.WIDTH, signals)),
            np.zeros((2, FIT_POINTS)),
            np.zeros((2, FIT_POINTS - 2)),
        )

    def solve(self, reactors: Reactors) -> tuple[Array, Array, Array]:
        """Each reactor's observables, its outcome, and the number of steps it tried.

        A broad peak can be too flat for steps that suit the state; such a reactor runs again.
        """
        batch = self._run(reactors, RELATIVE_TOLERANCE)
        again = np.flatnonzero(batch.doubts > _MOST_DOUBT)
        if len(again):
            finer = self._run(reactors.part(again), _FINE_TOLERANCE)
            batch.values[again], batch.status[again] = finer.values, finer.status
            batch.steps[again] += finer.steps
        return batch.values, batch.status, batch.steps

    def _run(self, reactors: Reactors, tolerance: float) -> Batch:
        count, signals = len(reactors.temperature), reactors.signals
        start = [reactors.mole_fractions[:, self._order], np.ones(count), reactors.temperature]
        volume = GAS_CONSTANT * reactors.temperature / reactors.pressure
        codes = [
            -1 - BULK_SIGNALS.index(s) if s in BULK_SIGNALS else self.species.index(s)
            for s in signals
        ]
        wanted = [(signals.index(s), kind, n) for n, (s, kind) in enumerate(reactors.wanted)]
        batch = Batch(
            np.ascontiguousarray(np.column_stack(start)),
            np.array(reactors.pressure if reactors.constant_pressure else volume, float),
            self._varied_values(reactors.parameters),
            np.array([ROWS_OF_RATE * e + row for _, e, row in self._varied], np.int64),
            np.array(codes),
            np.array(sorted(wanted)),
            float(reactors.end_time),
            tolerance,
            _ABSOLUTE_TOLERANCE,
            np.full((count, len(reactors.wanted)), np.nan),
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.zeros(count),
        )
        mixture = self.mixture(reactors.constant_pressure)
        integrate_reactors(self.tables, mixture, batch, self._scratch(len(signals)))
        return batch
