"""Read peaks and ignition delays off a trace, between its steps. Both engines use this."""

import math
from collections.abc import Iterable

from hpcoed.numerics import Array
from hpcoed.numerics.jit import helper, inlined, kernel

PEAK_TIME, PEAK_VALUE, STEEPEST_TIME, HALF_PEAK_TIME, TANGENT_TIME, TROUGH_TIME = range(6)
LAST_VALUE, LEVEL_TIME, BURNING_VELOCITY, FALLING_TIME, FALLING_TANGENT_TIME = range(6, 11)
OF_A_FUEL = {STEEPEST_TIME: FALLING_TIME, TANGENT_TIME: FALLING_TANGENT_TIME}
SETTLED = 1e-4  # a change over the elapsed time that counts as none
LEAST_RISE = 0.1  # K of chemical heating, below which nothing has ignited
FIT_POINTS = 6
EARLIEST = 1e-12  # s, at which a value is still the first

Summit = tuple[float, float, float]


def needs_calm(wanted: Iterable[tuple[str, int]]) -> bool:
    """Could a signal that still creeps up, once the heat is spent, change any of these features?"""
    return any(kind not in (*OF_A_FUEL, *OF_A_FUEL.values()) for _, kind in wanted)


@helper
def _fit(time: Array, signal: Array, count: int, interval: int, work: Array) -> int:
    """Newton's form through the steps around `interval`: nodes in work[0], the rest in work[1].

    The fit has as many points as `work` has columns.
    """
    points = min(work.shape[1], count)
    first = max(0, min(interval - points // 2 + 1, count - points))
    for i in range(points):
        work[0, i], work[1, i] = time[first + i], signal[first + i]
    for order in range(1, points):
        for i in range(points - 1, order - 1, -1):
            work[1, i] = (work[1, i] - work[1, i - 1]) / (work[0, i] - work[0, i - order])
    return points


@inlined
def _at(work: Array, points: int, t: float, order: int) -> float:
    """The fitted polynomial, or its first or second derivative."""
    value, slope, half_curvature = work[1, points - 1], 0.0, 0.0
    for i in range(points - 2, -1, -1):
        offset = t - work[0, i]
        half_curvature = half_curvature * offset + slope
        slope = slope * offset + value
        value = value * offset + work[1, i]
    return value if order == 0 else slope if order == 1 else 2 * half_curvature


@helper
def _crossing(work: Array, points: int, low: float, high: float, order: int, level: float) -> float:
    """Where the derivative of this order crosses `level`, by the Illinois method; or else NaN."""
    old, new, close = low, high, 1e-7 * (high - low)
    at_old, at_new = _at(work, points, old, order) - level, _at(work, points, new, order) - level
    if (at_old < 0) == (at_new < 0):
        return math.nan
    for _ in range(50):
        step = at_new * (new - old) / (at_old - at_new)
        there = _at(work, points, new + step, order) - level
        if (there < 0) == (at_new < 0):
            at_old *= 0.5
        else:
            old, at_old = new, at_new
        new, at_new = new + step, there
        if abs(step) <= close:
            break
    return new


@inlined
def _height(time: Array, signal: Array, count: int, i: int, order: int) -> float:
    if order == 0:
        return signal[i]
    after = min(i + 1, count - 1)
    return (signal[after] - signal[after - 1]) / (time[after] - time[after - 1])


@inlined
def sought(kind: int) -> tuple[int, float]:
    """The order of derivative whose summit a feature needs, and its sign."""
    falling = kind in (FALLING_TIME, FALLING_TANGENT_TIME)
    order = int(falling or kind in (STEEPEST_TIME, TANGENT_TIME))
    return order, -1.0 if falling or kind == TROUGH_TIME else 1.0


@helper
def summit(time: Array, signal: Array, count: int, order: int, sign: float, work: Array) -> Summit:
    """When sign × the signal (order 0) or its slope (order 1) is largest; that; and the signal.

    Every local maximum near the top is refined, since two may be closer than the steps resolve.
    """
    top = -math.inf
    for i in range(count):
        top = max(top, sign * _height(time, signal, count, i, order))
    when, best, there = math.nan, -math.inf, math.nan
    for i in range(count):
        here = sign * _height(time, signal, count, i, order)
        if here < top - 0.1 * abs(top):
            continue
        before, after = max(i - 1, 0), min(i + 1, count - 1)
        if here < sign * _height(time, signal, count, before, order) or here < sign * _height(
            time, signal, count, after, order
        ):
            continue
        if here > best:
            last = after if order else i
            when, best = 0.5 * (time[i] + time[last]), here
            there = 0.5 * (signal[i] + signal[last])
        if i == 0 or i >= count - 1 - order:
            continue
        for interval in range(i - 1, i + 1 + order):
            points = _fit(time, signal, count, interval, work)
            t = _crossing(work, points, time[interval], time[interval + 1], order + 1, 0.0)
            refined = sign * _at(work, points, t, order)
            # A fit across a sudden change of step size can swing; a true peak is near its samples.
            if best < refined <= here + 0.25 * abs(here):
                when, best, there = t, refined, _at(work, points, t, 0)
    return when, best, there


@helper
def _first_at(level: float, time: Array, signal: Array, count: int, work: Array) -> float:
    for i in range(count - 1):
        if (signal[i] < level) != (signal[i + 1] < level):
            points = _fit(time, signal, count, i, work)
            return _crossing(work, points, time[i], time[i + 1], 0, level)
    return math.nan


@helper
def feature(
    kind: int, top: Summit, time: Array, signal: Array, count: int, level: float, work: Array
) -> float:
    """One feature of the first `count` steps of a signal, or NaN if the signal has none such."""
    (order, sign), (when, height, there) = sought(kind), top
    if kind == PEAK_VALUE:
        return height
    if kind == LAST_VALUE:
        return signal[count - 1]
    if kind == LEVEL_TIME:
        return _first_at(level, time, signal, count, work)
    if kind == HALF_PEAK_TIME:
        if height - signal[0] > SETTLED * abs(height):
            return _first_at(0.5 * (signal[0] + height), time, signal, count, work)
        return _first_at(0.5 * (signal[0] + signal[count - 1]), time, signal, count, work)
    ends = max(
        sign * _height(time, signal, count, 0, order),
        sign * _height(time, signal, count, count - 1, order),
    )
    if height - ends <= SETTLED * abs(height):
        return math.nan
    if kind in (TANGENT_TIME, FALLING_TANGENT_TIME):
        return when - (there - signal[0]) / (sign * height)
    return when


@helper
def measure(
    kind: int, time: Array, signal: Array, level: float, work: Array
) -> tuple[float, float]:
    """The feature, and the time of the summit that it rests on."""
    if kind == LAST_VALUE:
        return signal[len(time) - 1], time[len(time) - 1]
    order, sign = sought(kind)
    top = summit(time, signal, len(time), order, sign, work)
    return feature(kind, top, time, signal, len(time), level, work), top[0]


@kernel
def read_feature(kind: int, time: Array, signal: Array, level: float, work: Array) -> float:
    return measure(kind, time, signal, level, work)[0]
