"""The law of mass action with any orders, for the few reactions that need it."""

from hpcoed.models.kinetics.compiled.tables import Powers
from hpcoed.models.kinetics.compiled.wide import splat
from hpcoed.numerics.jit import helper
from hpcoed.numerics.lanes import Lanes, Rows, exp, log, maximum

_TRACE = 1e-14  # kmol/m³, below which a fractional power goes to zero as a line


@helper
def _power(x: Lanes, order: float) -> tuple[Lanes, Lanes]:
    """x^order, and its slope."""
    if order == int(order) and order >= 0:
        value, slope = splat(1.0), splat(0.0)
        for _ in range(int(order)):
            value, slope = value * x, slope * x + value
        return value, slope
    safe = maximum(x, _TRACE)
    lower = exp((order - 1) * log(safe))
    if order < 0:
        return lower * safe, order * lower * (x / safe) * (x / safe)
    return lower * x, lower * (1.0 + (order - 1) * maximum(x, 0.0) / safe)


@helper
def drives(
    powers: Powers, law: int, amounts: Rows, shares: Rows, reversible: int, along: int
) -> tuple[Lanes, Lanes]:
    """The forward and reverse rates for a unit constant; or their slopes `along` one row."""
    forward, backward, ln_equilibrium = splat(1.0), splat(1.0 if reversible else 0.0), splat(0.0)
    for i in range(powers.start[law], powers.start[law + 1]):
        k = powers.species[i]
        value, slope = _power(amounts[k], powers.orders[i, 0])
        forward *= slope if i == along else value
        if reversible:
            value, slope = _power(amounts[k], powers.orders[i, 1])
            backward *= slope if i == along else value
            ln_equilibrium += powers.made[i] * log(shares[k])
    return forward, backward * exp(0.0 - ln_equilibrium)
