"""Rate constants and their derivatives, for WIDTH reactors at once."""

import math
from typing import NamedTuple

from hpcoed.models.kinetics.compiled.tables import PLOG, SRI, THREE_BODY, TROE, PressureDependence
from hpcoed.models.kinetics.compiled.wide import rows, splat
from hpcoed.numerics import Array
from hpcoed.numerics.jit import inlined
from hpcoed.numerics.lanes import (
    Lanes,
    Rows,
    absolute,
    any_lane,
    exp,
    log,
    maximum,
    minimum,
    quick_exp,
    skip,
    where,
)

_LN10 = math.log(10)

# The rows of one Arrhenius expression. A reaction's first expression ends up holding the whole
# reaction's constant K, d ln K / d ln T, d ln K / d ln P, ∂K/∂[M], and [M] itself.
A, B, ENERGY, K, BY_TEMPERATURE, BY_PRESSURE, BY_COLLIDER, COLLIDER = range(8)
ROWS_OF_RATE = 8


class Gas(NamedTuple):
    temperature: Lanes
    ln_t: Lanes
    inv_t: Lanes
    density: Lanes  # kmol/m³
    ln_p: Lanes


@inlined
def _plog(table: PressureDependence, rates: Rows, first: int, end: int, ln_p: Lanes) -> None:
    """ln k is linear in ln P between levels, and constant outside them."""
    levels = table.ln_pressure
    ln_k = splat(0.0)
    by_temperature = splat(0.0)
    by_pressure = splat(0.0)
    e = first
    while e < end:
        after = e
        while after < end and levels[after] == levels[e]:
            after += 1
        below = 1 / (levels[e] - levels[e - 1]) if e > first else 0.0
        above = 1 / (levels[e] - levels[after]) if after < end else 0.0
        weight_slope = where(ln_p < levels[e], below, above)
        weight = minimum(1.0, 1.0 + (ln_p - levels[e]) * weight_slope)
        used = weight > 0.0
        if any_lane(used):
            k, slope = splat(0.0), splat(0.0)
            for i in range(e, after):
                rate = skip(rates, ROWS_OF_RATE * i)
                k += rate[K]
                slope += rate[K] * rate[BY_TEMPERATURE]
            ln_level = log(k)
            ln_k = where(used, ln_k + weight * ln_level, ln_k)
            by_temperature = where(used, by_temperature + weight * slope / k, by_temperature)
            by_pressure = where(used, by_pressure + weight_slope * ln_level, by_pressure)
        e = after
    rate = skip(rates, ROWS_OF_RATE * first)
    rate[K], rate[BY_TEMPERATURE], rate[BY_PRESSURE] = exp(ln_k), by_temperature, by_pressure


@inlined
def _decay(weight: float, exponent: Lanes) -> tuple[Lanes, Lanes]:
    """weight · e^exponent, and that times the exponent. Troe fits often switch a term off."""
    if not any_lane(exponent > -200.0):
        return splat(0.0), splat(0.0)
    if not any_lane(absolute(exponent) > 1e-17):
        return splat(weight), splat(weight) * exponent
    term = where(exponent > -200.0, weight * exp(exponent), 0.0)
    return term, term * exponent


@inlined
def _troe(fit: Array, r: int, gas: Gas, reduced: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The broadening factor F, ∂ ln F / ∂ ln Pr and ∂ ln F / ∂ ln T."""
    first, first_slope = _decay(1 - fit[r, 0], gas.temperature * -fit[r, 1])
    second, second_slope = _decay(fit[r, 0], gas.temperature * -fit[r, 2])
    third, third_slope = _decay(1.0, gas.inv_t * -fit[r, 3])
    centre = maximum(1e-300, first + second + third)
    log_centre = log(centre) * (1 / _LN10)
    shifted = log(maximum(1e-300, reduced)) * (1 / _LN10) - 0.4 - 0.67 * log_centre
    width = 0.75 - 1.27 * log_centre
    inverse = 1.0 / (width - 0.14 * shifted)
    ratio = shifted * inverse
    damping = 1.0 / (1.0 + ratio * ratio)
    by_ratio = -2.0 * log_centre * ratio * (damping * inverse) * (damping * inverse)
    by_centre = damping + by_ratio * (1.27 * shifted - 0.67 * width)
    centre_slope = (first_slope + second_slope - third_slope) / centre
    return exp(_LN10 * log_centre * damping), by_ratio * width, by_centre * centre_slope


@inlined
def _sri(fit: Array, r: int, gas: Gas, reduced: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """As `_troe`, for F = d (a e^(−b/T) + e^(−T/c))^X T^e with X = 1 / (1 + log² Pr)."""
    first, first_slope = _decay(fit[r, 0], gas.inv_t * -fit[r, 1])
    second, second_slope = _decay(1.0, gas.temperature * -fit[r, 2])
    base = maximum(1e-300, first + second)
    decades = log(maximum(1e-300, reduced)) * (1 / _LN10)
    power, ln_base = 1.0 / (1.0 + decades * decades), log(base)
    by_reduced = (-2 / _LN10) * ln_base * power * power * decades
    by_temperature = power * (second_slope - first_slope) / base + fit[r, 4]
    return fit[r, 3] * exp(power * ln_base + fit[r, 4] * gas.ln_t), by_reduced, by_temperature


@inlined
def rate_constants(table: PressureDependence, storage: Array, gas: Gas, amounts: Rows) -> None:
    """Fill each expression's rows from K on; `amounts` are the species' concentrations."""
    rates = rows(storage)
    for e in range(len(table.ln_pressure)):
        rate = skip(rates, ROWS_OF_RATE * e)
        if table.constant[e]:
            rate[K], rate[BY_TEMPERATURE] = rate[A], 0.0
            continue
        activation = rate[ENERGY] * gas.inv_t
        rate[K] = rate[A] * quick_exp(rate[B] * gas.ln_t - activation)
        rate[BY_TEMPERATURE] = rate[B] + activation

    for r in range(len(table.kind)):
        first = table.span[r, 0]
        if table.kind[r] == PLOG:
            _plog(table, rates, first, table.span[r, 1], gas.ln_p)
            continue
        rate = skip(rates, ROWS_OF_RATE * first)
        collider = table.default_efficiency[r] * gas.density
        for i in range(table.collider_start[r], table.collider_start[r + 1]):
            collider += table.efficiencies[i] * amounts[table.colliders[i]]
        rate[COLLIDER] = collider
        if table.kind[r] == THREE_BODY:
            rate[BY_COLLIDER] = rate[K]
            rate[K] *= collider
            continue
        low = skip(rate, ROWS_OF_RATE)
        reduced = low[K] * collider / (rate[K] + 1e-300)
        blend = 1.0 / (1.0 + reduced)
        broadening, by_reduced, by_temperature = splat(1.0), splat(0.0), splat(0.0)
        if table.kind[r] == TROE:
            broadening, by_reduced, by_temperature = _troe(table.broadening, r, gas, reduced)
        elif table.kind[r] == SRI:
            broadening, by_reduced, by_temperature = _sri(table.broadening, r, gas, reduced)
        order = blend + by_reduced  # d ln K / d ln [M]
        rate[K] = low[K] * blend * broadening * collider
        rate[BY_COLLIDER] = low[K] * blend * broadening * order
        rate[BY_TEMPERATURE] += by_temperature + order * (
            low[BY_TEMPERATURE] - rate[BY_TEMPERATURE]
        )
