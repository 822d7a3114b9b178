"""Reactors from start to end, with the control of their steps.

Each lane is one reactor with its own time and step size, and takes the next reactor as soon as it
is done. No lane's arithmetic reads another's, so a result does not depend on the batch.
"""

from typing import NamedTuple

from hpcoed.models.kinetics.compiled.equations import (
    FLUSHING,
    HEAT_CAPACITY,
    HEAT_RELEASE,
    HELD,
    VOLUME,
    WALL_SPEED,
    Mixture,
    choose_fits,
    derivative,
)
from hpcoed.models.kinetics.compiled.rosenbrock import take_stages
from hpcoed.models.kinetics.compiled.tables import GAS_CONSTANT, Tables
from hpcoed.models.kinetics.compiled.wide import WIDTH, rows, splat
from hpcoed.models.kinetics.features import LAST_VALUE, LEAST_RISE, SETTLED, feature, sought, summit
from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper, inlined, kernel
from hpcoed.numerics.lanes import absolute, maximum, minimum, skip, sqrt, where

FINISHED, NOT_IGNITED, FAILED = range(3)
SIGNAL_HEAT_RELEASE, SIGNAL_TEMPERATURE, SIGNAL_PRESSURE = -1, -2, -3
TIME, STEP, ACCEPTED, LAST_STEP, LAST_ERROR, STOP, WARMED = range(7)
ROWS_OF_CLOCK = 7
_REACTOR, RECORDED, _TRIED, _NODE, SKIPPED = range(5)
COLUMNS_OF_LANE = 5
_FIRST_STEP = 1e-9
_SHARP = 2e-3  # a step at a peak, against the time, that places it well enough
_SAFETY, _MOST_GROWTH = 0.85, 4.0
_FADED = 0.3  # a species that has fallen is controlled against this share of its peak


class Batch(NamedTuple):
    """The reactors to run, one row each, and where their answers go."""

    start: Array  # the initial state
    held: Array
    varied: Array
    varied_rows: Array  # where in `Mixture.rates` each column of `varied` goes
    signals: Array  # a species, or one of SIGNAL_*
    wanted: Array  # an index in `signals`, a feature, and its column; sorted, to share summits
    end_time: Array
    timed: bool
    needs_calm: bool
    level: float
    flushing: Array
    walls: Array  # rows: a time, the volume over the first, and its speed from then on
    wall_start: Array  # each reactor's first of those; its last has an infinite time
    compressed: Array
    paths: Array  # reactor, step, then the state, HELD and WALL_SPEED; or empty
    relative_tolerance: float
    absolute_tolerance: float
    values: Array
    status: Array
    steps: Array
    doubts: Array


class Scratch(NamedTuple):
    state: Array
    trial: Array
    floors: Array  # below which each state's size does not count
    stages: Array
    matrix: Array
    clock: Array
    # For each lane: its reactor or -1, steps recorded and tried, its wall, steps compressing.
    lanes: Array
    traces: Array  # lane, then time and each signal, then step
    peaks: Array  # lane, signal
    fit: Array
    crude_fit: Array


@helper
def _step(tables: Tables, mixture: Mixture, batch: Batch, scratch: Scratch) -> None:
    """Try one step in every lane. The first stage holds dy/dt on entry."""
    size, clock = len(tables.matrix.diagonal), rows(scratch.clock)
    y, trial, stages = rows(scratch.state), rows(scratch.trial), rows(scratch.stages)
    wanted, room = clock[STEP], clock[STOP] - clock[TIME]
    h = where(room < 1.1 * wanted, room, wanted)
    take_stages(tables, mixture, y, h, stages, rows(scratch.matrix), trial)
    last = skip(stages, 5 * size)
    squares = splat(0.0)
    floors = rows(scratch.floors)
    for i in range(size):
        trial[i] += last[i]
        floors[i] = maximum(floors[i], _FADED * absolute(y[i]))
        magnitude = maximum(maximum(absolute(y[i]), floors[i]), absolute(trial[i]))
        ratio = last[i] / (batch.absolute_tolerance + batch.relative_tolerance * magnitude)
        squares += ratio * ratio
    # Not divided by the size: idle species in a large mechanism must not loosen the control.
    error = minimum(sqrt(squares), 1e6)
    good = where(clock[ACCEPTED] < 0.0, 2.0, error) < 1.0
    for i in range(size):
        y[i] = where(good, trial[i], y[i])
    clock[TIME] = where(good, where(h < room, clock[TIME] + h, clock[STOP]), clock[TIME])
    # Gustafsson's prediction: where the error has been growing, as before ignition, shrink early.
    trend = where(good, h / clock[LAST_STEP] * sqrt(sqrt(clock[LAST_ERROR] / error)), 1.0)
    growth = _SAFETY / sqrt(sqrt(error)) * minimum(trend, 1.0)
    growth = minimum(_MOST_GROWTH, maximum(0.2, growth))
    clock[LAST_STEP] = where(good, h, clock[LAST_STEP])
    clock[LAST_ERROR] = where(good, maximum(error, 1e-2), clock[LAST_ERROR])
    resumed = where(good, where(h < wanted, wanted, 0.0), 0.0)  # after a step that a stop cut short
    clock[STEP] = where(clock[ACCEPTED] < 0.0, wanted, maximum(h * growth, resumed))
    clock[ACCEPTED] = where(good, 1.0, 0.0)


@inlined
def _record(mixture: Mixture, batch: Batch, scratch: Scratch, lane: int) -> bool:
    """Add the lane's state to its trace, and say whether every signal has stopped rising."""
    size, n = len(scratch.state), scratch.lanes[lane, RECORDED]
    moles, temperature = scratch.state[size - 2, lane], scratch.state[size - 1, lane]
    time, traces = scratch.clock[TIME, lane], scratch.traces
    traces[lane, 0, n], reactor = time, scratch.lanes[lane, _REACTOR]
    if time < batch.compressed[reactor]:
        scratch.lanes[lane, SKIPPED] = n + 1
    if len(batch.paths):
        path = batch.paths[reactor, n]
        for i in range(size):
            path[i] = scratch.state[i, lane]
        path[size], path[size + 1] = mixture.bulk[HELD, lane], mixture.bulk[WALL_SPEED, lane]
    calm = n > 0
    for s in range(len(batch.signals)):
        signal = batch.signals[s]
        if signal == SIGNAL_HEAT_RELEASE:
            value = mixture.bulk[HEAT_RELEASE, lane]
        elif signal == SIGNAL_TEMPERATURE:
            value = temperature
        elif signal == SIGNAL_PRESSURE:
            value = moles * GAS_CONSTANT * temperature / mixture.bulk[VOLUME, lane]
        else:
            value = scratch.state[signal, lane] / moles
        traces[lane, s + 1, n] = value
        peak = scratch.peaks[lane, s] = max(value, scratch.peaks[lane, s]) if n else value
        if calm:
            gain = (value - traces[lane, s + 1, n - 1]) * time
            calm = gain <= SETTLED * abs(peak) * (time - traces[lane, 0, n - 1])
    scratch.lanes[lane, RECORDED] = n + 1
    return calm


@inlined
def _outcome(mixture: Mixture, batch: Batch, scratch: Scratch, lane: int) -> int:
    """How the lane's reactor ended, or -1 while it goes on.

    It runs to equilibrium, not just past the first peak, which may be only a cool flame.
    """
    last, reactor = len(scratch.state) - 1, scratch.lanes[lane, _REACTOR]
    time, room = scratch.clock[TIME, lane], scratch.traces.shape[2]
    scratch.lanes[lane, _TRIED] += 1
    if scratch.clock[ACCEPTED, lane] > 0 or scratch.lanes[lane, RECORDED] == 0:
        calm = _record(mixture, batch, scratch, lane)
        rise = scratch.state[last, lane] - batch.start[reactor, last]
        heating, ended = abs(scratch.stages[last, lane]) * time, time >= batch.end_time[reactor]
        release, peak = mixture.bulk[HEAT_RELEASE, lane], scratch.peaks[lane, 0]
        if batch.timed:
            if ended:
                return FINISHED
        elif mixture.driven:  # a moving wall never lets the gas settle: wait for the heat to end
            rate = release * mixture.bulk[VOLUME, lane] / mixture.bulk[HEAT_CAPACITY, lane]
            scratch.clock[WARMED, lane] += rate / GAS_CONSTANT * scratch.clock[LAST_STEP, lane]
            rise, heating = scratch.clock[WARMED, lane], rate / GAS_CONSTANT * time
            if rise > LEAST_RISE and heating < 0.01 * rise and release < 1e-3 * peak:
                return FINISHED
        elif rise > LEAST_RISE and calm and heating < SETTLED * rise:
            return FINISHED
        if ended:
            past = rise > LEAST_RISE and release < 0.01 * peak
            return FINISHED if past and (calm or not batch.needs_calm) else NOT_IGNITED
    stuck = not time + scratch.clock[STEP, lane] > time
    return FAILED if stuck or scratch.lanes[lane, _TRIED] >= room else -1


@inlined
def _move_wall(mixture: Mixture, batch: Batch, scratch: Scratch, lane: int, reactor: int) -> None:
    """Set the volume at the lane's time, and end the next step where its speed changes."""
    node, time = scratch.lanes[lane, _NODE], scratch.clock[TIME, lane]
    while batch.walls[node + 1, 0] <= time:
        node += 1
    since, volume, speed = batch.walls[node, 0], batch.walls[node, 1], batch.walls[node, 2]
    mixture.bulk[HELD, lane] = batch.held[reactor] * (volume + speed * (time - since))
    mixture.bulk[WALL_SPEED, lane] = batch.held[reactor] * speed
    scratch.lanes[lane, _NODE] = node
    scratch.clock[STOP, lane] = min(batch.walls[node + 1, 0], batch.end_time[reactor])


@helper
def _load(mixture: Mixture, batch: Batch, scratch: Scratch, lane: int, reactor: int) -> None:
    for i in range(len(scratch.state)):
        scratch.state[i, lane], scratch.floors[i, lane] = batch.start[reactor, i], 0.0
        mixture.inlet[i, lane] = batch.start[reactor, i]
    for i in range(batch.varied.shape[1]):
        mixture.rates[batch.varied_rows[i], lane] = batch.varied[reactor, i]
    mixture.bulk[HELD, lane] = batch.held[reactor]
    mixture.bulk[FLUSHING, lane] = batch.flushing[reactor]
    scratch.clock[STOP, lane], scratch.clock[WARMED, lane] = batch.end_time[reactor], 0.0
    scratch.lanes[lane, _NODE], scratch.lanes[lane, SKIPPED] = batch.wall_start[reactor], 0
    scratch.clock[TIME, lane], scratch.clock[STEP, lane] = 0.0, _FIRST_STEP
    scratch.clock[LAST_STEP, lane], scratch.clock[LAST_ERROR, lane] = _FIRST_STEP, 1.0
    scratch.clock[ACCEPTED, lane] = -1.0  # sit out the step whose slope was another reactor's
    scratch.lanes[lane, RECORDED] = scratch.lanes[lane, _TRIED] = 0


@inlined
def _is_coarse(time: Array, steps: int, when: float) -> bool:
    """Is the step at this time long enough to matter?"""
    after = 1
    while after < steps - 1 and time[after] < when:
        after += 1
    return bool(time[after] - time[after - 1] > _SHARP * time[after])


@helper
def _read_off(batch: Batch, scratch: Scratch, lane: int, reactor: int) -> None:
    """The features; and for a broad summit, how far a cruder fit would move them."""
    first, trace = scratch.lanes[lane, SKIPPED], scratch.traces[lane]
    steps, level = scratch.lanes[lane, RECORDED] - first, batch.level
    time, last, coarse = trace[0, first:], (0, 0, 0.0), False
    top = crude_top = (0.0, 0.0, 0.0)
    for i in range(len(batch.wanted)):
        row, kind, column = batch.wanted[i, 0] + 1, batch.wanted[i, 1], batch.wanted[i, 2]
        signal, (order, sign) = trace[row, first:], sought(kind)
        if kind == LAST_VALUE:
            batch.values[reactor, column] = signal[steps - 1]
            if batch.flushing[reactor]:  # is it steady?
                batch.doubts[reactor] += abs(signal[steps - 2] - signal[steps - 1]) / (
                    abs(signal[steps - 1]) + 1e-9
                )
            continue
        if (row, order, sign) != last:
            top, last = summit(time, signal, steps, order, sign, scratch.fit), (row, order, sign)
            coarse = _is_coarse(time, steps, top[0])
            if coarse:
                crude_top = summit(time, signal, steps, order, sign, scratch.crude_fit)
        value = batch.values[reactor, column] = feature(
            kind, top, time, signal, steps, level, scratch.fit
        )
        if coarse and value != 0:
            cruder = feature(kind, crude_top, time, signal, steps, level, scratch.crude_fit)
            batch.doubts[reactor] = max(batch.doubts[reactor], abs(cruder / value - 1))


@inlined
def _ignites_early(batch: Batch, scratch: Scratch, lane: int) -> bool:
    """Was the heat release at its peak before the compression ended?"""
    for n in range(0 if batch.timed else scratch.lanes[lane, SKIPPED]):
        if scratch.traces[lane, 1, n] >= scratch.peaks[lane, 0]:
            return True
    return False


@kernel
def integrate_reactors(tables: Tables, mixture: Mixture, batch: Batch, scratch: Scratch) -> None:
    """Run the batch. Its first signal is the heat release."""
    count = len(batch.start)
    for lane in range(WIDTH):
        _load(mixture, batch, scratch, lane, min(lane, count - 1))
        scratch.lanes[lane, _REACTOR] = lane if lane < count else -1
        scratch.clock[ACCEPTED, lane] = 0.0
    following = running = min(WIDTH, count)
    while running:
        for lane in range(WIDTH if mixture.driven else 0):
            if scratch.lanes[lane, _REACTOR] >= 0:
                _move_wall(mixture, batch, scratch, lane, scratch.lanes[lane, _REACTOR])
        choose_fits(tables, mixture, rows(scratch.state))
        derivative(tables, mixture, rows(scratch.state), rows(scratch.stages))
        for lane in range(WIDTH):
            reactor = scratch.lanes[lane, _REACTOR]
            if reactor < 0:
                scratch.clock[ACCEPTED, lane] = -1.0
                continue
            outcome = _outcome(mixture, batch, scratch, lane)
            if outcome < 0:
                continue
            batch.status[reactor], batch.steps[reactor] = outcome, scratch.lanes[lane, _TRIED]
            if outcome == FINISHED and _ignites_early(batch, scratch, lane):
                batch.status[reactor] = FAILED
            elif outcome == FINISHED:
                _read_off(batch, scratch, lane, reactor)
            if following < count:
                _load(mixture, batch, scratch, lane, following)
                scratch.lanes[lane, _REACTOR] = following
                following += 1
            else:
                scratch.lanes[lane, _REACTOR] = -1
                running -= 1
        _step(tables, mixture, batch, scratch)
