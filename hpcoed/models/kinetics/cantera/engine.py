"""The reference engine: Cantera, stepped from Python."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cantera
import numpy as np
from scipy.interpolate import CubicSpline

from hpcoed.models.answers import PointFailed
from hpcoed.models.kinetics.features import FIT_POINTS, LEAST_RISE, SETTLED, read_feature
from hpcoed.models.kinetics.mechanism.loading import Mechanism
from hpcoed.models.kinetics.reactors import RateChange, Reactors
from hpcoed.numerics import Array
from hpcoed.study.readers.cases import Conditions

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


def _pressure_rise_velocity(gas: Any, rate: float) -> Callable[[float], float]:
    """dV/dt that compresses the unburnt gas isentropically to P = P0 (1 + rate · t)."""
    start, entropy, pressure, density = gas.state, gas.s, gas.P, gas.density
    ln_pressures, ln_volumes = [0.0], [0.0]
    while len(ln_pressures) < 4 or gas.T < 2500:
        ln_pressures.append(ln_pressures[-1] + 0.1)
        gas.SP = entropy, pressure * math.exp(ln_pressures[-1])
        ln_volumes.append(math.log(density / gas.density))
    gas.state = start
    spline = CubicSpline(ln_pressures, ln_volumes)
    cubics = spline.c.T.tolist()

    def velocity(t: float) -> float:
        piece, x = divmod(math.log1p(rate * t), 0.1)
        if piece >= len(cubics):
            return 0.0
        a, b, c, d = cubics[int(piece)]
        volume = math.exp(((a * x + b) * x + c) * x + d)
        return volume * ((3 * a * x + 2 * b) * x + c) * rate / (1 + rate * t)

    return velocity


def _calm(times: list[float], rows: list[Array], peaks: Array) -> bool:
    """Has every signal stopped rising?"""
    gains = (rows[-1] - rows[-2]) * times[-1]
    return bool(np.all(gains <= SETTLED * np.abs(peaks) * (times[-1] - times[-2])))


class CanteraEngine:
    def __init__(self, mechanism: Mechanism, changes: Sequence[RateChange]) -> None:
        self._gas, self._changes = mechanism.gas(), changes

    def _set_rates(self, parameters: Array) -> None:
        for change, value in zip(self._changes, parameters, strict=True):
            for r in change.reactions:
                if change.quantity == "ln_A":
                    self._gas.set_multiplier(math.exp(min(value, 700)), r)
                    continue
                reaction = self._gas.reaction(r)
                limit = "low_rate" if change.low_pressure else "high_rate"
                old = getattr(reaction.rate, limit, reaction.rate)
                new = [old.pre_exponential_factor, old.temperature_exponent, old.activation_energy]
                new[1 if change.quantity == "b" else 2] = value
                if hasattr(reaction.rate, limit):
                    setattr(reaction.rate, limit, cantera.ArrheniusRate(*new))
                else:
                    reaction.rate = cantera.ArrheniusRate(*new)
                self._gas.modify_reaction(r, reaction)

    def _network(
        self, constant_pressure: bool, drive: Conditions | None
    ) -> tuple[Any, float, float]:
        """The reactor, when its compression ends, and when its volume history does."""
        gas, ideal = self._gas, self._gas.thermo_model == "ideal-gas"
        velocity, compressed, history_end = None, 0.0, 0.0
        if drive and drive.volumes:
            times, volumes = np.array(drive.volumes).T
            times -= times[0]
            speeds = np.append(np.diff(volumes / volumes[0]) / np.diff(times), 0.0)
            velocity = cantera.Tabulated1(times, speeds, method="previous")
            compressed, history_end = drive.compression_end, times[-1]
        elif drive and drive.pressure_rise:
            velocity = _pressure_rise_velocity(gas, drive.pressure_rise)
        reactor = _REACTORS[ideal, constant_pressure](gas, clone=False)
        reactor.volume = 1.0
        if velocity is not None:
            self._wall = cantera.Wall(
                reactor, cantera.Reservoir(gas, clone=True), A=1.0, velocity=velocity
            )
        network = cantera.ReactorNet([reactor])
        return network, compressed, history_end

    def _integrate(
        self, reactors: Reactors, row: int, drive: Conditions | None, tolerance: float
    ) -> Trace:
        gas, names = self._gas, reactors.signals
        gas.TPX = reactors.temperature[row], reactors.pressure[row], reactors.mole_fractions[row]
        network, compressed, history_end = self._network(reactors.constant_pressure, drive)
        network.rtol, network.atol = tolerance, 1e-10 * tolerance
        if history_end:
            network.max_time_step = history_end / 500
        place = {name: 3 + k for k, name in enumerate(gas.species_names)}
        columns = [{"heat_release": 0, "temperature": 1, "pressure": 2, **place}[n] for n in names]
        driven = bool(drive and drive.driven)
        times, rows, peaks = [0.0], [], np.full(len(names), -np.inf)
        state, rise, heating, ignited = np.empty(3 + gas.n_species), 0.0, 0.0, False
        while True:
            state[:3], state[3:] = (gas.heat_release_rate, gas.T, gas.P), gas.X
            rows.append(state[columns])
            t, peaks = times[-1], np.maximum(peaks, rows[-1])
            heating, before = state[0] / (gas.density * gas.cp), heating
            if len(times) > 1:
                rise += 0.5 * (heating + before) * (t - times[-2])
            if len(times) % _CHECK_EVERY == 0 and rise > LEAST_RISE:
                # A moving wall never lets the gas settle: there, wait for the heat release to end.
                if driven:
                    ignited = heating * t < 0.01 * rise and state[0] < 1e-3 * peaks[0]
                else:
                    ignited = abs(heating) * t < SETTLED * rise and _calm(times, rows, peaks)
            if ignited or t >= reactors.end_time:
                break
            if len(times) > _MOST_STEPS:
                raise cantera.CanteraError(f"no end after {_MOST_STEPS} steps")
            if history_end and t > history_end:
                network.max_time_step = history_end = 0.0
            times.append(network.step())
        past = rise > LEAST_RISE and state[0] < 0.01 * peaks[0]
        ignited = ignited or (past and _calm(times, rows, peaks))
        time, signals = np.array(times) - compressed, np.array(rows).T
        if ignited and time[signals[0].argmax()] < 0:
            raise PointFailed("it ignites before the compression ends")
        kept = (time >= 0) & np.append(True, np.diff(time) > 0)
        return Trace(time[kept], {n: s[kept] for n, s in zip(names, signals, strict=True)}, ignited)

    def trace(self, reactors: Reactors, row: int, drive: Conditions | None = None) -> Trace:
        for tolerance in TOLERANCES:
            try:
                self._set_rates(reactors.parameters[row])
                return self._integrate(reactors, row, drive, tolerance)
            except cantera.CanteraError as error:
                complaint = " ".join(str(error).replace("*", "").split())[:300]
        raise PointFailed(f"Cantera failed at every tolerance: {complaint}")


def read_observables(trace: Trace, wanted: Sequence[tuple[str, int]]) -> list[float]:
    work = np.zeros((2, FIT_POINTS))
    return [read_feature(kind, trace.time, trace.signals[signal], work) for signal, kind in wanted]
