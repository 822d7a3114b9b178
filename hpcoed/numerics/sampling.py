"""Random numbers that depend on a key alone, and scrambled Sobol points."""

import functools
import hashlib

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.jit import inlined, kernel

Key = tuple[int | str, ...]


def generator(key: Key) -> np.random.Generator:
    """The same key always gives the same numbers."""
    digest = hashlib.sha256("\0".join(map(str, key)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16], "little"))


@inlined
def _reversed_bits(x: np.uint32) -> np.uint32:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = np.uint32(((x >> shift) & mask) | ((x & mask) << shift))
    return np.uint32((x >> 16) | (x << 16))


@kernel
def scramble_points(digits: Array, seeds: Array, points: Array) -> None:
    """Owen's nested scrambling by hashing, as in Laine and Karras (2011) and Burley (2020).

    Adding, and multiplying by an even number, carry only upwards; in reversed bits that lets
    each digit be flipped by a hash of the digits before it.
    """
    for column in range(points.shape[1]):
        for copy in range(points.shape[0]):
            seed = seeds[copy, column]
            for i in range(points.shape[2]):
                x = _reversed_bits(digits[column, i])
                for k in range(3):
                    x = np.uint32(x + seed[2 * k])
                    x = np.uint32(x ^ (x * np.uint32(seed[2 * k + 1] << 1)))
                    x = np.uint32(x * np.uint32(seed[2 * k] | 1))
                points[copy, column, i] = (_reversed_bits(x) + 0.5) * 2.0**-32


@functools.lru_cache(maxsize=16)
def _sobol_digits(count: int, dimensions: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, scramble=False).random_base2((count - 1).bit_length())
    return np.ascontiguousarray((points[:count].T * 2.0**32).astype(np.uint32))


def sobol(key: Key, count: int, dimensions: int, copies: int = 1) -> Array:
    """Independent scramblings of the same points in (0, 1), as (copies, count, dimensions).

    A longer set begins with the shorter one. SciPy's own scrambling would cost more than the
    estimate that the points are for.
    """
    points = np.empty((copies, dimensions, count))
    if dimensions:
        seeds = generator(key).integers(2**32, size=(dimensions, copies, 6), dtype=np.uint32)
        seeds = np.ascontiguousarray(seeds.transpose(1, 0, 2))
        scramble_points(_sobol_digits(count, dimensions), seeds, points)
    return points.transpose(0, 2, 1)
