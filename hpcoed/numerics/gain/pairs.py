"""The likelihood of every outer sample's data under every inner sample, summed in cache.

Inner samples are packed in tiles that fit the registers. The product, its exponential and the sum
are fused, so no (outer, inner) pair is ever stored. A tile whose bounding box proves all its
terms negligible is skipped.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcoed.numerics import Array, lanes
from hpcoed.numerics.gain.panels import interpolate
from hpcoed.numerics.jit import inlined, kernel
from hpcoed.numerics.lanes import WIDTH, Lanes, Rows, maximum, rows, skip, splat, unguarded_exp
from hpcoed.numerics.noise.gaussian import Gaussian

_ROWS = 4
_TILE = _ROWS * WIDTH
_OUTER_AT_ONCE = 128
_NEGLIGIBLE = 36.0  # nats below the reference
_BOUND_EACH_FROM = 3  # with fewer columns, bounding a tile for one sample costs as much as its sums
_INTERPOLATE_FROM = 8192
_TO_FIND_TELLING = 256  # samples, from which the column to sort by is chosen
_NEAR_OVERFLOW = 500  # nats above the reference
# With fewer outer samples, and fewer numbers in them, ordering the tiles costs more than it saves.
_SORT_FROM, _SORT_FROM_NUMBERS = 512, 2**14


class Tiles(NamedTuple):
    packed: Array  # for each tile and column: 1/sd, then centre/sd; last, −Σ ln sd
    boxes: Array  # for each tile, in columns: lowest centre, highest centre, least 1/sd
    ceilings: Array  # for each tile, the largest −Σ ln sd
    pairs: Array
    weights: Array
    unit: bool  # is every sd 1?


@kernel
def pack_samples(
    centre: Array,
    order: Array,
    relative: Array,
    absolute: Array,
    stated: Array,
    bound: bool,
    parts: Any,
) -> None:
    tiles = Tiles(*parts)
    columns, count = centre.shape
    for tile in range(len(tiles.packed)):
        packed, first = rows(tiles.packed[tile]), tile * _TILE
        used, ceiling = min(_TILE, count - first), splat(-math.inf)
        for f in range(columns):
            source = rows(centre[f, first:])
            if bound or used < _TILE:
                for j in range(_TILE):
                    tiles.packed[tile, 2 * f + 1, j] = centre[f, order[first + min(j, used - 1)]]
                source = skip(packed, (2 * f + 1) * _ROWS)
            low, high = splat(math.inf), splat(-math.inf)
            for q in range(_ROWS):
                value = source[q]
                sd = relative[f] * lanes.absolute(value) + absolute[f]
                scale = 1.0 / (lanes.sqrt(sd * sd + stated[f] ** 2) if stated[f] else sd)
                packed[2 * f * _ROWS + q], packed[(2 * f + 1) * _ROWS + q] = scale, value * scale
                low, high = lanes.minimum(value, low), maximum(value, high)
            if bound:
                least, most = -lanes.largest(0.0 - low), lanes.largest(high)
                tiles.boxes[tile, 0, f], tiles.boxes[tile, 1, f] = least, most
                tiles.boxes[tile, 2, f] = 1 / math.hypot(
                    relative[f] * max(most, -least) + absolute[f], stated[f]
                )
        for q in range(_ROWS):
            offset = splat(0.0)
            for f in range(0, columns, 4):  # one logarithm serves four columns
                product = splat(1.0)
                for g in range(f, min(f + 4, columns)):
                    product *= packed[2 * g * _ROWS + q]
                offset += lanes.log(product)
            packed[2 * columns * _ROWS + q] = offset
            ceiling = maximum(offset, ceiling)
        tiles.ceilings[tile] = lanes.largest(ceiling)
        for j in range(used, _TILE):
            tiles.packed[tile, 2 * columns, j] = -1e300


@inlined
def _residual(packed: Rows, column: int, q: int, y: float) -> Lanes:
    return y * packed[2 * column * _ROWS + q] - packed[(2 * column + 1) * _ROWS + q]


@inlined
def _squares(tiles: Tiles, packed: Rows, y: Array, columns: int) -> tuple[Lanes, ...]:
    a = b = c = d = splat(0.0)
    for f in range(columns if tiles.unit else 0):
        centre = skip(packed, (2 * f + 1) * _ROWS)
        p, q, r, s = y[f] - centre[0], y[f] - centre[1], y[f] - centre[2], y[f] - centre[3]
        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    for f in range(0 if tiles.unit else columns):
        p, q = _residual(packed, f, 0, y[f]), _residual(packed, f, 1, y[f])
        r, s = _residual(packed, f, 2, y[f]), _residual(packed, f, 3, y[f])
        a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    for k in range(len(tiles.weights)):
        f, g, weight = tiles.pairs[k, 0], tiles.pairs[k, 1], tiles.weights[k]
        a += weight * _residual(packed, f, 0, y[f]) * _residual(packed, g, 0, y[g])
        b += weight * _residual(packed, f, 1, y[f]) * _residual(packed, g, 1, y[g])
        c += weight * _residual(packed, f, 2, y[f]) * _residual(packed, g, 2, y[g])
        d += weight * _residual(packed, f, 3, y[f]) * _residual(packed, g, 3, y[g])
    return a, b, c, d


@inlined
def _ceiling(tiles: Tiles, tile: int, low: Rows, high: Rows, count: int) -> float:
    """No log-likelihood in this tile is higher, for any data between `low` and `high`."""
    box, least = rows(tiles.boxes[tile]), splat(0.0)
    for k in range(count):
        outside = maximum(maximum(box[k] - high[k], low[k] - box[count + k]), 0.0)
        outside *= box[2 * count + k]
        least += outside * outside
    return tiles.ceilings[tile] - 0.5 * lanes.total(least)


@inlined
def _add_terms(a: Lanes, b: Lanes, sums: Rows) -> None:
    """A term that overflows spoils the sums, and `evidence` then does its row again."""
    # e^−100 is nothing beside the terms that count, and is far from the slow subnormals.
    a, b = maximum(a, -100.0), maximum(b, -100.0)
    p, q = unguarded_exp(a), unguarded_exp(b)
    sums[0] += p + q
    sums[1] = sums[1] + p * a + q * b


@inlined
def _add_tile(
    tiles: Tiles, tile: int, y: Array, reference: float, floor: float, sums: Rows
) -> None:
    packed, columns = rows(tiles.packed[tile]), tiles.packed.shape[1] // 2
    a, b, c, d = _squares(tiles, packed, y, columns)
    offsets = skip(packed, 2 * columns * _ROWS)
    a, b = offsets[0] - reference - 0.5 * a, offsets[1] - reference - 0.5 * b
    c, d = offsets[2] - reference - 0.5 * c, offsets[3] - reference - 0.5 * d
    top = maximum(maximum(a, b), maximum(c, d))
    if lanes.any_lane(top > floor):
        sums[2] = maximum(top, sums[2])
        _add_terms(a, b, sums)
        _add_terms(c, d, sums)


@kernel
def sum_likelihoods(
    parts: Any, data: Array, reference: Array, bound: bool, floor: float, work: Array, out: Array
) -> None:
    """With l the log-likelihood less `reference`: Σ e^l, Σ l e^l and max l, for l over `floor`."""
    tiles, count = Tiles(*parts), data.shape[1] // WIDTH
    low = rows(work)
    high = skip(rows(work), count)
    sums = skip(rows(work), 2 * count)
    bound_each = bound and tiles.packed.shape[1] // 2 >= _BOUND_EACH_FROM
    for first in range(0, len(data), _OUTER_AT_ONCE):
        end, lowest = min(first + _OUTER_AT_ONCE, len(data)), math.inf
        for i in range(first, end):
            at, y = 3 * (i - first), rows(data[i])
            sums[at], sums[at + 1], sums[at + 2] = 0.0, 0.0, -math.inf
            lowest = min(lowest, reference[i])
            for k in range(count):
                low[k] = lanes.minimum(y[k], low[k]) if i > first else y[k]
                high[k] = maximum(y[k], high[k]) if i > first else y[k]
        for tile in range(len(tiles.packed)):
            if bound and _ceiling(tiles, tile, low, high, count) < lowest + floor:
                continue
            for i in range(first, end):
                y = rows(data[i])
                if not (bound_each and _ceiling(tiles, tile, y, y, count) < reference[i] + floor):
                    _add_tile(
                        tiles, tile, data[i], reference[i], floor, skip(sums, 3 * (i - first))
                    )
        for i in range(first, end):
            at = 3 * (i - first)
            out[i, 0], out[i, 1] = lanes.total(sums[at]), lanes.total(sums[at + 1])
            out[i, 2] = lanes.largest(sums[at + 2])


def _most_apart(some: Array, others: Array, noise: Gaussian) -> tuple[int, float]:
    """The column in which these centres differ most, and by about how many sds."""
    apart = np.log1p(np.abs(some - others) / noise.sd(some)).mean(0)
    return int(apart.argmax()), float(np.expm1(apart.max()))


def _compact_order(centre: Array, noise: Gaussian) -> tuple[int, Array]:
    """The most telling column, and an order of the samples that makes the tiles' boxes small.

    That column cuts them into strips, each sorted by the column in which its samples differ most.
    """
    few = centre[:_TO_FIND_TELLING]
    telling, length = _most_apart(few, few[::-1], noise)
    order = np.argsort(centre[:, telling], kind="stable")
    at = np.arange(0, len(order), 1 + len(order) // _TO_FIND_TELLING)
    across, width = _most_apart(centre[order[at]], centre[order[at - 1]], noise)
    tiles = len(order) / _TILE
    if length and (tiles_in_strip := math.sqrt(tiles * min(width / length, tiles))) >= 2:
        strip = np.arange(len(order)) // (_TILE * int(tiles_in_strip))
        order = order[np.lexsort((centre[order, across], strip))]
    return telling, order


class InnerSample:
    """`evidence.Evidence` for Gaussian noise."""

    def __init__(self, centre: Array, noise: Gaussian, outer_count: int) -> None:
        self.count, columns = centre.shape
        many = outer_count >= _SORT_FROM or outer_count * columns >= _SORT_FROM_NUMBERS
        self._bound = many and not noise.correlation
        order = np.arange(self.count)
        if self._bound:
            self._telling, order = _compact_order(centre, noise)
        tiles = -(-self.count // _TILE)
        # A plain tuple, which Numba takes far more quickly than a named one.
        self._tiles = (
            lanes.zeros(tiles * (2 * columns + 1) * _ROWS, clear=False).reshape(tiles, -1, _TILE),
            np.zeros((tiles, 3, lanes.padded(columns))),
            np.empty(tiles),
            *noise.couplings,
            bool((noise.absolute == 1).all() and not (noise.relative.any() or noise.stated.any())),
        )
        by_column = np.require(centre.T, float, ["C", "W"])
        pack_samples(
            by_column, order, noise.relative, noise.absolute, noise.stated, self._bound, self._tiles
        )

    def _sums(self, data: Array, reference: Array, floor: float) -> Array:
        out = np.empty((len(data), 3))
        work = lanes.zeros(2 * data.shape[1] // WIDTH + 3 * _OUTER_AT_ONCE, clear=False)
        order = np.argsort(data[:, self._telling], kind="stable") if self._bound else slice(None)
        sum_likelihoods(self._tiles, data[order], reference[order], self._bound, floor, work, out)
        out[order] = out.copy()
        return out

    def evidence(self, data: Array, guess: Array) -> tuple[Array, Array]:
        """Rows whose `guess` is far from their largest log-likelihood are done again."""
        if data.shape[1] > 1 or len(data) < _INTERPOLATE_FROM:
            return self._summed(data, guess)
        # Of a single observation both are smooth functions, on the scale of the least noise.
        found = interpolate(
            lambda nodes, near: np.array(self._summed(nodes[:, None], guess[near])),
            data[:, 0],
            widest=2 * np.exp(-Tiles(*self._tiles).ceilings.max()),
        )
        rest = np.isnan(found[0])
        found[:, rest] = self._summed(data[rest], guess[rest])
        return found[0], found[1]

    def _summed(self, data: Array, guess: Array) -> tuple[Array, Array]:
        padded = np.zeros((len(data), lanes.padded(data.shape[1])))
        padded[:, : data.shape[1]] = data
        reference = np.array(guess, float)
        sums = self._sums(padded, reference, -_NEGLIGIBLE)
        again = np.flatnonzero((sums[:, 2] < -0.4 * _NEGLIGIBLE) | (sums[:, 2] > _NEAR_OVERFLOW))
        if len(again):
            reference[again] += self._sums(padded[again], reference[again], -np.inf)[:, 2]
            sums[again] = self._sums(padded[again], reference[again], -_NEGLIGIBLE)
        # Beyond 1e16 nats, rounding can hide even the largest term; it alone counts there.
        total = np.where(sums[:, 0] > 0, sums[:, 0], 1.0)
        return reference + np.log(total / self.count), reference + sums[:, 1] / total
