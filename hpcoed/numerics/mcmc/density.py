"""The log posterior of a polynomial surrogate, compiled, with the measurements in lanes."""

import math
from typing import NamedTuple

import numpy as np

from hpcoed.numerics import Array, lanes
from hpcoed.numerics.chaos.expansion import BasisTables, Expansion, term_value
from hpcoed.numerics.jit import inlined
from hpcoed.numerics.lanes import WIDTH, rows, splat, where
from hpcoed.numerics.noise.base import Likelihood
from hpcoed.numerics.noise.gaussian import Gaussian
from hpcoed.numerics.priors import Space

_DATA, _RELATIVE, _ABSOLUTE, _STATED, _EXPONENTIATE, _TAKE_LOG = range(6)


class PolynomialDensity(NamedTuple):
    """The same number as `dram.log_posterior`."""

    limits: Array  # rows: low, high, 1 if normal
    log_mass: float
    basis: BasisTables
    coefficients: Array  # block of measurements, term, lane
    measurements: Array  # block, one of the rows above, lane
    takes_logs: bool
    pairs: Array
    weights: Array
    table: Array
    terms: Array
    residuals: Array


def can_compile(space: Space, likelihood: Likelihood) -> bool:
    """Is it a polynomial in every coordinate, under Gaussian noise?"""
    expansion = likelihood.predict
    whole = isinstance(expansion, Expansion) and len(expansion.basis.axes) == space.size
    return whole and isinstance(likelihood.noise, Gaussian)


def polynomial_density(space: Space, likelihood: Likelihood) -> PolynomialDensity:
    """Lay out a posterior that `can_compile` for the kernel."""
    expansion, noise = likelihood.predict, likelihood.noise
    assert isinstance(expansion, Expansion) and isinstance(noise, Gaussian)
    expansion = expansion.without_rounding()
    count, width = len(likelihood.data), lanes.padded(len(likelihood.data))
    coefficients = np.zeros((len(expansion.coefficients), width))
    measurements = np.zeros((6, width))
    coefficients[:, :count] = expansion.coefficients
    measurements[_ABSOLUTE] = 1.0  # padding then adds nothing to the sums
    measurements[:, :count] = [
        likelihood.data,
        noise.relative,
        noise.absolute,
        noise.stated,
        expansion.logarithmic & ~noise.logarithmic,
        noise.logarithmic & ~expansion.logarithmic,
    ]

    def in_blocks(table: Array) -> Array:
        return np.ascontiguousarray(table.reshape(len(table), -1, WIDTH).swapaxes(0, 1))

    return PolynomialDensity(
        np.array([space.low, space.high, space.normal]),
        space.log_mass,
        expansion.basis.tables,
        in_blocks(coefficients),
        in_blocks(measurements),
        bool(measurements[_TAKE_LOG].any()),
        *noise.couplings,
        np.ones(len(expansion.basis.tables.recurrence)),
        np.empty(len(coefficients)),
        np.empty(width),
    )


@inlined
def polynomial_log_density(density: PolynomialDensity, xi: Array) -> float:
    """ln p(ξ | y) up to a constant, at one ξ (coordinates,)."""
    basis, table, terms = density.basis, density.table, density.terms
    starts, total = basis.factor_start, -density.log_mass
    for k in range(len(xi)):
        if not density.limits[0, k] <= xi[k] <= density.limits[1, k]:
            return -math.inf
        total -= 0.5 * density.limits[2, k] * xi[k] * xi[k]
        previous, current = 0.0, 1.0
        for r in range(basis.axis_start[k] + 1, basis.axis_start[k + 1]):
            rising = xi[k] * basis.recurrence[r, 0] + basis.recurrence[r, 1]
            previous, current = current, rising * current - basis.recurrence[r, 2] * previous
            table[r] = current
    for t in range(len(terms)):
        terms[t] = term_value(basis.factors, starts[t], starts[t + 1], table)

    twice = splat(0.0)
    for block in range(len(density.coefficients)):
        coefficients, known = rows(density.coefficients[block]), rows(density.measurements[block])
        centre, other = splat(0.0), splat(0.0)
        for t in range(len(terms)):  # two sums take turns, to halve the chain of additions
            centre, other = other, centre + terms[t] * coefficients[t]
        centre += other
        centre = where(known[_EXPONENTIATE] > 0.0, lanes.exp(centre), centre)
        if density.takes_logs:
            centre = where(known[_TAKE_LOG] > 0.0, lanes.log(centre), centre)
        sd = known[_RELATIVE] * lanes.absolute(centre) + known[_ABSOLUTE]
        variance = sd * sd + known[_STATED] * known[_STATED]
        rows(density.residuals)[block] = residual = (known[_DATA] - centre) / lanes.sqrt(variance)
        twice += residual * residual + lanes.log(variance)
    total -= 0.5 * lanes.total(twice)
    for k in range(len(density.weights)):
        product = density.residuals[density.pairs[k, 0]] * density.residuals[density.pairs[k, 1]]
        total -= 0.5 * density.weights[k] * product
    return -math.inf if math.isnan(total) else total
