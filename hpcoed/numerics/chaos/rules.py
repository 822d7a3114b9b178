"""Nested one-dimensional points and orthonormal polynomials, for each kind of axis.

Uniform axes take Clenshaw–Curtis points (1, 3, 5, 9, 17, ...). Normal axes take weighted Leja
points (1, 3, 5, 7, ...), which are nested too and stay where the density is.
"""

import functools

import numpy as np

from hpcoed.numerics import Array
from hpcoed.numerics.priors import Axis


def top_level(axis: Axis) -> int:
    """The finest level that an axis has."""
    return 15 if axis.normal else 10


def size(axis: Axis, level: int) -> int:
    """The number of points of a level; level −1 has none."""
    if level <= 0:
        return level + 1
    return 2 * level + 1 if axis.normal else 2**level + 1


def _fine_grid(axis: Axis) -> tuple[Array, Array]:
    """A Gauss rule on the range where a normal axis has any weight, and the log density there."""
    peak = min(max(0.0, axis.low), axis.high)
    low, high = max(axis.low, peak - 18), min(axis.high, peak + 18)
    x, weights = np.polynomial.legendre.leggauss(601)
    x = (low + high) / 2 + (high - low) / 2 * x
    return x, weights * np.exp((peak * peak - x * x) / 2)


@functools.cache
def _normal_recurrence(axis: Axis) -> tuple[Array, Array]:
    """Stieltjes's procedure, which serves truncated normals as well as Hermite's case."""
    x, weights = _fine_grid(axis)
    weights = weights / weights.sum()
    a, b = np.zeros(64), np.zeros(65)
    previous, current = np.zeros_like(x), np.ones_like(x)
    for n in range(64):
        a[n] = weights @ (x * current * current)
        following = (x - a[n]) * current - b[n] * previous
        b[n + 1] = np.sqrt(weights @ (following * following))
        previous, current = current, following / b[n + 1]
    return a, b


def recurrence(axis: Axis, degree: int) -> tuple[Array, Array]:
    """a and b of b[n+1] ψ[n+1] = (ξ − a[n]) ψ[n] − b[n] ψ[n−1]."""
    if axis.normal:
        a, b = _normal_recurrence(axis)
        return a[:degree], b[: degree + 1]
    n = np.arange(degree + 1)
    return np.zeros(degree), n / np.sqrt(np.abs(4 * n * n - 1))


def polynomials(axis: Axis, x: Array, degree: int, derivative: bool = False) -> Array:
    """ψ_0 to ψ_degree, or their derivatives, as (degree + 1, points)."""
    a, b = recurrence(axis, degree)
    values, slopes = np.zeros((2, degree + 2, len(x)))  # the last row stands for degree −1
    values[0] = 1
    for n in range(degree):
        values[n + 1] = ((x - a[n]) * values[n] - b[n] * values[n - 1]) / b[n + 1]
        if derivative:
            slopes[n + 1] = (values[n] + (x - a[n]) * slopes[n] - b[n] * slopes[n - 1]) / b[n + 1]
    return (slopes if derivative else values)[:-1]


def _clenshaw_curtis_positions(level: int) -> Array:
    """j / 2^level of each point cos(π j / 2^level), in the order in which levels add them."""
    added = [np.arange(1, 2**step, 2) / 2**step for step in range(2, level + 1)]
    return np.concatenate([[0.5, 0.0, 1.0], *added])[: size(Axis(), level)]


@functools.cache
def points(axis: Axis) -> Array:
    """All the points of an axis; each level's are the first `size` of them."""
    if not axis.normal:
        return np.sin(np.pi * (0.5 - _clenshaw_curtis_positions(top_level(axis))))
    x, _ = _fine_grid(axis)
    mean = recurrence(axis, 1)[0][0]
    chosen, score = [round(float(mean), 12)], -x * x / 4
    while len(chosen) < size(axis, top_level(axis)):
        score = score + np.log(np.abs(x - chosen[-1]) + 1e-300)
        chosen.append(float(x[np.argmax(score.round(9))]))
    return np.array(chosen)


@functools.cache
def projection(axis: Axis, level: int) -> Array:
    """The matrix from a level's values to the coefficients of the polynomial through them.

    It reproduces every polynomial in its range, which is all that Smolyak's construction needs
    to be free of internal aliasing; and its range has twice the degree that the level's
    quadrature weights could project without error.
    """
    count = size(axis, level)
    vandermonde = polynomials(axis, points(axis)[:count], count - 1).T
    balance = 1 / np.linalg.norm(vandermonde, axis=1)
    return np.linalg.inv(vandermonde * balance[:, None]) * balance


@functools.cache
def weights(axis: Axis, level: int) -> Array:
    """Quadrature weights for the axis's density: Clenshaw–Curtis's by FFT (Gentleman 1972)."""
    if axis.normal or level == 0:
        return projection(axis, level)[0]
    intervals = 2**level
    moments = np.zeros(intervals + 1)
    moments[::2] = 1 / (1 - np.arange(0, intervals + 1, 2.0) ** 2)
    ordered = np.fft.rfft(np.append(moments, moments[-2:0:-1])).real / intervals
    ordered[[0, -1]] /= 2
    return ordered[np.rint(_clenshaw_curtis_positions(level) * intervals).astype(int)]
