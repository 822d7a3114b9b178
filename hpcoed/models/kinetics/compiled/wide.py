"""The integrator's lanes: twice the usual number, which halves the cost of walking the tables."""

from hpcoed.numerics import Array, lanes, vectors

WIDTH = 2 * lanes.WIDTH
splat, rows = vectors.constructors(WIDTH)


def zeros(count: int) -> Array:
    return lanes.zeros(count, width=WIDTH)
