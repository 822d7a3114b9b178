"""The reference engine: Cantera, stepped from Python."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cantera
import numpy as np

from hpcoed.models.answers import PointFailed
from hpcoed.models.kinetics.features import (
    FIT_POINTS,
    LAST_VALUE,
    LEAST_RISE,
    SETTLED,
    needs_calm,
    read_feature,
)
from hpcoed.models.kinetics.mechanism.changing import set_rates
from hpcoed.models.kinetics.mechanism.loading import Mechanism
from hpcoed.models.kinetics.reactors import (
    CONSTANT_VOLUME,
    ISOTHERMAL,
    STIRRED,
    RateChange,
    Reactors,
)
from hpcoed.numerics import Array

# CVODES fails now and then at an isolated point, and succeeds there with another tolerance.
TOLERANCES = (1e-7, 3e-9, 1e-5)
_MOST_STEPS = 200_000
_CHECK_EVERY = 8
_REACTORS = {  # by whether the gas is ideal, and whether the pressure is constant
    (True, True): cantera.IdealGasConstPressureReactor,
    (True, False): cantera.IdealGasReactor,
    (False, True): cantera.ConstPressureReactor,
    (False, False): cantera.Reactor,
}


class Trace(NamedTuple):
    time: Array  # from the end of any compression
    signals: dict[str, Array]
    ignited: bool


def _calm(times: list[float], rows: list[Array], peaks: Array) -> bool:
    """Has every signal stopped rising?"""
    gains = (rows[-1] - rows[-2]) * times[-1]
    return bool(np.all(gains <= SETTLED * np.abs(peaks) * (times[-1] - times[-2])))


class CanteraEngine:
    def __init__(self, mechanism: Mechanism, changes: Sequence[RateChange]) -> None:
        self._gas, self._changes = mechanism.gas(), changes

    def _network(self, reactors: Reactors, row: int) -> Any:
        gas, ideal = self._gas, self._gas.thermo_model == "ideal-gas"
        energy = "off" if reactors.vessel in (ISOTHERMAL, STIRRED) else "on"
        outside = (
            cantera.Reservoir(gas, clone=True)
            if reactors.vessel == STIRRED or reactors.walls is not None
            else None
        )
        reactor = _REACTORS[ideal, reactors.vessel != CONSTANT_VOLUME](
            gas, energy=energy, clone=False
        )
        reactor.volume = 1.0
        if reactors.walls is not None:
            wall = reactors.walls[row]
            velocity = cantera.Tabulated1(wall.times, wall.speeds, method="previous")
            self._devices = [cantera.Wall(reactor, outside, A=1.0, velocity=velocity)]
        elif reactors.vessel == STIRRED:
            flow, ends = reactor.mass / reactors.time[row], ((outside, reactor), (reactor, outside))
            self._devices = [cantera.MassFlowController(*pair, mdot=flow) for pair in ends]
        return cantera.ReactorNet([reactor])

    def _integrate(self, reactors: Reactors, row: int, tolerance: float) -> Trace:
        gas, names = self._gas, reactors.signals
        gas.TPX = reactors.temperature[row], reactors.pressure[row], reactors.mole_fractions[row]
        network = self._network(reactors, row)
        end = reactors.part(slice(row, row + 1)).end_time[0]
        wall = None if reactors.walls is None else reactors.walls[row]
        compressed, history_end = (wall.compressed, wall.times[-1]) if wall else (0.0, 0.0)
        network.rtol, network.atol = tolerance, 1e-10 * tolerance
        if wall:
            network.max_time_step = min(
                history_end / 500, 20 * np.diff(wall.times).min() + end / 1e5
            )
        place = {name: 3 + k for k, name in enumerate(gas.species_names)}
        columns = [{"heat_release": 0, "temperature": 1, "pressure": 2, **place}[n] for n in names]
        times, rows, peaks = [0.0], [], np.full(len(names), -np.inf)
        state, rise, heating, ignited = np.empty(3 + gas.n_species), 0.0, 0.0, False
        while True:
            state[:3], state[3:] = (gas.heat_release_rate, gas.T, gas.P), gas.X
            rows.append(state[columns])
            t, peaks = times[-1], np.maximum(peaks, rows[-1])
            heating, before = state[0] / (gas.density * gas.cp), heating
            if len(times) > 1:
                rise += 0.5 * (heating + before) * (t - times[-2])
            if len(times) % _CHECK_EVERY == 0 and rise > LEAST_RISE and not reactors.timed:
                # A moving wall never lets the gas settle: there, wait for the heat release to end.
                if wall:
                    ignited = heating * t < 0.01 * rise and state[0] < 1e-3 * peaks[0]
                else:
                    ignited = abs(heating) * t < SETTLED * rise and _calm(times, rows, peaks)
            if ignited or t >= end:
                break
            if len(times) > _MOST_STEPS:
                raise cantera.CanteraError(f"no end after {_MOST_STEPS} steps")
            if history_end and t > history_end:
                network.max_time_step = history_end = 0.0
            if all(kind == LAST_VALUE for _, kind in reactors.wanted):
                times.append(end if t else 0.99 * end)  # twice, to see whether it is steady
                network.advance(times[-1])
            else:
                times.append(network.step())

        past = rise > LEAST_RISE and state[0] < 0.01 * peaks[0]
        past = past and (not needs_calm(reactors.wanted) or _calm(times, rows, peaks))
        ignited = reactors.timed or ignited or past
        if reactors.vessel == STIRRED and not np.allclose(rows[-1][1:], rows[-2][1:], 1e-4, 1e-12):
            raise PointFailed("the stirred reactor finds no steady state; it may oscillate")
        time, signals = np.array(times) - compressed, np.array(rows).T
        if ignited and not reactors.timed and time[signals[0].argmax()] < 0:
            raise PointFailed("it ignites before the compression ends")
        kept = (time >= -1e-15) & np.append(True, np.diff(time) > 0)
        return Trace(time[kept], {n: s[kept] for n, s in zip(names, signals, strict=True)}, ignited)

    def trace(self, reactors: Reactors, row: int) -> Trace:
        for tolerance in TOLERANCES:
            try:
                set_rates(self._gas, self._changes, reactors.parameters[row])
                return self._integrate(reactors, row, tolerance)
            except cantera.CanteraError as error:
                complaint = " ".join(str(error).replace("*", "").split())[:300]
        raise PointFailed(f"Cantera failed at every tolerance: {complaint}")


def read_observables(trace: Trace, reactors: Reactors) -> list[float]:
    work, level = np.zeros((2, FIT_POINTS)), float(reactors.level)
    return [
        trace.signals[s][-1]
        if kind == LAST_VALUE
        else read_feature(kind, trace.time, trace.signals[s], level, work)
        for s, kind in reactors.wanted
    ]
