"""The compiled engine: lays out memory for the integrator and calls it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcoed.models.kinetics.compiled import wide
from hpcoed.models.kinetics.compiled.adjoint import ROWS_OF_WORK, Backward, sweep_back
from hpcoed.models.kinetics.compiled.equations import ROWS_OF_BULK, ROWS_OF_SPECIES, Mixture
from hpcoed.models.kinetics.compiled.integrator import (
    COLUMNS_OF_LANE,
    FAILED,
    RECORDED,
    ROWS_OF_CLOCK,
    Batch,
    Scratch,
    integrate_reactors,
)
from hpcoed.models.kinetics.compiled.rates import ENERGY, ROWS_OF_RATE, A, B
from hpcoed.models.kinetics.compiled.rosenbrock import STAGES
from hpcoed.models.kinetics.compiled.tables import (
    GAS_CONSTANT,
    RATE,
    arrhenius_expressions,
    build_tables,
)
from hpcoed.models.kinetics.features import (
    FALLING_TANGENT_TIME,
    FALLING_TIME,
    FIT_POINTS,
    LAST_VALUE,
    PEAK_TIME,
    PEAK_VALUE,
    STEEPEST_TIME,
    TANGENT_TIME,
    needs_calm,
)
from hpcoed.models.kinetics.mechanism.pruning import Part
from hpcoed.models.kinetics.reactors import (
    BULK_SIGNALS,
    CONSTANT_VOLUME,
    ISOTHERMAL,
    STIRRED,
    RateChange,
    Reactors,
    Wall,
)
from hpcoed.numerics import Array

RELATIVE_TOLERANCE = 3e-4
_FINE_TOLERANCE, _MOST_DOUBT = 1e-5, 1e-3
_ABSOLUTE_TOLERANCE = 1e-13  # in mole fraction: the radicals that seed ignition are this scarce
_MOST_STEPS = 6000
_TIMED_TOLERANCE = 2e-5  # a value on a steep slope magnifies any error in time
# Features that ride on a summit, each with the time of that. Their slopes need finer steps.
_CLOCKS = {PEAK_VALUE: PEAK_TIME, TANGENT_TIME: STEEPEST_TIME, FALLING_TANGENT_TIME: FALLING_TIME}
_RIDERS_TOLERANCE, _MOST_DOUBT_FOR_SLOPES = 2e-5, 1e-4
_BEFORE = 0.01  # of the time to a feature


class Outcomes(NamedTuple):
    values: Array  # (reactors, wanted)
    status: Array
    steps: Array  # tried
    slopes: Array | None = None  # (reactors, wanted, the mechanism's reactions), in ln A


def _wall_table(walls: Sequence[Wall]) -> tuple[Array, Array]:
    blocks = [
        np.vstack([np.column_stack([w.times, w.volumes, w.speeds]), [np.inf] * 3]) for w in walls
    ]
    return np.concatenate([*blocks, np.zeros((0, 3))]), np.cumsum([0, *map(len, blocks)])


class CompiledEngine:
    def __init__(self, gas: Any, part: Part, changes: Sequence[RateChange]) -> None:
        self.tables, self.species = build_tables(gas, part)
        self._order = [gas.species_index(name) for name in self.species]
        self._reactions, self._all_reactions = list(part.reactions), gas.n_reactions
        rates = [arrhenius_expressions(gas.reaction(r)) for r in part.reactions]
        self._nominal = np.zeros((sum(map(len, rates)), ROWS_OF_RATE))
        self._nominal[:, [A, B, ENERGY]] = np.concatenate(rates)[:, :3]
        varied, place = [], {r: n for n, r in enumerate(part.reactions)}
        for parameter, change in enumerate(changes):
            for r in (place[r] for r in change.reactions if r in place):
                first = self.tables.reactions[r, RATE]
                if change.quantity == "ln_A":
                    varied += [(parameter, first + e, A) for e in range(len(rates[r]))]
                else:
                    row = B if change.quantity == "b" else ENERGY
                    varied.append((parameter, first + change.low_pressure, row))
                    self.tables.pressure.constant[first + change.low_pressure] = False
        # For each number that varies: its parameter, its expression, and its row of that.
        self._varied = np.array(varied, np.int64).reshape(-1, 3).T

    def mixture(self, vessel: int, driven: bool = False) -> Mixture:
        """Room for the kinetics, with nominal rates in every lane."""
        rates, count = wide.zeros(self._nominal.size), len(self.species)
        rates[:] = self._nominal.reshape(-1, 1)
        kind = vessel != CONSTANT_VOLUME, vessel in (ISOTHERMAL, STIRRED), vessel == STIRRED, driven
        sizes = ROWS_OF_BULK, count + 2, ROWS_OF_SPECIES * count, 7 * count, self.tables.partials
        return Mixture(*kind, rates, *map(wide.zeros, sizes))

    def _varied_values(self, parameters: Array) -> Array:
        parameter, expression, row = self._varied
        values = parameters[:, parameter] / np.where(row == ENERGY, GAS_CONSTANT, 1.0)
        values[:, row == A] = self._nominal[expression[row == A], A] * np.exp(values[:, row == A])
        return np.ascontiguousarray(values)

    def _scratch(self, signals: int, room: int) -> Scratch:
        size = len(self.species) + 2
        return Scratch(
            wide.zeros(size),
            wide.zeros(size),
            wide.zeros(size),
            wide.zeros((STAGES + 1) * size),
            wide.zeros(len(self.tables.matrix.column)),
            wide.zeros(ROWS_OF_CLOCK),
            np.zeros((wide.WIDTH, COLUMNS_OF_LANE), np.int64),
            np.empty((wide.WIDTH, signals + 1, room)),
            np.zeros((wide.WIDTH, signals)),
            np.zeros((2, FIT_POINTS)),
            np.zeros((2, FIT_POINTS - 2)),
        )

    def solve(self, reactors: Reactors, with_slopes: bool = False) -> Outcomes:
        """A broad peak can be too flat for steps that suit the state; such a reactor runs again."""
        run = self._with_slopes if with_slopes else self._values
        timed = reactors.timed and reactors.vessel != STIRRED
        found, doubts = run(reactors, _TIMED_TOLERANCE if timed else RELATIVE_TOLERANCE)
        broad = with_slopes and any(
            signal in ("pressure", "temperature") for signal, _ in reactors.wanted
        )
        again = np.flatnonzero(doubts > (_MOST_DOUBT_FOR_SLOPES if broad else _MOST_DOUBT))
        if len(again):
            finer, doubts = run(reactors.part(again), _FINE_TOLERANCE)
            if reactors.vessel == STIRRED:  # it is not steady
                finer.status[doubts > _MOST_DOUBT] = FAILED
            finer.steps[:] += found.steps[again]
            for whole, part in zip(found, finer, strict=True):
                if whole is not None:
                    whole[again] = part
        return found

    def _values(self, reactors: Reactors, tolerance: float) -> tuple[Outcomes, Array]:
        batch = self._run(reactors, tolerance, keep_paths=False)[1]
        return Outcomes(batch.values, batch.status, batch.steps), batch.doubts

    def _with_slopes(self, reactors: Reactors, tolerance: float) -> tuple[Outcomes, Array]:
        count, parts = len(reactors.wanted), []
        riders = [k for k, (_, kind) in enumerate(reactors.wanted) if kind in _CLOCKS]
        clocks = tuple((reactors.wanted[k][0], _CLOCKS[reactors.wanted[k][1]]) for k in riders)
        reactors = replace(reactors, wanted=reactors.wanted + clocks)
        tolerance = min(tolerance, _RIDERS_TOLERANCE) if riders else tolerance
        for first in range(0, len(reactors.time), wide.WIDTH):
            some = reactors.part(slice(first, first + wide.WIDTH))
            mixture, batch, scratch = self._run(some, tolerance, keep_paths=True)
            slopes = np.zeros((*batch.values.shape, self._all_reactions))
            drifts = np.zeros(batch.values.shape)
            for n, column in enumerate(batch.wanted[:, 2]):
                back = self._backward(scratch)
                sweep_back(self.tables, mixture, batch, scratch, back, n)
                slopes[:, column, self._reactions] = back.slopes.T[: len(slopes)]
                drifts[:, column] = _drifts(batch, scratch, back)
            _keep_time(some, batch.values, slopes, drifts, riders)
            parts.append(
                (
                    batch.values[:, :count],
                    batch.status,
                    batch.steps,
                    slopes[:, :count],
                    batch.doubts,
                )
            )
        *found, doubts = map(np.concatenate, zip(*parts, strict=True))
        return Outcomes(*found), doubts

    def _backward(self, scratch: Scratch) -> Backward:
        size = len(scratch.state)
        steps = int(scratch.lanes[:, RECORDED].max()) + 1
        sizes = 1, steps, size, ROWS_OF_WORK * size, len(scratch.matrix), len(self._reactions)
        return Backward(np.zeros((wide.WIDTH, steps)), *map(wide.zeros, sizes))

    def _run(
        self, reactors: Reactors, tolerance: float, keep_paths: bool
    ) -> tuple[Mixture, Batch, Scratch]:
        count, signals = len(reactors.temperature), reactors.signals
        start = [reactors.mole_fractions[:, self._order], np.ones(count), reactors.temperature]
        volume = GAS_CONSTANT * reactors.temperature / reactors.pressure
        codes = [
            -1 - BULK_SIGNALS.index(s) if s in BULK_SIGNALS else self.species.index(s)
            for s in signals
        ]
        wanted = [(signals.index(s), kind, n) for n, (s, kind) in enumerate(reactors.wanted)]
        given = [] if reactors.walls is None else list(reactors.walls)
        walls = {id(wall): wall for wall in given}
        table, starts = _wall_table(list(walls.values()))
        first = dict(zip(walls, starts, strict=False))
        room = _MOST_STEPS + 2 * np.diff(starts).max(initial=0)
        compressed = np.array([wall.compressed for wall in given] or np.zeros(count), float)
        batch = Batch(
            np.ascontiguousarray(np.column_stack(start)),
            np.array(volume if reactors.vessel == CONSTANT_VOLUME else reactors.pressure, float),
            self._varied_values(reactors.parameters),
            ROWS_OF_RATE * self._varied[1] + self._varied[2],
            np.array(codes),
            np.array(sorted(wanted)),
            np.array(reactors.end_time, float),
            reactors.timed,
            needs_calm(reactors.wanted),
            float(reactors.level),
            1 / reactors.time if reactors.vessel == STIRRED else np.zeros(count),
            table,
            np.array([first[id(wall)] for wall in given] or np.zeros(count), np.int64),
            compressed,
            np.empty((count * keep_paths, room, len(self.species) + 4)),
            tolerance,
            _ABSOLUTE_TOLERANCE,
            np.full((count, len(reactors.wanted)), np.nan),
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.zeros(count),
        )
        mixture = self.mixture(reactors.vessel, bool(given))
        scratch = self._scratch(len(signals), room)
        integrate_reactors(self.tables, mixture, batch, scratch)
        times = [kind not in (PEAK_VALUE, LAST_VALUE) for _, kind in reactors.wanted]
        batch.values[:, times] -= compressed[:, None]
        return mixture, batch, scratch


def _drifts(batch: Batch, scratch: Scratch, back: Backward) -> Array:
    """Of each lane's feature, a little before the steps that it is read from."""
    drifts = np.zeros(len(batch.start))
    for lane in range(len(drifts) if len(batch.walls) else 0):
        first = int(np.argmax(back.seeds[lane] != 0))
        time = scratch.traces[lane, 0]
        before = time[first] - _BEFORE * (time[first] - batch.compressed[lane])
        drifts[lane] = back.drift[max(np.searchsorted(time[:first], before) - 1, 0), lane]
    return drifts


def _keep_time(
    reactors: Reactors, values: Array, slopes: Array, drifts: Array, riders: list[int]
) -> None:
    """The slopes' main error comes of a sharp feature sliding between the steps. What a shift in
    time must do is known, and enforcing that removes it.

    Scaling every rate only rescales the time; and where a wall moves, a head start just before a
    feature brings it forward by as much. Each rider's clock is among the last columns.
    """
    kinds = [kind for _, kind in reactors.wanted]
    driven, heights = reactors.walls is not None, np.isin(kinds, [PEAK_VALUE])
    with np.errstate(all="ignore"):
        if driven:
            found, right = drifts, np.broadcast_to(heights - 1.0, drifts.shape)
        else:
            rates = [signal == "heat_release" for signal, _ in reactors.wanted]
            found, right = slopes.sum(2), values * np.where(heights, rates, -1.0)
        for k in (k for k, kind in enumerate(kinds) if kind != LAST_VALUE and k not in riders):
            slopes[:, k] *= (right[:, k] / found[:, k])[:, None]
        slopes[:, heights & driven] = np.nan  # a wall shifts a peak's height too
        for clock, k in enumerate(riders, len(kinds) - len(riders)):
            slopes[:, k] += np.nan_to_num(
                slopes[:, clock] * ((right - found)[:, k] / right[:, clock])[:, None]
            )
