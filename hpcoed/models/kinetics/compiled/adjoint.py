"""The slopes of one feature in every reaction's ln A, by the discrete adjoint of Rodas4.

A step solves (1/γh − J(y)) k_s = f(Y_s) + Σ c_sj k_j / h for each stage. Its adjoint (Zhang and
Sandu 2014) solves the transposed systems backwards. J depends on y and on the rates as well, and
that part is a difference of Jacobians along k_s.
"""

from typing import NamedTuple

from hpcoed.models.kinetics.compiled.equations import (
    HEAT_RELEASE,
    HELD,
    VOLUME,
    WALL_SPEED,
    Mixture,
    add_rate_slopes,
    choose_fits,
    derivative,
    heat_weights,
    jacobian,
)
from hpcoed.models.kinetics.compiled.integrator import (
    FINISHED,
    RECORDED,
    SIGNAL_HEAT_RELEASE,
    SIGNAL_PRESSURE,
    SIGNAL_TEMPERATURE,
    SKIPPED,
    STEP,
    Batch,
    Scratch,
)
from hpcoed.models.kinetics.compiled.rosenbrock import STAGES, TIMES, A, C, stage_state, take_stages
from hpcoed.models.kinetics.compiled.sparse import substitute_transposed
from hpcoed.models.kinetics.compiled.tables import GAS_CONSTANT, Tables
from hpcoed.models.kinetics.compiled.wide import WIDTH, rows, splat
from hpcoed.models.kinetics.features import measure
from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper, kernel
from hpcoed.numerics.lanes import Lanes, Rows, absolute, any_lane, skip

_NEAR = 6  # steps on each side of a feature, on which it may depend
_NUDGE = 1e-5  # of a signal's change there
_ALONG = 1e-4  # of a stage
ROWS_OF_WORK = 2 * STAGES + 3  # times the state's size


class Backward(NamedTuple):
    seeds: Array  # lane, step: ∂ feature / ∂ signal
    seed: Array  # one row of those
    drift: Array  # step, lane: ∂ feature / ∂ a head start in time, taken there
    costate: Array
    work: Array
    matrix: Array
    slopes: Array  # a row for each reaction


@helper
def _find_seeds(batch: Batch, scratch: Scratch, lane: int, wanted: int, back: Backward) -> int:
    """By nudging the signal, step by step. Returns the last step that matters."""
    first, end, last = scratch.lanes[lane, SKIPPED], scratch.lanes[lane, RECORDED], 0
    time, kind = scratch.traces[lane, 0, first:end], batch.wanted[wanted, 1]
    signal = scratch.traces[lane, batch.wanted[wanted, 0] + 1, first:end]
    value, summit = measure(kind, time, signal, batch.level, scratch.fit)
    for i in range(len(time)):
        before, after = max(i - _NEAR, 0), min(i + _NEAR, len(time) - 1)
        if time[before] <= summit <= time[after] or time[before] <= value <= time[after]:
            own = signal[i]
            change = abs(signal[after] - signal[i]) + abs(signal[i] - signal[before])
            nudge = _NUDGE * change + 1e-12 * abs(own) + 1e-200
            signal[i] = own + nudge
            above = measure(kind, time, signal, batch.level, scratch.fit)[0]
            signal[i] = own - nudge
            below = measure(kind, time, signal, batch.level, scratch.fit)[0]
            signal[i], back.seeds[lane, first + i] = own, (above - below) / (2 * nudge)
            last = first + i
    return last


@helper
def _add_transposed(tables: Tables, matrix: Rows, u: Rows, scale: Lanes, total: Rows) -> None:
    """total += scale · Jᵀ u, where `matrix` is −J."""
    plan = tables.matrix
    for i in range(len(plan.diagonal)):
        weight = scale * u[i]
        for entry in range(plan.row_start[i], plan.row_start[i + 1]):
            total[plan.column[entry]] -= matrix[entry] * weight


@helper
def _pull(
    tables: Tables, mixture: Mixture, back: Backward, y: Rows, u: Rows, scale: Lanes, total: Rows
) -> None:
    """Add scale · the slopes of uᵀ f(y): in the state to `total`, and in the rates to theirs."""
    slope = skip(rows(back.work), 2 * STAGES * len(back.costate))
    derivative(tables, mixture, y, slope)
    jacobian(tables, mixture, y, slope, rows(back.matrix))
    _add_transposed(tables, rows(back.matrix), u, scale, total)
    add_rate_slopes(tables, mixture, y, u, scale, rows(back.slopes))


@helper
def _step_back(tables: Tables, mixture: Mixture, scratch: Scratch, back: Backward) -> None:
    """From the costate at a step's end to that at its start. The first stage holds dy/dt."""
    size = len(back.costate)
    h = rows(scratch.clock)[STEP]
    bulk = rows(mixture.bulk)
    y, trial, stages = rows(scratch.state), rows(scratch.trial), rows(scratch.stages)
    costate, us, held = rows(back.costate), rows(back.work), bulk[HELD]
    vs, change = skip(us, STAGES * size), skip(us, (2 * STAGES + 1) * size)
    summed = skip(change, size)
    take_stages(tables, mixture, y, h, stages, rows(scratch.matrix), trial)
    for i in range(size):
        change[i], summed[i] = 0.0, 0.0
    for s in range(STAGES - 1, -1, -1):
        u, v = skip(us, s * size), skip(vs, s * size)
        for i in range(size):
            value = costate[i] * (A[STAGES - 1, s] if s < STAGES - 1 else 1.0)
            for j in range(s + 1, STAGES):
                value += A[j, s] * vs[j * size + i] + C[j, s] / h * us[j * size + i]
            u[i], v[i] = value, 0.0
        substitute_transposed(tables.matrix, rows(scratch.matrix), u)
        stage_state(y, stages, size, s, trial)
        if s:
            bulk[HELD] = held + TIMES[s] * h * bulk[WALL_SPEED]
            _pull(tables, mixture, back, trial, u, splat(1.0), v)
            bulk[HELD] = held
        for i in range(size):
            trial[i] = y[i] + _ALONG * stages[s * size + i]
            change[i] += v[i]
            summed[i] += u[i] * ((0.0 if s else 1.0) - 1 / _ALONG)
        _pull(tables, mixture, back, trial, u, splat(1 / _ALONG), change)
    _pull(tables, mixture, back, y, summed, splat(1.0), change)
    for i in range(size):
        costate[i] += change[i]


@helper
def _sow(tables: Tables, mixture: Mixture, scratch: Scratch, back: Backward, signal: int) -> None:
    """Add seed · ∂ signal / ∂ y to the costate."""
    y = rows(scratch.state)
    costate = rows(back.costate)
    seed = rows(back.seed)[0]
    moles, u = len(back.costate) - 2, rows(back.work)
    derivative(tables, mixture, y, rows(scratch.stages))
    if signal == SIGNAL_TEMPERATURE:
        costate[moles + 1] += seed
    elif signal == SIGNAL_PRESSURE:
        if not mixture.constant_pressure:
            scale = seed * GAS_CONSTANT / rows(mixture.bulk)[VOLUME]
            costate[moles] += scale * y[moles + 1]
            costate[moles + 1] += scale * y[moles]
    elif signal == SIGNAL_HEAT_RELEASE:
        release, t = rows(mixture.bulk)[HEAT_RELEASE], y[moles + 1]
        heat_weights(tables, mixture, y, u)
        _pull(tables, mixture, back, y, u, seed, costate)
        if mixture.constant_pressure:
            costate[moles] -= seed * release / y[moles]
        y[moles + 1] = t * (1 + _NUDGE)  # the weights depend on the temperature too
        derivative(tables, mixture, y, rows(scratch.trial))
        heat_weights(tables, mixture, y, u)
        y[moles + 1], warmer = t, splat(0.0)
        for k in range(moles):
            warmer += u[k] * rows(scratch.stages)[k]
        costate[moles + 1] += seed * (warmer - release) / (t * _NUDGE)
    else:
        costate[signal] += seed / y[moles]
        costate[moles] -= seed * y[signal] / (y[moles] * y[moles])


@kernel
def sweep_back(
    tables: Tables, mixture: Mixture, batch: Batch, scratch: Scratch, back: Backward, wanted: int
) -> None:
    """Along the kept paths of at most WIDTH reactors. `back` starts at zero."""
    size, last, count = len(scratch.state), 0, len(batch.start)
    for lane in range(count):
        if batch.status[lane] == FINISHED:
            last = max(last, _find_seeds(batch, scratch, lane, wanted, back))
    for n in range(last, -1, -1):
        for lane in range(WIDTH):  # one that ended sooner repeats its last step, with no costate
            own = min(lane, count - 1)
            at = min(n, scratch.lanes[own, RECORDED] - 1)
            path, after = batch.paths[own, at], min(at + 1, scratch.lanes[own, RECORDED] - 1)
            for i in range(size):
                scratch.state[i, lane] = path[i]
            mixture.bulk[HELD, lane], mixture.bulk[WALL_SPEED, lane] = path[size], path[size + 1]
            scratch.clock[STEP, lane] = max(
                scratch.traces[own, 0, after] - scratch.traces[own, 0, at], 1e-18
            )
            back.seed[0, lane] = back.seeds[lane, n]
        choose_fits(tables, mixture, rows(scratch.state))
        if n < last:
            derivative(tables, mixture, rows(scratch.state), rows(scratch.stages))
            _step_back(tables, mixture, scratch, back)
        if n < last and mixture.driven:
            derivative(tables, mixture, rows(scratch.state), rows(scratch.stages))
            for i in range(size):
                rows(back.drift)[n] += rows(back.costate)[i] * rows(scratch.stages)[i]
        if any_lane(absolute(rows(back.seed)[0]) > 0.0):
            _sow(tables, mixture, scratch, back, batch.signals[batch.wanted[wanted, 0]])
