"""Reactors in plain Cantera, written apart from hpcoed's engines."""

import cantera
import numpy as np
from scipy.optimize import brentq


def _signal(states, name):
    bulk = {"temperature": states.T, "pressure": states.P}
    return bulk[name] if name in bulk else states(name.rstrip("*")).X[:, 0]


def _wall_speed(gas, rise, volumes):
    """For a reactor of volume 1 and a wall of area 1."""
    if rise:
        times, state, (entropy, pressure) = np.linspace(0, 3 / rise, 3001), gas.state, gas.SP
        volumes = []
        for time in times:
            gas.SP = entropy, pressure * (1 + rise * time)
            volumes.append(1 / gas.density)
        gas.state = state
    else:
        times, volumes = np.array(volumes).T
    speeds = np.append(np.diff(volumes) / np.diff(times) / volumes[0], 0)
    return cantera.Tabulated1(times - times[0], speeds, method="previous")


def history(gas, end, kind="constant-volume", rise=0, volumes=(), points=20_001):
    """From the gas's present state, at evenly spaced times."""
    outside = cantera.Reservoir(gas, clone=True)
    make = (
        cantera.IdealGasReactor
        if kind == "constant-volume"
        else cantera.IdealGasConstPressureReactor
    )
    speed = _wall_speed(gas, rise, volumes) if rise or volumes else None
    reactor = make(gas, energy="off" if kind == "isothermal" else "on", clone=False)
    reactor.volume = 1
    wall = speed and cantera.Wall(reactor, outside, A=1, velocity=speed)
    network, states = cantera.ReactorNet([reactor]), cantera.SolutionArray(gas, extra=["t"])
    network.rtol, network.atol, network.max_time_step = 1e-10, 1e-20, end / 200 if wall else 0
    for time in np.linspace(0, end, points):
        if time:
            network.advance(time)
        states.append(gas.state, t=time)
    return states


def delay(states, signal, definition="d/dt max", after=0.0):
    t, y = states.t[states.t >= after] - after, _signal(states, signal)[states.t >= after]
    slope = np.gradient(y, t)
    curve = y if definition == "max" else slope
    k = int(np.clip(curve.argmax(), 1, len(t) - 2))
    a, b, c = curve[k - 1 : k + 2]
    summit = t[k] + (t[1] - t[0]) * (a - c) / (2 * (a - 2 * b + c))
    if definition == "1/2 max":
        top = y.argmax() + 1
        return np.interp((y[0] + y.max()) / 2, np.maximum.accumulate(y[:top]), t[:top])
    return t[k] - (y[k] - y[0]) / slope[k] if "extrapolated" in definition else summit


def value_at(gas, time, signal, kind="isothermal"):
    return _signal(history(gas, max(time, 1e-12), kind, points=2), signal)[-1]


def time_of_level(gas, signal, level, latest):
    state = gas.state

    def excess(time):
        gas.state = state
        return value_at(gas, time, signal) - level

    found, gas.state = brentq(excess, 1e-9, latest, rtol=1e-8), state
    return found


def stirred(gas, residence, signal):
    inlet, exhaust = (cantera.Reservoir(gas, clone=True) for _ in range(2))
    reactor = cantera.IdealGasReactor(gas, energy="off", clone=False)
    feed = cantera.MassFlowController(inlet, reactor, mdot=lambda _: reactor.mass / residence)
    cantera.PressureController(reactor, exhaust, primary=feed, K=1e-2)
    network = cantera.ReactorNet([reactor])
    network.advance(100 * residence)
    return gas[signal].X[0]


def burning_velocity(gas, slopes=(0.2, 0.06, 0.03)):
    """Extrapolated to an infinite grid from the last two."""
    flame, found = cantera.FreeFlame(gas, width=0.03), []
    flame.set_max_grid_points(flame.flame, 5000)
    for slope in slopes:
        flame.set_refine_criteria(ratio=2, slope=slope, curve=2 * slope)
        flame.solve(loglevel=0, auto=not found)
        found.append((1 / len(flame.grid), flame.velocity[0]))
    return np.polyfit(*zip(*found[-2:], strict=True), 1)[1]


def flame_slope(gas, reaction, step=0.05):
    """d ln speed / d ln A, by differences on one fine grid: a change of grid would swamp them."""
    flame, speeds = cantera.FreeFlame(gas, width=0.03), []
    flame.set_refine_criteria(ratio=2, slope=0.03, curve=0.06)
    flame.solve(loglevel=0, auto=True)
    for side in (1, -1):
        gas.set_multiplier(np.exp(side * step), reaction)
        flame.solve(loglevel=0, refine_grid=False)
        speeds.append(flame.velocity[0])
    return np.log(speeds[0] / speeds[1]) / (2 * step)


def of_case(gas, case, predicted):
    """What a data file's point measured. `predicted` only sets how long to run."""
    c = case.conditions
    names = {name.upper(): name for name in gas.species_names}
    state = c.temperature, c.pressure, {names[name.upper()]: x for name, x in c.composition if x}
    setattr(gas, "TPY" if c.by_mass else "TPX", state)
    if c.reactor == "flame":
        return burning_velocity(gas)
    if c.reactor == "stirred":
        return stirred(gas, c.time, c.target)
    if not c.is_delay:
        shift = (
            time_of_level(gas, c.shift.target, c.shift.level, 100) - c.shift.time if c.shift else 0
        )
        return value_at(gas, c.time + shift, c.target, c.reactor or "constant-volume")
    end = c.compression_end + predicted * (1.3 if c.definition == "d/dt max" else 4)
    states = history(gas, end, rise=c.pressure_rise, volumes=c.volumes)
    return delay(states, c.target, c.definition, c.compression_end)
